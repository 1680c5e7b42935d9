"""The search for a step that lowers the merit function.

Each trial minimises the model, and is judged by the ratio of the actual to the predicted decrease.
What fails is tried again with higher penalties, with a second-order correction, or with more
damping (Nocedal and Wright, sections 18.5, 15.6 and 10.3). What leaves the domain of f backtracks.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vujax._jax.control import while_loop
from vujax._jax.pytree import select
from vujax._linalg.arrays import largest, norm
from vujax._solver import backtracking, chains, escape
from vujax._solver.damping import GOOD, SHORTER, after_rejection
from vujax._solver.direction import ROUGHEST, Centre, minimize_model
from vujax._solver.model import Model
from vujax._solver.problem import Point
from vujax._solver.trial import Attempt, Trial, evaluate
from vujax._subproblem.newton import Iterate
from vujax._subproblem.precision import FEW_UNITS, HIDDEN, SUM_UNITS

# Enough to go from any length to rounding, and to raise several penalties all the way in turns.
_MAX_TRIALS = 100
# A step is accepted if f shows this share of the predicted decrease.
_ENOUGH = 0.01
# Penalties grow at once unless the step removes this share of the linearised violation.
_STEERING = 1e-3
# A violation below this share of its rows' bend over a step is overshot, not just well mended.
_DWARFED = 0.01


class Step(NamedTuple):
    """One minimiser of the model, and the best point that it and its corrections reached."""

    damping: Array
    predicted: Array
    d: Array
    curvature: Array  # dᵀBd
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
    predicted, noise = trial.predicted, model.noise + SUM_UNITS * model.problem.eps * trial.penalty
    noise += jnp.finfo(noise.dtype).tiny
    ratio = (trial.actual + 2 * noise) / (jnp.maximum(predicted, 0) + noise)
    ratio = jnp.where(model.escaping, escape.ratio(model, trial, noise), ratio)
    promises = predicted >= jnp.where(model.escaping, noise, -noise)
    return jnp.where((trial.usable & promises) | (trial.actual == jnp.inf), ratio, -jnp.inf)


def _steering(model: Model, s: Search, found: Iterate, trial: Trial) -> tuple[Array, Array]:
    """Whether the constraints yield though their penalties may grow, or though they may not."""
    if not model.problem.blocks.constrained:
        return jnp.bool(False), jnp.bool(False)
    weak = model.limits.are_inexact(s.penalties, found.multipliers)
    may_grow = model.limits.can_be_raised(s.penalties, found.multipliers)
    # Once a step has been shortened, it is the damping that keeps it from gaining more.
    wanted = jnp.where(s.rejections == 0, 1 - _STEERING, 1 + _STEERING).astype(found.d.dtype)
    yields = weak & (trial.violations[1] > wanted * trial.violations[0]) & ~s.correcting
    # The trial is projected on the constraints on x itself, so the model must hold those.
    direct = jnp.where(model.problem.blocks.is_on_x, found.multipliers, 0)
    steer = (yields & may_grow) | (model.limits.can_be_raised(s.penalties, direct) & ~s.correcting)
    return steer, yields & ~steer


def _is_hidden(model: Model, s: Search, trial: Trial) -> Array:
    """Whether a rejected trial is lost in rounding, so that no shorter one would do better."""
    promised = jnp.maximum(jnp.abs(trial.predicted), s.first_side)
    # A first step that loses far more than the noise was too long, however little it promised.
    at_stake = jnp.maximum(promised, jnp.where(s.rejections > 0, 0, -trial.actual))
    last_places = FEW_UNITS * model.problem.eps * jnp.abs(model.point.x) / model.scales.lengths
    is_still = ~model.escaping & jnp.all(jnp.abs(trial.d) <= last_places)
    return trial.usable & ((at_stake <= HIDDEN * model.noise) | is_still)


def _more_damping(model: Model, step: Step, trial: Trial, damping: Array) -> Array:
    gain = jnp.maximum(trial.predicted, 0)
    if model.is_chained:  # whose relaxation shortens the rest
        gain = jnp.maximum(gain - trial.penalty, jnp.abs(step.curvature) / 2)
    more = after_rejection(damping, gain, step.d)
    return jnp.where(model.is_f, jnp.maximum(more, model.usual_damping), more)


def _at_x(model: Model, rejections: Array) -> Centre:
    gradient = model.gradient - escape.tilt(model, rejections)
    return Centre(jnp.zeros_like(gradient), gradient, model.point.y)


def _minimizer(model: Model, s: Search) -> Iterate:
    problem, dtype, centre = model.problem, s.step.d.dtype, s.centre
    # An escape gains only to second order, which a rough step off the kinks would lose.
    roughest = jnp.where(model.escaping, problem.precision.half, ROUGHEST).astype(dtype)
    roughest = jnp.where(model.lands, 0, roughest)
    if model.is_chained:
        cuts = jnp.where(model.escaping, 0, s.rejections).astype(dtype)
        centre = chains.relaxed(model, centre, SHORTER**-cuts)
    # Under `vmap` a finished search gets here too, and must not prolong the others'.
    start = s.start._replace(finished=s.finished | s.start.finished)
    return minimize_model(model, centre, s.penalties, start, roughest)


def _is_leap(model: Model, s: Search, found: Iterate, trial: Trial, damping: Array) -> Array:
    """A correction longer than its step, or a step that only a vanishing damping bounds."""
    outgrown = s.correcting & (norm(found.d) > norm(s.centre.d))
    if model.forms:
        held = damping * (trial.d @ trial.d) > _ENOUGH * jnp.abs(trial.predicted) + model.noise
        outgrown |= held & model.is_f & (damping < model.usual_damping)
    return outgrown


def _is_blind(model: Model, trial: Trial, ratio: Array) -> Array:
    """A long step to mend a violation, along which the tangents have lost all meaning.

    From where a constraint is all but level, it may land on another plateau, or far up a power.
    The merit function objects to neither. Any step that leaves a trust region counts as one.
    """
    if model.region is None:
        return jnp.bool(False)
    is_outside = model.problem.precision.half * trial.penalty > model.noise
    is_unseen = (ratio > 0) & (trial.actual <= _ENOUGH * trial.predicted)  # the noise excuses it
    overshoots = (_DWARFED * trial.overshoot > trial.penalty) & (trial.predicted <= trial.penalty)
    is_far = model.region.is_left(trial.point.x - model.point.x)
    return is_far | (is_outside & (largest(trial.d) > 1) & (is_unseen | overshoots))


def _corrected(step: Step, correction: Step) -> Step:
    point, multipliers, ratio = correction.point, correction.multipliers, correction.ratio
    better = step._replace(point=point, multipliers=multipliers, ratio=ratio)
    return select(ratio > step.ratio, better, step)


def _is_worth_correcting(s: Search, trial: Trial, ratio: Array) -> Array:
    """Corrections go on while each halves the shortfall, which follows a curved valley far."""
    shortfall = jnp.where(s.correcting, 1 - s.step.ratio, jnp.inf)
    is_poor = (ratio < GOOD) | (trial.narrow & ~s.correcting)
    return is_poor & (1 - ratio < shortfall / 2) & trial.correctable & (s.trials + 1 < _MAX_TRIALS)


def _attempt(model: Model, multipliers: Array, s: Search) -> Search:
    """One trial, and what to try next. A rejection goes back to these multipliers."""
    found, escaping = _minimizer(model, s), model.escaping
    if model.forms and model.problem.blocks.constrained:
        s = s._replace(penalties=model.limits.covering(s.penalties, found.multipliers))
    damping = jnp.where(s.correcting, s.step.damping, found.damping)
    shares = backtracking.taken(s.shares)
    attempt = Attempt(s.centre, s.penalties, damping, s.step.predicted, s.correcting, shares)
    trial = evaluate(model, attempt, found)
    steer, blocked = _steering(model, s, found, trial)

    ratio = _ratio(model, trial)
    is_blind, is_leap = _is_blind(model, trial, ratio), _is_leap(model, s, found, trial, damping)
    is_void = is_blind | is_leap | backtracking.is_too_near(s.shares, trial)
    fresh = Step(
        damping=damping,
        predicted=trial.predicted,
        d=trial.d,
        curvature=trial.curvature,
        blocked=blocked,
        point=trial.point,
        multipliers=found.multipliers,
        ratio=jnp.where(is_void, -jnp.inf, ratio),
        foreseen=jnp.abs(trial.actual - trial.predicted) < (1 - GOOD) * trial.predicted,
        solved=found.finished,
        gap=found.accuracy.gap,
    )
    step = select(s.correcting, _corrected(s.step, fresh), fresh)

    # Exactly one of steer, correct, accepted, backtracks and rejected holds.
    correct = ~steer & _is_worth_correcting(s, trial, fresh.ratio)
    accepted = ~steer & ~correct & (step.ratio > _ENOUGH)
    failed = ~(steer | correct | accepted)
    backtracks = failed & backtracking.helps(s.shares, trial)
    rejected = failed & ~backtracks

    # An escape has another side to try, which must not be cut for this one's sake.
    shares = jnp.where(escaping, 0, backtracking.cut(s.shares, trial))
    rejections = s.rejections + rejected.astype(jnp.int32)
    other_side = escape.is_other_side(model, rejections)
    exhausted = rejected & ~other_side & ~is_blind & _is_hidden(model, s, trial)
    reweigh = rejected & ~exhausted & ~escaping & bool(model.problem.taps)
    damping = jnp.where(rejected & ~escaping, _more_damping(model, step, trial, damping), damping)
    start = model.start(
        jnp.where(correct, trial.damping, damping),
        jnp.where(rejected, multipliers, found.multipliers),
        jnp.where(rejected, model.stiffness, found.stiffness),
    )
    known = start._replace(d=found.d, finished=jnp.bool(True))
    first_side = jnp.where(other_side, abs(trial.predicted), 0)
    return Search(
        step=step,
        centre=select(correct, trial.centre, _at_x(model, rejections)),
        start=select(backtracks & ~s.correcting, known, start),
        penalties=jnp.where(
            steer, model.limits.raised(s.penalties, found.multipliers), s.penalties
        ),
        correcting=correct,
        shares=jnp.where(backtracks, shares, s.shares),
        accepted=accepted,
        reweigh=reweigh,
        finished=accepted | exhausted | reweigh,
        trials=s.trials + 1,
        rejections=rejections,
        first_side=jnp.where(rejected, first_side, s.first_side),
    )


def search(model: Model, wanted: Array) -> Search:
    multipliers, still = model.first_multipliers(), jnp.zeros_like(model.point.x)
    zero, no, none = jnp.zeros_like(model.scales.work), jnp.bool(False), jnp.int32(0)
    damping = jnp.where(model.escaping, escape.damping(model), model.damping)
    stay = Step(
        damping=damping,
        predicted=zero,
        d=still,
        curvature=zero,
        blocked=no,
        point=model.point,
        multipliers=multipliers,
        ratio=zero,
        foreseen=no,
        solved=no,
        gap=zero,
    )
    first = Search(
        step=stay,
        centre=_at_x(model, none),
        start=model.start(damping, multipliers, model.stiffness),
        penalties=model.penalties,
        correcting=no,
        shares=jnp.ones_like(still),
        accepted=no,
        reweigh=no,
        finished=~wanted,
        trials=none,
        rejections=none,
        first_side=zero,
    )
    attempt = functools.partial(_attempt, model, multipliers)
    return while_loop(lambda s: ~s.finished & (s.trials < _MAX_TRIALS), attempt, first)
