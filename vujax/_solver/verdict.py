"""What happens when the steps stop: a verdict, or a reason to go on."""

import jax.numpy as jnp
from jax import Array

from vujax._function.status import Status, first_failure
from vujax._jax.pytree import select
from vujax._solver.certificate import Certificate, certify
from vujax._solver.polish import polish
from vujax._solver.problem import Problem
from vujax._solver.state import Phase, State

# After this many failed certificates with no fall of f between them, the solve has stalled.
_PATIENCE = 6
# After each, the variables' past sizes count for this much less, so that x is resolved more finely.
_CLOSER = 10


def conclude(
    problem: Problem, tol: Array | float, max_steps: int, state: State
) -> tuple[State, Certificate]:
    memory, best, at_rest = state.memory, state.memory.best, state.phase == Phase.AT_REST
    x = jnp.where(at_rest, polish(problem, state, tol), state.point.x)
    found = certify(problem, x, memory.multipliers, tol)

    solved = found.feasible & found.stationary
    escapes = (solved | found.least_violation) & jnp.any(found.downhill != 0) & ~state.escape_failed
    seen_feasible = best.value < jnp.inf
    trapped = found.least_violation & ~seen_feasible & ~escapes
    status = first_failure(
        (found.failure == Status.BAD_PARAMETER, Status.BAD_PARAMETER),
        (state.status == Status.UNBOUNDED, Status.UNBOUNDED),
        (found.failure != Status.OK, found.failure),
        (~at_rest, state.status),
        (escapes, Status.MAX_STEPS),
        (solved & ~found.saddle, Status.OK),
        (trapped & memory.has_favoured, Status.INFEASIBLE),
        (solved | (memory.idle_checks >= _PATIENCE), Status.STALLED),
        (True, Status.MAX_STEPS),
    )
    goes_on = (status == Status.MAX_STEPS) & (state.steps < max_steps)
    is_worse = ~found.feasible | ~(found.value <= best.value + state.resolution.noise)
    falls_back = ~goes_on & (status != Status.OK) & seen_feasible & is_worse & jnp.any(x != best.x)
    retreats = at_rest & found.least_violation & seen_feasible & ~escapes

    # Short last steps and the damping that they left may be what kept the certificate from holding.
    again = memory._replace(
        x=jnp.where(retreats, best.x, jnp.where(escapes, x, memory.x)),
        multipliers=jnp.where(retreats, best.multipliers, memory.multipliers),
        damping=jnp.where(retreats, 1, memory.damping * problem.eps**0.25),
        sizes=memory.sizes._replace(extent=memory.sizes.extent / _CLOSER),
        last_step=jnp.zeros_like(x),
        escape=jnp.where(escapes, found.downhill, 0),
        checks=memory.checks + 1,
        idle_checks=memory.idle_checks + 1,
    )
    # The sum of the violations has local minima where one constraint blocks the way to another.
    through = again._replace(
        multipliers=jnp.zeros_like(memory.multipliers),
        penalties=jnp.zeros_like(memory.penalties),
        damping=jnp.zeros_like(memory.damping),
        favoured=found.violated,
        has_favoured=trapped,
    )
    memory = select(at_rest, select(trapped, through, again), memory)
    phase = jnp.where(goes_on, Phase.STEPPING, jnp.where(falls_back, Phase.ENDING, Phase.FINISHED))
    state = state._replace(
        point=problem.evaluate(jnp.where(falls_back, best.x, memory.x)),
        memory=memory,
        phase=phase.astype(jnp.int32),
        status=status,
    )
    return state, found
