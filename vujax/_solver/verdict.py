"""What happens when the steps stop: a verdict, or a reason to go on."""

import jax.numpy as jnp
from jax import Array

from vujax._function.status import Status, first_failure
from vujax._jax.pytree import select
from vujax._solver import nesting, restoration
from vujax._solver.certificate import Certificate, certify
from vujax._solver.examined import DIGITS
from vujax._solver.polish import polish
from vujax._solver.problem import Problem
from vujax._solver.restart import Reasons, go_on
from vujax._solver.semidefinite import evening, minors_hold
from vujax._solver.state import Phase, State
from vujax._subproblem.precision import UNITS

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
    best, eps, precision = state.memory.best, problem.eps, problem.precision
    noise = jnp.maximum(state.resolution.noise, eps * found.unbalanced)  # before the step, or after
    depth, first = jnp.abs(found.value), jnp.abs(best.first_value)
    # The first value of a wild start says nothing of what counts as zero further on.
    zero = jnp.minimum(precision.half * first, best.least_noise / precision.half)
    zero += UNITS * best.least_noise
    # Only rounding can have lifted f above an earlier feasible value. The least noise bounds one.
    earlier = first if problem.blocks.constrained else jnp.minimum(first, best.least_noise / eps)
    has_fallen = (found.value < -zero) | (found.value > earlier + zero)
    # Along a null space, the slope that is left accounts for all of f. Far below where it began, a
    # bend has become a kink, and its curvature excuses any slope.
    sloping = jnp.where(eps * depth > zero, UNITS, 2) * found.unbalanced
    is_hidden = depth < jnp.maximum(UNITS * found.worthwhile, sloping)
    # Terms may also be huge because of a variable on which f does not depend.
    is_level = found.unbalanced + found.fall < precision.quarter * depth
    is_level &= UNITS * noise < depth
    return has_fallen & (noise > UNITS * best.least_noise) & is_hidden & ~is_level


def _certified(
    problem: Problem, tol: Array | float, state: State
) -> tuple[State, Certificate, Array]:
    """Polish x if the steps rest, and judge it. The flag is for a concave nested kink there."""
    memory, best, at_rest = state.memory, state.memory.best, state.phase == Phase.AT_REST
    x = jnp.where(at_rest, polish(*_flattened(problem, state), tol), state.point.x)
    is_best = ~at_rest & jnp.all(x == best.x) & ((memory.tries > 0) | best.is_feasible)
    multipliers = jnp.where(is_best, best.multipliers, memory.multipliers)
    if not problem.taps:
        return state, certify(problem, x, multipliers, tol), jnp.bool(False)
    flat, multipliers, concave, branches = nesting.for_certificate(
        problem, x, multipliers, memory.branches, best.tolerances, memory.idle_checks
    )
    state = state._replace(memory=memory._replace(branches=branches))
    return state, certify(flat, x, multipliers, tol), concave


def _rescaling(problem: Problem, state: State, found: Certificate, tol: Array | float) -> Array:
    """The factors by which the units of Φ should change before any verdict."""
    is_open = (state.phase == Phase.AT_REST) & (state.memory.checks < _RESCALINGS)
    is_sharp = found.worthwhile <= jnp.maximum(DIGITS, tol) * jnp.abs(found.value)
    is_suspect = ~(found.feasible & found.stationary & is_sharp)
    return jnp.where(is_open, evening(problem.blocks, problem.dense, found.terms, is_suspect), 1)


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
        doubts |= jnp.any(_rescaling(problem, state, found, tol) != 1)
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
    is_refuted = found.saddle | _has_sunk(problem, state, found)
    if problem.blocks.constrained:  # and a restoration's point is no minimiser of f
        is_refuted |= restoration.is_unmet(problem, state.memory, found) | state.memory.is_restoring
    holds = minors_hold(problem.blocks, state.point.y, tol)
    status = first_failure(
        (found.failure == Status.BAD_PARAMETER, Status.BAD_PARAMETER),
        (state.status == Status.UNBOUNDED, jnp.where(holds, Status.UNBOUNDED, Status.STALLED)),
        (found.failure != Status.OK, found.failure),
        (state.phase != Phase.AT_REST, state.status),
        (escapes, Status.MAX_STEPS),
        (solved & ~is_refuted, Status.OK),
        (concave & is_idle, Status.INNER_KINK),
        (solved | is_idle, Status.STALLED),
        (True, Status.MAX_STEPS),
    )
    return status, Reasons(escapes, doubts, trapped=found.least_violation & ~escapes)


def conclude(
    problem: Problem, tol: Array | float, max_steps: int, state: State
) -> tuple[State, Certificate]:
    """Finish, go on stepping, or end at a point that first needs a certificate of its own."""
    problem = problem.in_units(units := state.memory.units)
    at_rest = state.phase == Phase.AT_REST
    is_muted = at_rest & state.memory.is_restoring
    state, found, concave = _certified(problem.without_objective(is_muted), tol, state)
    status, reasons = _judged(problem, tol, state, found, concave)
    memory = select(at_rest, go_on(problem, state.memory, found, reasons), state.memory)
    has_failed = jnp.bool(False)
    if problem.blocks.constrained:
        status, memory, has_failed = restoration.onward(
            problem, max_steps, state, found, status, reasons.trapped, memory
        )
    if units is not None:
        memory = memory.rescaled(units, _rescaling(problem, state, found, tol))
        problem = problem.in_units(memory.units)

    best, goes_on = memory.best, (status == Status.MAX_STEPS) & (state.steps < max_steps)
    is_worse = ~found.feasible | ~best.is_matched(found.value, state.resolution.noise)
    has_better = (best.is_feasible & is_worse) | has_failed
    falls_back = ~goes_on & (status != Status.OK) & has_better
    again = is_muted | (falls_back & jnp.any(found.x != best.x))
    phase = jnp.where(goes_on, Phase.STEPPING, jnp.where(again, Phase.ENDING, Phase.FINISHED))
    problem = problem.without_objective(memory.is_restoring)
    point = problem.evaluate(jnp.where(falls_back, best.x, memory.x))
    phase, status = phase.astype(jnp.int32), status.astype(jnp.int32)
    return state._replace(point=point, memory=memory, phase=phase, status=status), found
