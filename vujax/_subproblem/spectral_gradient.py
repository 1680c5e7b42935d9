"""Proximal gradient steps with the lengths of Barzilai and Borwein, for terms on x itself.

Each costs one product with B and may change the whole active set, where a Newton step on many
variables costs many products and may change little of it.

J must only pick and scale entries of d: each at most once, and alike within a block unless its
function is entrywise.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from vujax._jax.columns import Narrowed
from vujax._jax.control import while_loop
from vujax._jax.pytree import select
from vujax._jax.varying import linearized
from vujax._linalg.arrays import all_finite, count, epsilon, largest, probe, rounding
from vujax._subproblem.newton import Iterate, Subproblem
from vujax._subproblem.operators import Linear
from vujax._subproblem.precision import FEW_UNITS, Precision

Share: TypeAlias = Callable[[Array], Array]

_MAX_STEPS = 300
# A working set has this share of the variables. Then its products cost no more than the rest of a
# step, and one with all variables pays for choosing it.
_WORKING_SHARE = 1 / 16
_MAX_SETS = 16  # so many could have taken in every variable
# While entries outside a set want to move, its own need only want this much less.
_ROUGH = 1 / 16
# A step of 2 over the curvature would gain nothing, and rounding must not pass one.
_LONGEST = 1.9


class _Position(NamedTuple):
    d: Array
    gradient: Array
    multipliers: Array


class _Descent(NamedTuple):
    at: _Position
    length: Array
    converged: Array
    steps_left: Array


class _Steps:
    """The steps on one problem, until the residual is `share(d)` of its first value."""

    def __init__(self, problem: Subproblem, start: Iterate, share: Share) -> None:
        self.problem, self.damping, self.share = problem, start.damping, share
        self.units = problem.operators.push(jnp.ones_like(start.d))
        origin = _Position(jnp.zeros_like(start.d), problem.gradient, start.multipliers)
        length = 1 / (largest(problem.operators.curvatures()) + start.damping)
        self.first = _Descent(origin, length, jnp.bool(False), jnp.int32(_MAX_STEPS))
        self.first_residual = largest(self.residual(self.first)[0])

    def residual(self, state: _Descent) -> tuple[Array, Array]:
        """The proximal gradient, and the multipliers in it."""
        problem, at, length = self.problem, state.at, state.length
        ahead = problem.y + problem.operators.push(at.d - length * at.gradient)
        multipliers, _ = problem.dual(ahead, length * self.units**2)
        return at.gradient + problem.operators.pull(multipliers), multipliers

    def allowed(self, state: _Descent, d: Array) -> Array:
        sizes = largest(self.problem.y / self.units) / state.length + largest(state.at.gradient)
        return self.share(d) * self.first_residual + FEW_UNITS * epsilon(d.dtype) * sizes

    def run(self, first: _Descent, curve: Linear, moving: Array, leeway: Array | float) -> _Descent:
        def step(state: _Descent) -> _Descent:
            at, length, (residual, multipliers) = state.at, state.length, self.residual(state)
            residual = jnp.where(moving, residual, 0)
            image = curve(residual) + self.damping * residual
            curvature = residual @ image / (residual @ residual)
            new = _Position(at.d - length * residual, at.gradient - length * image, multipliers)
            descends = ~(length * curvature > _LONGEST)
            converged = descends & (largest(residual) <= self.allowed(state, new.d) + leeway)
            steps_left = jnp.where(curvature > 0, state.steps_left - 1, 0)
            return _Descent(select(descends, new, at), 1 / curvature, converged, steps_left)

        return while_loop(lambda state: ~state.converged & (state.steps_left > 0), step, first)

    def free(self, at: _Position) -> Array:
        """Which entries lie off their kinks. On one, half a multiplier pushes inside its range."""
        problem = self.problem
        steps = Precision(epsilon(at.d.dtype)).half * self.first.length * self.units**2
        shifted = problem.y + problem.operators.push(at.d) + steps * at.multipliers / 2
        (anywhere,) = probe([shifted], signed=False)
        held = steps * linearized(lambda w: problem.dual(w, steps)[0], shifted)[1](anywhere)
        return problem.operators.pull(jnp.round(anywhere - held, 3)) != 0

    def on_working_sets(self) -> tuple[_Descent, Array]:
        """Move only the entries that are off their kinks or want to leave most, while they fit."""
        curve, room = self.problem.operators.curve, _room(self.first.at.d)

        def attempt(carry: tuple[_Descent, Array, Array]) -> tuple[_Descent, Array, Array]:
            state, left_out, sets = carry
            wanting = jnp.where(self.free(state.at), jnp.inf, jnp.abs(self.residual(state)[0]))
            chosen = jax.lax.top_k(wanting.astype(jnp.float32), room)[1]
            moving = jnp.zeros(len(wanting), bool).at[chosen].set(True)
            narrow = Narrowed(curve, jnp.where(moving, probe([wanting], signed=False)[0], 0), room)
            start = state._replace(converged=~narrow.fits)
            at = self.run(start, narrow, moving, _ROUGH * left_out).at
            at = at._replace(gradient=self.problem.gradient + curve(at.d) + self.damping * at.d)
            sound = narrow.fits & all_finite(at)
            new = select(sound, self.first._replace(at=at), state)
            residual = jnp.abs(self.residual(new)[0])
            new = new._replace(converged=largest(residual) <= self.allowed(new, new.at.d))
            return (
                new,
                largest(jnp.where(moving, 0, residual)),
                sets + 1 + _MAX_SETS * count(~sound),
            )

        def unfinished(carry: tuple[_Descent, Array, Array]) -> Array:
            state, _, sets = carry
            return ~state.converged & (count(self.free(state.at)) < room) & (sets < _MAX_SETS)

        first = self.first, self.first_residual, jnp.int32(0)
        last, _, sets = while_loop(unfinished, attempt, first)
        return last, last.converged | (sets == _MAX_SETS)


def _room(x: Array) -> int:
    return max(int(_WORKING_SHARE * len(x)), 1)


def has_working_sets(curve: Linear, x: Array) -> bool:
    """Whether B holds a wide matrix, of which a sparse step needs only a few columns."""
    return bool(Narrowed(curve, x, _room(x)).kept)


def descend(problem: Subproblem, start: Iterate, share: Share, boldly: Array | None) -> Iterate:
    """From d = 0, cut the residual to `share(d)` of its first value. That finishes `start`.

    Unless `boldly` is None, working sets come first. If it is true, they try to solve the undamped
    problem outright, and are dropped if they overflow.
    """
    steps = _Steps(problem, start, share)
    first = steps.first
    if boldly is not None:
        exact = rounding(start.d.dtype)
        bold = start._replace(
            damping=jnp.where(boldly, epsilon(start.d.dtype) * start.damping, start.damping)
        )
        working = _Steps(problem, bold, lambda d: jnp.where(boldly, exact, share(d)))
        reached, fitted = working.on_working_sets()
        first, start = select(boldly & ~fitted, (first, start), (reached, bold))
        is_bold = boldly & fitted
        steps = _Steps(problem, start, lambda d: jnp.where(is_bold, exact, share(d)))
        first = first._replace(at=first.at._replace(multipliers=steps.residual(first)[1]))
    last = steps.run(first, problem.operators.curve, jnp.bool(True), 0.0)
    found = start._replace(
        d=last.at.d, multipliers=last.at.multipliers, finished=start.finished | last.converged
    )
    return select(last.converged | (last.length > 0), found, start)
