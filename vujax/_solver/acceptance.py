"""The search for a step that lowers the merit function.

Each trial minimises the model, and is judged by the ratio of the actual to the predicted decrease.
What fails is tried again with higher penalties, with a second-order correction, or with more
damping (Nocedal and Wright, sections 18.5, 15.6 and 10.3). What leaves the domain of f backtracks.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vujax._jax.control import while_loop
from vujax._jax.pytree import select
from vujax._linalg.arrays import divide, norm
from vujax._solver import backtracking, chains, escape
from vujax._solver.direction import ROUGHEST, Centre, minimize_model
from vujax._solver.model import Model
from vujax._solver.problem import Point
from vujax._solver.trial import Attempt, Trial, evaluate
from vujax._subproblem.newton import Iterate

# Each rejection shortens the step by this factor.
SHORTER = 4
# Enough to go from any length to rounding, and to raise several penalties all the way in turns.
_MAX_TRIALS = 100
# Ratios of the actual to the predicted decrease, as in a trust-region method.
GOOD, FAIR, _ENOUGH = 0.5, 0.25, 0.01
# A rejected step is not worth shortening within this many times the rounding in f, or in x.
_HIDDEN = 4
# Penalties grow at once unless the step removes this share of the linearised violation.
_STEERING = 1e-3


class Step(NamedTuple):
    """One minimiser of the model, and the best point that it and its corrections reached."""

    damping: Array
    predicted: Array
    d: Array
    blocked: Array  # whether the constraints yield to the greatest penalties
    point: Point
    multipliers: Array
    ratio: Array
    foreseen: Array  # whether f itself shows about the predicted gain, however small
    solved: Array  # whether the model's minimiser was found as exactly as asked
    gap: Array  # what the model could still have gained


class Search(NamedTuple):
    step: Step
    centre: Centre  # of the next solve
    start: Iterate  # of the next solve
    penalties: Array
    correcting: Array  # whether the next solve corrects `step`
    shares: Array  # of its move that each variable takes
    accepted: Array
    reweigh: Array  # whether the model is to be set up again, with new weights for nested kinks
    finished: Array
    trials: Array
    rejections: Array
    first_side: Array  # what an escape predicted there, while its other side is tried


def _ratio(model: Model, trial: Trial) -> Array:
    """Once rounding hides the fall of f the model is trusted, but an escape must promise more."""
    predicted, noise = trial.predicted, model.noise + 8 * model.problem.eps * trial.penalty
    noise += jnp.finfo(noise.dtype).tiny
    ratio = (trial.actual + 2 * noise) / (jnp.maximum(predicted, 0) + noise)
    ratio = jnp.where(model.escaping, escape.ratio(model, trial, noise), ratio)
    promises = predicted >= jnp.where(model.escaping, noise, -noise)
    return jnp.where((trial.usable & promises) | (trial.actual == jnp.inf), ratio, -jnp.inf)


def _steering(model: Model, s: Search, found: Iterate, trial: Trial) -> tuple[Array, Array]:
    """Whether the constraints yield though their penalties may grow, or though they may not."""
    if not model.problem.blocks.constrained:
        return jnp.bool(False), jnp.bool(False)
    weak, may_grow = model.limits.yielding(s.penalties, found.multipliers)
    # Once a step has been shortened, it is the damping that keeps it from gaining more.
    wanted = jnp.where(s.rejections == 0, 1 - _STEERING, 1 + _STEERING).astype(found.d.dtype)
    yields = weak & (trial.violations[1] > wanted * trial.violations[0]) & ~s.correcting
    # The trial is projected on the constraints on x itself, so the model must hold those.
    direct = jnp.where(model.problem.blocks.is_on_x, found.multipliers, 0)
    steer = (yields & may_grow) | (model.limits.yielding(s.penalties, direct)[1] & ~s.correcting)
    return steer, yields & ~steer


def _is_hidden(model: Model, s: Search, trial: Trial) -> Array:
    """Whether a rejected trial is lost in rounding, so that no shorter one would do better."""
    promised = jnp.maximum(jnp.abs(trial.predicted), s.first_side)
    # A first step that loses far more than the noise was too long, however little it promised.
    at_stake = jnp.maximum(promised, jnp.where(s.rejections > 0, 0, -trial.actual))
    last_places = _HIDDEN * model.problem.eps * jnp.abs(model.point.x) / model.scales.lengths
    is_still = ~model.escaping & jnp.all(jnp.abs(trial.d) <= last_places)
    return trial.usable & ((at_stake <= _HIDDEN * model.noise) | is_still)


def _more_damping(model: Model, step: Step, trial: Trial, damping: Array) -> Array:
    """With the curvature that the model already has, it shortens the step by `SHORTER`."""
    gain = jnp.maximum(trial.predicted, 0)
    if model.is_chained:  # whose relaxation shortens the rest
        gain = jnp.maximum(gain - trial.penalty, jnp.abs(step.d @ model.convex.curve(step.d)) / 2)
    more = SHORTER * damping + (SHORTER - 1) * divide(gain, step.d @ step.d)
    return jnp.where(model.is_f, jnp.maximum(more, model.usual_damping), more)


def search(model: Model, wanted: Array) -> Search:
    point, multipliers, work = model.point, model.first_multipliers(), model.scales.work
    escaping, still = model.escaping, jnp.zeros_like(point.x)
    # An escape gains only to second order, which a rough step off the kinks would lose.
    roughest = jnp.where(escaping, model.problem.eps**0.5, ROUGHEST).astype(work.dtype)
    roughest = jnp.where(model.lands, 0, roughest)

    def at_x(rejections: Array) -> Centre:
        return Centre(still, model.gradient - escape.tilt(model, rejections), point.y)

    def attempt(s: Search) -> Search:
        # Under `vmap` a finished search gets here too, and must not prolong the others'.
        start = s.start._replace(finished=s.finished | s.start.finished)
        centre = s.centre
        if model.is_chained:
            cuts = jnp.where(escaping, 0, s.rejections).astype(work.dtype)
            centre = chains.relaxed(model, centre, SHORTER**-cuts)
        found = minimize_model(model, centre, s.penalties, start, roughest)
        if model.forms and model.problem.blocks.constrained:
            s = s._replace(penalties=model.limits.covering(s.penalties, found.multipliers))
        damping = jnp.where(s.correcting, s.step.damping, found.damping)
        modes = s.correcting, backtracking.taken(s.shares)
        trial = evaluate(
            model, Attempt(s.centre, s.penalties, damping, s.step.predicted, *modes), found
        )
        steer, blocked = _steering(model, s, found, trial)

        predicted, ratio = trial.predicted, _ratio(model, trial)
        outgrown = s.correcting & (norm(found.d) > norm(s.centre.d))  # a leap in the dark
        if model.forms:  # and so is a step that nothing bounds but a vanishing damping
            held = damping * (trial.d @ trial.d) > _ENOUGH * jnp.abs(predicted) + model.noise
            outgrown |= held & model.is_f & (damping < model.usual_damping)
        ratio = jnp.where(outgrown | backtracking.is_too_near(s.shares, trial), -jnp.inf, ratio)
        foreseen = jnp.abs(trial.actual - predicted) < (1 - GOOD) * predicted
        reached = (
            trial.point,
            found.multipliers,
            ratio,
            foreseen,
            found.finished,
            found.accuracy.gap,
        )
        fresh = Step(damping, predicted, trial.d, blocked, *reached)
        better = s.step._replace(point=trial.point, multipliers=found.multipliers, ratio=ratio)
        corrected = select(ratio > s.step.ratio, better, s.step)
        step = select(s.correcting, corrected, fresh)

        # Corrections go on while each halves the shortfall, which follows a curved valley far.
        shortfall = jnp.where(s.correcting, 1 - s.step.ratio, jnp.inf)
        last = s.trials + 1 >= _MAX_TRIALS
        correct = ((ratio < GOOD) | (trial.narrow & ~s.correcting)) & (1 - ratio < shortfall / 2)
        correct &= trial.correctable & ~steer & ~last
        accepted = ~steer & ~correct & (step.ratio > _ENOUGH)
        failed = ~(steer | correct | accepted)
        backtracks = failed & backtracking.helps(s.shares, trial)
        rejected = failed & ~backtracks
        # An escape has another side to try, which must not be cut for this one's sake.
        shares = jnp.where(escaping, 0, backtracking.cut(s.shares, trial))

        rejections = s.rejections + rejected.astype(jnp.int32)
        other_side = escape.is_other_side(model, rejections)
        exhausted = rejected & ~other_side & _is_hidden(model, s, trial)
        more = _more_damping(model, step, trial, damping)
        damping = jnp.where(rejected & ~escaping, more, damping)
        higher = model.limits.raised(s.penalties, found.multipliers)
        reweigh = rejected & ~exhausted & ~escaping & bool(model.problem.taps)
        start = model.start(
            jnp.where(correct, trial.damping, damping),
            jnp.where(rejected, multipliers, found.multipliers),
            jnp.where(rejected, model.stiffness, found.stiffness),
        )
        known = start._replace(d=found.d, finished=jnp.bool(True))
        return Search(
            step=step,
            centre=select(correct, trial.centre, at_x(rejections)),
            start=select(backtracks & ~s.correcting, known, start),
            penalties=jnp.where(steer, higher, s.penalties),
            correcting=correct,
            shares=jnp.where(backtracks, shares, s.shares),
            accepted=accepted,
            reweigh=reweigh,
            finished=accepted | exhausted | reweigh,
            trials=s.trials + 1,
            rejections=rejections,
            first_side=jnp.where(rejected, jnp.where(other_side, abs(predicted), 0), s.first_side),
        )

    zero, no, none = jnp.zeros_like(work), jnp.bool(False), jnp.int32(0)
    damping = jnp.where(escaping, escape.damping(model), model.damping)
    stay = Step(damping, zero, still, no, point, multipliers, zero, no, no, zero)
    start = model.start(damping, multipliers, model.stiffness)
    whole = jnp.ones_like(still)
    first = Search(
        stay, at_x(none), start, model.penalties, no, whole, no, no, ~wanted, none, none, zero
    )
    return while_loop(lambda s: ~s.finished & (s.trials < _MAX_TRIALS), attempt, first)
