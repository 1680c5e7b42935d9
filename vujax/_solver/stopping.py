"""When the steps stop. Only the certificate can then say OK."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vujax._linalg.arrays import count, largest, norm
from vujax._solver.acceptance import Search, Step
from vujax._solver.examined import accuracy
from vujax._solver.model import Model
from vujax._solver.problem import Problem
from vujax._solver.semidefinite import evening
from vujax._solver.state import Feasible
from vujax._solver.valley import is_searchable
from vujax._subproblem.operators import DIAGONAL_UNITS
from vujax._subproblem.precision import FEW_UNITS

# Steps that gain nothing still sharpen x while each is at most this share of the last.
_SHRINKING = 0.9
# One stagnant step that does not shrink may be chance. This many in a row are rounding.
_STAGNANT_STEPS = 3
# Two steps keep their course if the cosine between them exceeds this: they turn by under 60°.
_ALIGNED = 0.5
# Steps of less than this share of a length would use up a solve before they got anywhere.
_STRIDE = 0.01
# Past this size x counts as infinite. In float32, its square must not overflow first.
_FAR = {"float64": 1e30, "float32": 1e15}
# One long step may end this much further out. Beyond that, short ones have not found a way back.
_OVERSHOOT = 1e3
# Anything counts as infinite past this, a thousandth of where its square would overflow.
_HUGE = {"float64": 1e151, "float32": 1e16}


class Stop(NamedTuple):
    stagnant_steps: Array
    rests: Array
    runs: Array
    unbounded: Array
    confirms: Array  # whether short steps must first show that points so far out are feasible


def _is_damped(model: Model, step: Step) -> Array:
    """Whether the step's length is set by the damping, or by the rounding in B."""
    damping = step.damping + DIAGONAL_UNITS * model.problem.eps * model.operators.curvatures()
    return 2 * step.d @ (damping * step.d) > step.predicted


def _travels(model: Model, step: Step) -> Array:
    """Whether x strides on along a valley, where gains below the noise add up.

    The slope must be more than its own rounding, which would drive x as steadily over level ground.
    """
    d, last = step.d, model.memory.last_step / model.scales.lengths
    keeps_course = (d @ last > _ALIGNED * norm(d) * norm(last)) & (largest(d) > _STRIDE)
    slope = step.curvature + step.damping * (d @ d)
    rounding = FEW_UNITS * model.problem.eps * model.scales.work * jnp.sum(jnp.abs(d))
    return keeps_course & (step.ratio > 0) & (slope > rounding)


def _worth(
    model: Model, step: Step, is_damped: Array, fall: Array, tol: Array | float
) -> tuple[Array, Array]:
    """Whether the step's gain is negligible, and whether it counts after all."""
    problem, work, eps = model.problem, model.scales.work, model.problem.eps
    hidden = model.noise + problem.rounding**2 * work
    # Where f and its terms all vanish, as x⁴ does at 0, the slope sinks below the rounding in B.
    crawl = eps * jnp.minimum(work * largest(step.d), fall)
    negligible = step.predicted <= hidden + crawl + accuracy(problem, tol) * model.terms
    # A large variable can hide what the small ones gain, and steep walls what their valley does.
    in_small = ~is_damped & (step.predicted > eps * hidden + tol * model.terms)
    least = tol * jnp.abs(model.value) + eps**2 * fall
    in_valley = step.predicted > 2 * model.noise + least
    adds_up = (step.predicted > least) & _travels(model, step)
    return negligible, (step.foreseen & (in_small | in_valley)) | adds_up


def _resting(
    model: Model, found: Search, moved: Array, fall: Array, tol: Array | float
) -> tuple[Array, Array]:
    """The count of stagnant steps, and whether that or the last move's length says to stop."""
    problem, step, (lengths, work, typical) = model.problem, found.step, model.scales
    is_damped = _is_damped(model, step)
    negligible, gains = _worth(model, step, is_damped, fall, tol)
    # Such gains would only trickle in where the model needs more damping, or is left unsolved.
    trickles = (found.rejections == 0) & (step.damping > 2 * model.damping) & ~model.escaping
    trickles |= step.gap > step.predicted
    is_stagnant = negligible & (~gains | trickles)
    # Once only the rounding in B keeps the steps short, the certificate's search goes further.
    is_floored = is_damped & (step.damping <= DIAGONAL_UNITS * problem.eps * work)
    is_stagnant |= is_floored & is_searchable(problem, model.derivatives)

    # A step that heavy damping has made short says nothing of the distance that is left.
    is_held = found.accepted & is_damped & (step.damping > problem.precision.half * work)
    is_held &= ~model.is_first  # which is always damped, also at a minimiser
    stuck = largest(moved / lengths) > _SHRINKING * model.last_length
    # A failed certificate knows of a longer one. So it counts only if such a one has been rejected.
    counts = jnp.where(is_held & (model.memory.checks > 0), found.rejections > 0, stuck)
    stagnant_steps = jnp.where(is_stagnant, model.memory.stagnant_steps + count(counts), 0)
    arrived = jnp.all(jnp.abs(moved) <= tol * typical) & ~gains & ~is_held
    return stagnant_steps, arrived | ((stagnant_steps >= _STAGNANT_STEPS) & (counts | ~is_held))


def confirming_damping(problem: Problem) -> float:
    """It leaves a step too short to follow f, but long enough to show above the rounding in x."""
    return 1 / problem.precision.half


def _outruns(model: Model, best: Feasible) -> Array:
    """Whether f has drawn x so far out that rounding would hide an earlier violation."""
    memory, rounding = model.memory, model.rounding.y
    is_hidden = (memory.unmet > 0) & (rounding > memory.unmet)
    return jnp.any(is_hidden) & ~best.is_feasible & (memory.tries == 0)


def _is_time_to_certify(model: Model, found: Search, rests: Array) -> Array:
    """A model that equals f needs no second step, and a penalty that is to be raised needs one."""
    problem, step = model.problem, found.step
    if step.d.dtype == jnp.float64:  # in float32, a further step still sharpens x
        is_final = model.is_f & found.accepted & (step.solved | ~model.lands)
        rests |= is_final & (step.damping <= problem.rounding * model.scales.work)
    if problem.blocks.constrained:
        rests &= ~(found.accepted & model.limits.can_be_raised(found.penalties, step.multipliers))
    if model.memory.units is not None:  # steps that have lost a row might never rest by themselves
        factors = evening(problem.blocks, problem.dense, jnp.abs(model.point.y) + model.moves)
        rests |= (model.memory.checks == 0) & jnp.any(factors != 1)
    return rests | step.blocked


def judge(model: Model, found: Search, moved: Array, best: Feasible, tol: Array | float) -> Stop:
    problem, x, step = model.problem, model.point.x, found.step
    fall = jnp.maximum(best.first_value - best.value, 0)
    stagnant_steps, rests = _resting(model, found, moved, fall, tol)

    # x may also run away while f levels off, as 1/x does. Then the steps' gains dwindle.
    falls = step.predicted > problem.precision.half * (fall + jnp.abs(best.value))
    # A loss that is still positive may have its minimum out there, as a rate constant's fit has.
    is_negative = jnp.minimum(best.value, model.value) < 0
    far = jnp.where(falls & ~is_negative, _HUGE[x.dtype.name], _FAR[x.dtype.name])
    is_far = (largest(x) > far) | (best.value < -_HUGE[x.dtype.name])
    is_feasible = jnp.all(best.x == x) & best.is_feasible
    is_shown = is_feasible | ((largest(best.x) > far) & best.is_feasible)
    confirms = is_far & ~is_shown & is_negative & best.is_feasible & problem.blocks.constrained
    confirms &= largest(x) < _OVERSHOOT * far
    if problem.blocks.constrained:
        is_far |= _outruns(model, best)
    runs = is_far & ~confirms & (largest(moved) > largest(x) / 4)
    falls_far = is_shown & runs & falls & (best.value < 0)
    unbounded = falls_far | (is_feasible & (step.ratio == jnp.inf))
    return Stop(stagnant_steps, _is_time_to_certify(model, found, rests), runs, unbounded, confirms)
