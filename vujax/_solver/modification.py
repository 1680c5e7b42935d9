"""Hessian modification, for a dense B that is indefinite (Nocedal and Wright, section 3.4).

First it gets curvature across the kinks. That leaves the step along the manifold as it is, and near
a minimiser it suffices. Then what is still negative is flipped, without the coupling of U and V,
which would pass for curvature on U.

A curved h, such as a ball or a norm, adds curvature of its own along the manifold. Only the sum has
to be positive. To mend B alone would change the U-Hessian, and lose Newton's rate.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from vujax._jax.control import batch_max, cond
from vujax._linalg.arrays import largest
from vujax._linalg.positive_definite import factorize
from vujax._solver.problem import Problem
from vujax._subproblem.conic_form import is_polyhedral
from vujax._subproblem.operators import Dense, Linear

# The share of the stiffness that may serve to make B convex. It disturbs the multipliers as much.
_BORROWED = 0.01


def _parts(
    problem: Problem, operators: Dense, slope: Linear, steps: Array
) -> tuple[Array, Array | int]:
    """Jᵀ slope J across the kinks and along them. For short steps, steps · slope projects on V."""
    if is_polyhedral(problem.blocks):
        return operators.across(slope), 0
    sloped = jax.vmap(slope)(operators.columns)
    across = (steps[None] * sloped) @ sloped.T
    return across, sloped @ operators.columns.T - across


def modified(
    problem: Problem,
    operators: Dense,
    damping: Array,
    stiffness: Array,
    envelope: Callable[[], tuple[Linear, Array]],
) -> tuple[Dense, Array]:
    """The operators with B modified, and whether it was indefinite.

    `envelope` gives the Hessian of h's Moreau envelope at this stiffness, and its prox steps.
    """
    hessian, size = operators.hessian, largest(operators.hessian)
    margin = (damping / 2 + problem.rounding * size) * jnp.eye(len(hessian), dtype=hessian.dtype)

    def unless_definite(matrix: Array, mend: Callable[[], Array]) -> tuple[Array, Array]:
        fails = ~factorize(matrix + margin)(matrix[0]).definite
        return cond(
            batch_max(fails), lambda: jnp.where(fails, mend(), matrix), lambda: matrix
        ), fails

    def mended() -> Array:
        across, along = _parts(problem, operators, *envelope())
        whole = hessian + along
        # More would leave too few digits of B in the eigenvalues.
        most = problem.precision.springs * size / stiffness
        raised = whole + jnp.minimum(_BORROWED, most) * across

        def flipped() -> Array:
            vectors = jnp.linalg.eigh(whole + most * across)[1]
            values = jnp.sum(vectors * (raised @ vectors), 0)
            return (vectors * abs(values)[None]) @ vectors.T

        return unless_definite(raised, flipped)[0] - along

    convex, is_indefinite = unless_definite(hessian, mended)
    return operators._replace(hessian=convex), is_indefinite
