"""One step: minimise the model, correct it to second order, and judge it by the fall of f."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function.status import Status, first_failure
from vujax._jax.pytree import select
from vujax._linalg.arrays import all_finite, count, divide, largest
from vujax._solver.model import Model
from vujax._solver.problem import Point
from vujax._solver.state import AT_REST, RUNNING, Memory, State
from vujax._subproblem.newton import Iterate

_MAX_TRIALS = 40
# Ratios of the actual to the predicted decrease.
_GOOD, _FAIR, _ENOUGH = 0.5, 0.25, 0.01
_SHRINK = 0.05


class _Candidate(NamedTuple):
    point: Point
    multipliers: Array
    ratio: Array


class _Trial(NamedTuple):
    start: Iterate
    y: Array  # Φ(x), or in a correction Φ(x + d) − Jd
    correcting: Array
    predicted: Array
    best: _Candidate
    accepted: Array
    number: Array


def _search(model: Model, allowed_trials: Array) -> _Trial:
    """Raise the damping until a step, or a correction of it, lowers f."""
    problem, point = model.problem, model.point

    def unfinished(trial: _Trial) -> Array:
        return ~trial.accepted & (trial.number < allowed_trials)

    def attempt(trial: _Trial) -> _Trial:
        turns = jnp.where(unfinished(trial), trial.start.turns_left, 0)  # none if idle in a batch
        found = model.minimize(trial.start._replace(turns_left=turns), trial.y)
        predicted = jnp.where(trial.correcting, trial.predicted, found.report)
        hoped = jnp.maximum(predicted, 0)
        new, finite = problem.visit(problem.into_sets(point.x + found.d))
        kinked = problem.kinked_value(new.y, model.penalties)
        actual = (point.smooth - new.smooth) + (model.kinked - kinked)
        # Once rounding hides the fall of f, the model is trusted.
        ratio = (actual + 2 * model.noise) / (hoped + model.noise + jnp.finfo(hoped.dtype).tiny)
        usable = (finite & (predicted >= -model.noise)) | (actual == jnp.inf)
        ratio = jnp.where(usable, ratio, -jnp.inf)
        candidate = _Candidate(new, found.multipliers, ratio)
        best = select(trial.correcting & ~(ratio > trial.best.ratio), trial.best, candidate)

        # Corrections go on while each halves the shortfall, which follows a curved valley far.
        shortfall = jnp.where(trial.correcting, 1 - trial.best.ratio, jnp.inf)
        correcting = (ratio < _GOOD) & (1 - ratio < shortfall / 2)
        correcting &= (trial.number + 1 < allowed_trials) & (None in problem.blocks.picks)
        accepted = ~correcting & (best.ratio > _ENOUGH)
        # The curvature that the model would have needed for a step a quarter as long.
        restart = model.fresh(4 * found.damping + 3 * divide(hoped, found.d @ found.d))
        return _Trial(
            start=select(correcting | accepted, Iterate.start(*found[:4]), restart),
            y=jnp.where(correcting, new.y - model.subproblem.operators.push(found.d), point.y),
            correcting=correcting,
            predicted=predicted,
            best=best,
            accepted=accepted,
            number=trial.number + 1,
        )

    zero, no = jnp.zeros_like(point.smooth), jnp.bool(False)
    stay = _Candidate(point, model.memory.multipliers, zero)
    first = _Trial(model.fresh(model.damping), point.y, no, zero, stay, no, jnp.int32(0))
    return jax.lax.while_loop(unfinished, attempt, first)


def _next_damping(model: Model, trial: _Trial, d: Array) -> Array:
    """After a good step the damping falls with the step's length, for the quadratic rate."""
    damping = trial.start.damping
    held_back = damping * (d @ d) > 1e-3 * trial.predicted
    shrink = jnp.clip(largest(d) / model.last_length, 1e-4, jnp.where(held_back, _SHRINK, 1))
    after_good = jnp.where(trial.number > 2, 0.5, shrink)
    after_poor = jnp.where(trial.best.ratio > _FAIR, 1, 3).astype(d.dtype)
    return damping * jnp.where(trial.best.ratio > _GOOD, after_good, after_poor)


def _next_penalties(model: Model, multipliers: Array) -> tuple[Array, Array | bool, Array | bool]:
    """The penalties, whether any was too weak to hold its constraint, and whether it may grow."""
    problem, penalties, natural = model.problem, model.penalties, model.scales.penalties
    if not problem.blocks.constrained:
        return model.memory.penalties, False, False
    pulls = problem.blocks.map(problem.magnitude, multipliers)
    weak = problem.blocks.is_constraint & (pulls > 0.99 * penalties)
    growing = weak & (penalties < natural * problem.eps**-0.6)
    kept = jnp.where(weak, penalties, jnp.maximum(3 * pulls, penalties / 3))
    new = jnp.maximum(jnp.where(growing, 10 * penalties, kept), natural)
    return new, jnp.any(weak), jnp.any(growing)


def step(model: Model, running: Array, tol: Array | float) -> State:
    """The next state. Under `vmap`, a problem that is not `running` holds up no other."""
    problem, point, memory, scales = model.problem, model.point, model.memory, model.scales
    at, eps = model.derivatives, problem.eps
    finite = all_finite((point.smooth, model.kinked, scales.curvature, model.noise))
    trials = jnp.where(running & finite, jnp.where(memory.confirming, 1, _MAX_TRIALS), 0)
    trial = _search(model, trials)

    futile = trial.predicted <= model.noise + 10 * eps**0.8 * scales.work
    new = select(trial.accepted, trial.best.point, point)
    informed = trial.accepted | (memory.confirming & futile)
    multipliers = jnp.where(informed, trial.best.multipliers, memory.multipliers)
    penalties, yielding, pressing = _next_penalties(model, multipliers)

    # x rests once its steps are negligible, or futile and no longer shrinking. If the multipliers
    # do not yet balance the gradient, one more step is taken for them.
    d = new.x - point.x
    strikes = jnp.where(futile, memory.strikes + count(largest(d) > 0.9 * model.last_length), 0)
    negligible = jnp.all(jnp.abs(d) <= tol * scales.lengths)
    quiet = negligible | (strikes >= 3) | (memory.confirming & futile)
    quiet &= jnp.logical_not(pressing)
    left = largest(at.gradient + at.operators.curve(d) + at.operators.pull(multipliers))
    balanced = left <= eps**0.15 * tol * scales.curvature * scales.length
    at_rest = quiet & (balanced | memory.confirming)

    diverged = largest(new.x) > min(1e30, problem.blocks.huge**0.5)
    diverged |= trial.best.ratio == jnp.inf
    status = first_failure(
        (~finite, Status.NONFINITE),
        (diverged & jnp.logical_not(yielding), Status.UNBOUNDED),
        (at_rest & yielding, Status.INFEASIBLE),
        (at_rest, AT_REST),
        (True, RUNNING),
    )
    damping = _next_damping(model, trial, d)
    memory = Memory(multipliers, penalties, damping, d, scales.reach, strikes, quiet & ~at_rest)
    return State(new, memory, scales.curvature, scales.units, status)
