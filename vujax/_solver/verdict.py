"""What happens when the steps stop: a verdict, or a reason to go on."""

import jax.numpy as jnp
from jax import Array

from vujax._function.status import Status, first_failure
from vujax._jax.pytree import select
from vujax._solver import nesting
from vujax._solver.certificate import Certificate, certify
from vujax._solver.curvature import UNITS
from vujax._solver.polish import polish
from vujax._solver.problem import Problem
from vujax._solver.restart import RETRIES, Reasons, go_on, start_over
from vujax._solver.semidefinite import evening, minors_hold
from vujax._solver.state import Feasible, Memory, Phase, State

# After this many failed certificates with no progress between them, the solve has stalled.
_PATIENCE = 6
# Units that chase a vanishing row would never settle, so only this many certificates change them.
_RESCALINGS = 8


def _flattened(problem: Problem, state: State) -> tuple[Problem, State]:
    if not problem.taps:
        return problem, state
    x, memory = state.point.x, state.memory
    flat, multipliers = nesting.for_step(problem, x, memory.multipliers, memory.branches)
    return flat, state._replace(
        point=flat.evaluate(x), memory=memory._replace(multipliers=multipliers)
    )


def _has_sunk(problem: Problem, state: State, found: Certificate) -> Array:
    """Whether f fell below zero while its rounding grew to hide it, as along a null space."""
    best, eps, noise = state.memory.best, problem.eps, state.resolution.noise
    depth, first = jnp.abs(found.value), jnp.abs(best.first_value)
    zero = eps**0.5 * first + UNITS * best.first_noise
    # Only rounding can have lifted f above its first value.
    has_fallen = (found.value < -zero) | (found.value > first + zero)
    # Along a null space, the slope that is left accounts for all of f. Far below where it began, a
    # bend has become a kink, and its curvature excuses any slope.
    sloping = jnp.where(eps * depth > zero, UNITS, 2) * found.unbalanced
    is_hidden = depth < jnp.maximum(UNITS * found.worthwhile, sloping)
    # Terms may also be huge because of a variable on which f does not depend.
    is_level = (found.unbalanced + found.fall < eps**0.25 * depth) & (UNITS * noise < depth)
    return has_fallen & (noise > UNITS * best.first_noise) & is_hidden & ~is_level


def _nearer(problem: Problem, memory: Memory, found: Certificate) -> Feasible:
    """Of this minimum of the violation and the earlier ones, the one with the least."""
    earlier = problem.violation(problem.evaluate(memory.best.x).y)
    here = memory.best._replace(x=found.x, multipliers=memory.multipliers)
    return select((memory.traps > 0) & (earlier < found.violation), memory.best, here)


def _certified(
    problem: Problem, tol: Array | float, state: State
) -> tuple[State, Certificate, Array]:
    """Polish x if the steps rest, and judge it. The flag is for a concave nested kink there."""
    memory, best, at_rest = state.memory, state.memory.best, state.phase == Phase.AT_REST
    x = jnp.where(at_rest, polish(*_flattened(problem, state), tol), state.point.x)
    is_best = ~at_rest & jnp.all(x == best.x) & ((memory.traps > 0) | best.is_feasible)
    multipliers = jnp.where(is_best, best.multipliers, memory.multipliers)
    if not problem.taps:
        return state, certify(problem, x, multipliers, tol), jnp.bool(False)
    flat, multipliers, concave, branches = nesting.for_certificate(
        problem, x, multipliers, memory.branches, memory.idle_checks
    )
    state = state._replace(memory=memory._replace(branches=branches))
    return state, certify(flat, x, multipliers, tol), concave


def _rescaling(problem: Problem, state: State, found: Certificate) -> Array:
    """The factors by which the units of Φ should change before any verdict."""
    is_open = (state.phase == Phase.AT_REST) & (state.memory.checks < _RESCALINGS)
    return jnp.where(is_open, evening(problem.blocks, problem.dense, found.terms), 1)


def _doubts(problem: Problem, state: State, found: Certificate, tol: Array | float) -> Array:
    """Whether the steps should start afresh before any verdict. Once at each value is enough."""
    memory = state.memory
    # The multipliers of dependent constraints can drift far, and cancel. Huge ones count only if
    # steps that start without them end no lower. Needless ones may be what stopped the steps.
    doubts = found.swamped | (found.dropped & ~found.stationary)
    # So may anything else in the memory, if half of the patience has not helped.
    doubts |= ~(found.feasible & found.stationary) & (memory.idle_checks == _PATIENCE // 2)
    work = jnp.minimum(state.resolution.scales.work, memory.first_work)  # without their curvature
    doubts &= found.value < memory.doubted - tol * work
    if memory.units is not None:
        doubts |= jnp.any(_rescaling(problem, state, found) != 1)
    return doubts


def _judged(
    problem: Problem, tol: Array | float, state: State, found: Certificate, concave: Array
) -> tuple[Array, Reasons]:
    """The status, which is MAX_STEPS if more steps may help, and the reasons for those."""
    doubts, is_idle = _doubts(problem, state, found, tol), state.memory.idle_checks >= _PATIENCE
    solved = found.feasible & found.stationary & ~concave & ~doubts
    # Without a dense matrix, the fall is infinite if f curves further down than was found.
    is_critical = solved | found.least_violation | (found.feasible & (found.fall == jnp.inf))
    escapes = is_critical & jnp.any(found.downhill != 0) & ~state.escape_failed
    has_tried_all = (state.memory.traps >= RETRIES) & ~state.memory.best.is_feasible
    holds = minors_hold(problem.blocks, state.point.y, tol)
    status = first_failure(
        (found.failure == Status.BAD_PARAMETER, Status.BAD_PARAMETER),
        (state.status == Status.UNBOUNDED, jnp.where(holds, Status.UNBOUNDED, Status.STALLED)),
        (found.failure != Status.OK, found.failure),
        (state.phase != Phase.AT_REST, state.status),
        (escapes, Status.MAX_STEPS),
        (solved & ~found.saddle & ~_has_sunk(problem, state, found), Status.OK),
        (found.least_violation & has_tried_all, Status.INFEASIBLE),
        (concave & is_idle, Status.INNER_KINK),
        (solved | is_idle, Status.STALLED),
        (True, Status.MAX_STEPS),
    )
    return status, Reasons(escapes, doubts, trapped=found.least_violation & ~escapes)


def _onward(
    problem: Problem,
    max_steps: int,
    state: State,
    found: Certificate,
    status: Array,
    reasons: Reasons,
) -> tuple[Array, Memory]:
    """The status and the memory for more steps. Until x is feasible, these may be a new try."""
    memory, at_rest = state.memory, state.phase == Phase.AT_REST
    onward = select(at_rest, go_on(problem, memory, found, reasons), memory)
    if not problem.blocks.constrained:
        return status, onward
    never_feasible = ~memory.best.is_feasible
    is_retry, is_trapped = never_feasible & (memory.traps > 0), at_rest & reasons.trapped
    # A retry that gets lost shows nothing, so the next one has its turn.
    is_lost = (status == Status.STALLED) | (state.status == Status.NONFINITE)
    is_lost &= is_retry & ~(at_rest & found.feasible)
    is_last = (memory.traps >= RETRIES) | (state.steps >= max_steps)
    status = jnp.where(is_lost, jnp.where(is_last, Status.INFEASIBLE, Status.MAX_STEPS), status)
    anew = start_over(problem, memory, state.origin)
    onward = select(is_lost | (is_trapped & is_retry), anew, onward)
    best = select(is_trapped & never_feasible, _nearer(problem, memory, found), onward.best)
    return status, onward._replace(best=best)


def conclude(
    problem: Problem, tol: Array | float, max_steps: int, state: State
) -> tuple[State, Certificate]:
    """Finish, go on stepping, or go back to the best point, which then gets its own certificate."""
    problem = problem.in_units(units := state.memory.units)
    state, found, concave = _certified(problem, tol, state)
    status, reasons = _judged(problem, tol, state, found, concave)
    status, memory = _onward(problem, max_steps, state, found, status, reasons)
    if units is not None:
        memory = memory.rescaled(units, _rescaling(problem, state, found))
        problem = problem.in_units(memory.units)

    best, goes_on = memory.best, (status == Status.MAX_STEPS) & (state.steps < max_steps)
    is_worse = ~found.feasible | ~(found.value <= best.value + state.resolution.noise)
    has_better = (best.is_feasible & is_worse) | (status == Status.INFEASIBLE)
    falls_back = ~goes_on & (status != Status.OK) & has_better & jnp.any(found.x != best.x)
    phase = jnp.where(goes_on, Phase.STEPPING, jnp.where(falls_back, Phase.ENDING, Phase.FINISHED))
    point = problem.evaluate(jnp.where(falls_back, best.x, memory.x))
    phase, status = phase.astype(jnp.int32), status.astype(jnp.int32)
    return state._replace(point=point, memory=memory, phase=phase, status=status), found
