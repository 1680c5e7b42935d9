"""A lower point along a valley whose curvature is lost in the rounding of B.

The entries of B are rounded in proportion to the steepest wall. A product of the Hessian with a
direction along the floor is not, since in a fit it never squares the Jacobian. So conjugate
gradients on such products find the way, and f itself must then show the fall.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from vujax._jax.control import batch_max, cond, scan
from vujax._linalg.arrays import largest
from vujax._linalg.positive_definite import conjugate_gradients
from vujax._solver import merit
from vujax._solver.derivatives import Derivatives
from vujax._solver.examined import Examined
from vujax._solver.penalties import MARGIN
from vujax._solver.problem import Problem
from vujax._subproblem.operators import Dense

# Each turn resolves one more hidden curvature, and few are needed to show a fall.
_TURNS = 16
# A valley may bend, so the step is tried at these shares of its length.
_SHARES = [4.0**-k for k in range(8)]
# Each trial is corrected this often, less one. A correction gains about a digit of the way back.
_VISITS = 8


def _solver(at: Examined) -> Callable[[Array, Array], Array]:
    """Newton's step for a force and a damping, with negative curvature flipped."""
    assert isinstance(at.operators, Dense)
    values, vectors = at.operators.spectrum(at.springs.slope(1.0, 0.0))
    curvatures = jnp.abs(values) + at.problem.eps * jnp.maximum(values[-1], at.scales.work)
    return lambda damping, force: vectors @ (force @ vectors / (curvatures + damping))


def _force(at: Examined, moved: Array, gradient: Array) -> Array:
    """The Lagrangian's gradient, with the pull of the kinks once Φ has moved."""
    return at.scales.lengths * gradient + at.operators.pull(at.springs.slope(1.0, 0.0)(moved))


def _direction(at: Examined, solve: Callable) -> Array:
    """Newton's step, or a way of negative curvature, of at most one length. B preconditions it."""
    linear = at.raw.linear
    assert linear is not None

    def product(d: Array) -> Array:
        # Where f is flat, a slope that gains nothing over a whole length gets no long step.
        return _force(at, *linear(at.scales.lengths * d)) + at.visible * d

    tol, precondition = at.problem.precision.half, functools.partial(solve, 0.0)
    d, definite, _ = conjugate_gradients(product, -at.residual, tol, precondition, _TURNS)
    return d / jnp.maximum(largest(d), definite.astype(d.dtype))


def _trial(at: Examined, solve: Callable, d: Array) -> tuple[Array, Array]:
    """The points from x + d back to the floor, and the falls that f and its slope both show."""
    problem, blocks, (lengths, work, _) = at.problem, at.problem.blocks, at.scales
    penalties = MARGIN * blocks.map(blocks.magnitude, at.multipliers)
    before = merit.kinked(blocks, at.point.y, penalties).total
    # The walls turn along the step. So much damping keeps them from pushing x along the floor.
    damping = work * largest(d)

    def visit(x: Array, _: object) -> tuple[Array, tuple[Array, Array]]:
        x = problem.into_sets(x)
        (_, smooth, y), gradient, usable, _ = problem.visit(x, at.multipliers)
        fall = (at.point.smooth - smooth) + (before - merit.kinked(blocks, y, penalties).total)
        usable &= jnp.all(jnp.abs(merit.outside(blocks, y)) <= at.near)
        back = lengths * solve(damping, _force(at, y - at.point.y, gradient))
        return x - back, (x, jnp.where(usable, jnp.minimum(fall, -at.residual @ d), 0))

    return scan(visit, at.point.x + lengths * d, None, _VISITS)[1]


def is_searchable(problem: Problem, derivatives: Derivatives) -> bool:
    """It takes an exact, dense B. With nested kinks, the flat problem equals f only near x."""
    is_dense = derivatives.linear is not None and isinstance(derivatives.operators, Dense)
    return is_dense and not problem.taps


def lower_point(at: Examined, wanted: Array) -> Array:
    """A feasible point that is visibly lower, or else x."""
    x = at.point.x
    if not is_searchable(at.problem, at.raw):
        return x

    def along(solve: Callable, d: Array) -> Array:
        steps = jnp.outer(jnp.array(_SHARES, x.dtype), d)
        points, falls = jax.vmap(functools.partial(_trial, at, solve))(steps)
        lowest = points.reshape(-1, len(x))[jnp.argmax(falls)]
        return jnp.where(wanted & (falls.max() > at.visible), lowest, x)

    def search() -> Array:
        d = _direction(at, solve := _solver(at))
        slopes = wanted & (-at.residual @ d > at.visible)
        return cond(batch_max(slopes), lambda: along(solve, d), lambda: x)

    return cond(batch_max(wanted), search, lambda: x)
