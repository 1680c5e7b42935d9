"""The most negative curvature of a symmetric matrix that is known only by products and solves."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from vujax._jax.control import while_loop
from vujax._linalg.arrays import divide, norm
from vujax._linalg.positive_definite import Solved

# A turn that meets negative curvature doubles it at least, so these lead from rounding to any size.
_TURNS = 50
# The search ends once a turn gains less than this share.
_GAIN = 0.01


def least_curvature(
    product: Callable[[Array], Array],
    factorize: Callable[[Array], Callable[[Array, None], Solved]],
    anywhere: Array,
    margin: Array,
) -> tuple[Array, Array]:
    """The least eigenvalue, if it is below −margin, and its unit vector, by inverse iteration.

    `factorize` gets a shift, which is twice the curvature found so far. If that is too little, the
    solve returns a direction that curves further down.
    """

    def turn(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        least, unit, _, turns = state
        found = factorize(margin - 2 * least)(unit, None).solution
        found = divide(found, norm(found))
        curvature = found @ product(found)
        unit, gains = jnp.where(curvature < least, found, unit), curvature < (1 + _GAIN) * least
        return jnp.fmin(curvature, least), unit, gains, turns + 1

    first = 0 * margin, anywhere, jnp.bool(True), jnp.int32(0)
    return while_loop(lambda state: state[2] & (state[3] < _TURNS), turn, first)[:2]
