"""A line search for convex functions that are nearly piecewise linear."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vujax._jax.control import while_loop
from vujax._jax.pytree import select
from vujax._linalg.arrays import epsilon
from vujax._subproblem.precision import FEW_UNITS

_MAX_STEPS = 60
_SLACK = 0.25  # the share of the first slope that may be left
_WHOLE_SLACK = 1e-6  # a whole step that ends on the minimum passes it by less, from rounding
_GUESSES = 8  # after so many, every other step bisects, which bounds their number


class Sample(NamedTuple):
    length: Array
    slope: Array
    multipliers: Array
    conjugate: Array


def line_search(
    sample: Callable[[Array], Sample],
    corner: Callable[[Sample, Sample], Array],
    origin: Sample,
    noise: Array,
) -> Sample:
    """Return the sample at length 1, or near the minimum if that comes sooner.

    The slope rises in steep, narrow ramps, one for each kink, which Newton's method alone would
    jump over. `corner` says where the ramp between two samples should be.
    """

    def unfinished(state: tuple) -> Array:
        return ~state[0] & (state[1] < _MAX_STEPS)

    def step(state: tuple) -> tuple:
        _, turn, _, length, low, high = state
        at, rates = jax.jvp(sample, (length,), (jnp.ones_like(length),))
        short = at.slope < 0
        # Past the minimum, the function itself must still have fallen.
        gained = jnp.minimum(-origin.slope, -low.length * low.slope / (length - low.length))
        slack = jnp.where(length == 1, -_WHOLE_SLACK * origin.slope, 0) + noise
        slack += _SLACK * jnp.where(short, -origin.slope, gained)
        low, high = select(short, (at, high), (low, at))

        following = (low.length + high.length) / 2
        for guess in corner(low, high), length - at.slope / rates.slope:
            inside = (low.length < guess) & (guess < high.length)
            following = jnp.where(inside & ((turn < _GUESSES) | (turn % 2 == 0)), guess, following)
        closed = high.length - low.length <= FEW_UNITS * epsilon(length.dtype) * high.length
        return closed | ~(jnp.abs(at.slope) > slack), turn + 1, at, following, low, high

    one = jnp.ones_like(origin.length)
    start = jnp.bool(False), jnp.int32(0), origin, one, origin, origin._replace(length=one)
    return while_loop(unfinished, step, start)[2]
