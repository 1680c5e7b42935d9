"""What happens when the steps stop: a verdict, or a reason to go on."""

import jax.numpy as jnp
from jax import Array

from vujax._function.status import Status, first_failure
from vujax._jax.pytree import select
from vujax._linalg.arrays import probe
from vujax._solver import nesting
from vujax._solver.certificate import Certificate, certify
from vujax._solver.polish import polish
from vujax._solver.problem import Problem
from vujax._solver.state import Memory, Phase, State

# After this many failed certificates with no progress between them, the solve has stalled.
_PATIENCE = 6
# After each, the variables' past sizes count for this much less, so that x is resolved more finely.
_CLOSER = 10
# A step aside, as a share of x. It is long enough to show a slope of high order.
_ASIDE = 0.1


def _aside(problem: Problem, x: Array) -> Array:
    """A point near x, in general position within the constraints on x itself."""
    (shares,) = probe([x], signed=False)
    step = _ASIDE * shares * jnp.where(x == 0, 1, x)
    ahead, behind = problem.into_sets(x + step), problem.into_sets(x - step)
    new = problem.into_sets(jnp.where(ahead == x, behind, ahead))
    return jnp.where(problem.visit(new, jnp.zeros(problem.blocks.size, x.dtype))[2], new, x)


def _go_on(
    problem: Problem, memory: Memory, found: Certificate, escapes: Array, doubts: Array
) -> Memory:
    """The memory for more steps after a certificate that did not hold."""
    best, zero, zeros = memory.best, jnp.zeros_like(found.fall), jnp.zeros_like(memory.multipliers)
    nearer = found.fall < memory.least_fall / 2
    # Short last steps, and the damping that they left, may be what kept it from holding.
    again = memory._replace(
        x=found.x,
        damping=memory.damping * problem.eps**0.25,
        last_step=jnp.zeros_like(memory.x),
        sizes=memory.sizes._replace(extent=memory.sizes.extent / _CLOSER),
        escape=jnp.where(escapes, found.downhill, 0),
        checks=memory.checks + 1,
        idle_checks=jnp.where(nearer, 0, memory.idle_checks) + 1,
        least_fall=jnp.where(nearer, found.fall, memory.least_fall),
    )
    # Symmetry or a vanishing slope may be all that keeps x from the constraints.
    is_lost = ~found.feasible & (best.value == jnp.inf)
    anew = again._replace(
        x=jnp.where(is_lost, _aside(problem, found.x), found.x)
        if problem.blocks.constrained
        else found.x,
        multipliers=jnp.where(problem.blocks.is_constraint, 0, memory.multipliers),
        penalties=zeros,
        damping=zero,
        sizes=Memory.blank(problem).sizes,
        first_work=zero,
        futile_steps=0 * memory.futile_steps,
    )
    again = select(doubts, anew._replace(doubted=found.value), again)
    # Caught at a minimum of the violation, go back to a feasible point, and step more carefully.
    back = again._replace(x=best.x, multipliers=best.multipliers, damping=zero + 1)
    # Without one, a constraint may only block the way to another. Push through it, once.
    through = anew._replace(
        favoured=found.violated,
        was_trapped=found.least_violation,
        best=best._replace(x=found.x, multipliers=memory.multipliers),
    )
    trapped = select(best.value < jnp.inf, back, through)
    return select(found.least_violation & ~escapes, trapped, again)


def _flattened(problem: Problem, state: State) -> tuple[Problem, State]:
    if not problem.taps:
        return problem, state
    x, memory = state.point.x, state.memory
    flat, multipliers = nesting.for_step(problem, x, memory.multipliers, memory.branches)
    return flat, state._replace(
        point=flat.evaluate(x), memory=memory._replace(multipliers=multipliers)
    )


def conclude(
    problem: Problem, tol: Array | float, max_steps: int, state: State
) -> tuple[State, Certificate]:
    memory, best, at_rest = state.memory, state.memory.best, state.phase == Phase.AT_REST
    polished = polish(*_flattened(problem, state), tol)
    x = jnp.where(at_rest, polished, state.point.x)
    is_best = ~at_rest & jnp.all(x == best.x) & (memory.was_trapped | (best.value < jnp.inf))
    flat, multipliers = problem, jnp.where(is_best, best.multipliers, memory.multipliers)
    concave, branches = jnp.bool(False), memory.branches
    if problem.taps:
        flat, multipliers, concave, branches = nesting.for_certificate(
            problem, x, multipliers, branches, memory.idle_checks
        )
    found = certify(flat, x, multipliers, tol)

    # The multipliers of dependent constraints can drift far, and cancel. Huge ones count only if
    # steps that start without them end no lower. Needless ones may be what stopped the steps.
    doubts = found.swamped | (found.dropped & ~found.stationary)
    # So may anything else in the memory, if half of the patience has not helped.
    doubts |= ~(found.feasible & found.stationary) & (memory.idle_checks == _PATIENCE // 2)
    doubts &= found.value < memory.doubted - tol * state.resolution.scales.work
    solved = found.feasible & found.stationary & ~concave & ~doubts
    seen_feasible = best.value < jnp.inf
    # Without a dense matrix, the fall is infinite if f curves further down than was found.
    is_critical = solved | found.least_violation | (found.feasible & (found.fall == jnp.inf))
    escapes = is_critical & jnp.any(found.downhill != 0) & ~state.escape_failed
    hopeless = memory.was_trapped & ~seen_feasible
    status = first_failure(
        (found.failure == Status.BAD_PARAMETER, Status.BAD_PARAMETER),
        (state.status == Status.UNBOUNDED, Status.UNBOUNDED),
        (found.failure != Status.OK, found.failure),
        (~at_rest, state.status),
        (escapes, Status.MAX_STEPS),
        (solved & ~found.saddle, Status.OK),
        (hopeless & found.least_violation, Status.INFEASIBLE),
        (concave & (memory.idle_checks >= _PATIENCE), Status.INNER_KINK),
        (solved | (memory.idle_checks >= _PATIENCE), Status.STALLED),
        (True, Status.MAX_STEPS),
    )
    goes_on = (status == Status.MAX_STEPS) & (state.steps < max_steps)
    is_worse = ~found.feasible | ~(found.value <= best.value + state.resolution.noise)
    falls_back = ~goes_on & (status != Status.OK) & seen_feasible & is_worse & jnp.any(x != best.x)
    gives_up = hopeless & (status == Status.STALLED) & ~(at_rest & found.feasible)
    status, falls_back = jnp.where(gives_up, Status.INFEASIBLE, status), falls_back | gives_up

    turned = memory._replace(branches=branches)
    memory = select(at_rest, _go_on(problem, turned, found, escapes, doubts), memory)
    phase = jnp.where(goes_on, Phase.STEPPING, jnp.where(falls_back, Phase.ENDING, Phase.FINISHED))
    point = problem.evaluate(jnp.where(falls_back, best.x, memory.x))
    phase, status = phase.astype(jnp.int32), status.astype(jnp.int32)
    return state._replace(point=point, memory=memory, phase=phase, status=status), found
