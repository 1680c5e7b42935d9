"""Feasibility restoration: steps on the constraints alone, if the first try has never met them.

The objective may have led into a minimum of the violation, or so far out that rounding hides it.
Each further try leaves it out, and has a start of its own. The first feasible point brings it back.
"""

import jax.numpy as jnp
from jax import Array

from vujax._function.status import Status, first_failure
from vujax._jax.pytree import select
from vujax._solver import starts
from vujax._solver.certificate import Certificate
from vujax._solver.feasibility import still_unmet
from vujax._solver.polish import way_aside
from vujax._solver.problem import Problem
from vujax._solver.state import Feasible, Memory, Phase, State

# The most tries. If one start in three leads to a feasible point, all miss once in 600 problems.
_TRIES = 16
# A try counts as this many if it got lost or the violation is convex, since more will hardly help.
_DEAR = 4
# So it does past this share of `max_steps`, which leaves enough of them to reach a verdict.
_AMPLE = 0.5
# A point refutes a minimum of the violation if it has at most this share of that left.
_REFUTING = 0.1


def _is_minimum(best: Feasible) -> Array:
    """Of the violation. The end of a try that got lost is kept without multipliers."""
    return jnp.any(best.multipliers != 0)


def _nearer(
    earlier: Feasible, least: Array, memory: Memory, found: Certificate, trapped: Array
) -> Feasible:
    """The end of this try, or the earlier point with the `least` violation."""
    here = earlier._replace(x=found.x, multipliers=jnp.where(trapped, memory.multipliers, 0))
    before = least * jnp.where(_is_minimum(earlier), _REFUTING, 1)
    now = found.violation * jnp.where(trapped, _REFUTING, 1)
    is_nearer = (now < before) | (trapped & (memory.tries == 0))
    return select(is_nearer & jnp.any(found.distances > 0), here, earlier)


def _next_try(
    problem: Problem, max_steps: int, state: State, found: Certificate, trapped: Array, due: Array
) -> Memory:
    """From the origin, then from beside where that was trapped, and then from all around."""
    memory, origin, is_constraint = state.memory, state.origin, problem.blocks.is_constraint
    kept, tries = jnp.where(is_constraint, 0, memory.multipliers), memory.tries
    keeps_signs = tries // _DEAR % 2 == 1  # in half of the tries, dear or not
    goal = starts.scattered(origin, tries, keeps_signs)
    if problem.is_curved:
        lower = starts.less_violated(problem, state, found.x, due & (tries > 1))
        goal = jnp.where(jnp.any(lower != found.x), lower, goal)
    # Symmetry may be all that keeps x from the constraints, or one may block the way to another.
    pushes = trapped & (tries == 1)
    x, way = select(pushes, (found.x, way_aside(found.x)), (origin, goal - origin))
    x = jnp.where(tries == 0, origin, starts.beside(problem, x, kept, way))
    # The first step is always early, so that stepping by hand gets all the tries.
    is_cheap = trapped & problem.is_curved & (state.steps - 1 < _AMPLE * max_steps)
    return Memory.blank(problem)._replace(
        x=x,
        multipliers=kept,
        has_unit=memory.has_unit,
        favoured=is_constraint & ((found.distances > found.tolerances) | ~pushes),
        tries=tries + jnp.where(is_cheap | (tries == 0), 1, _DEAR),
        branches=memory.branches,
    )


def _resumed(problem: Problem, memory: Memory, found: Certificate) -> Memory:
    """A fresh start with all of f, at the feasible point."""
    multipliers = jnp.where(problem.blocks.is_constraint, 0, found.multipliers)
    value, blank = problem.stack(found.x).finite_value(), Memory.blank(problem)
    return blank._replace(
        x=found.x,
        multipliers=multipliers,
        has_unit=memory.has_unit,
        best=Feasible(found.x, value, multipliers, found.tolerances, value, blank.best.least_noise),
        branches=memory.branches,
    )


def is_unmet(problem: Problem, memory: Memory, found: Certificate) -> Array:
    """Whether x passes for feasible only because it has moved so far out."""
    tolerances = problem.blocks.map(problem.blocks.magnitude, found.tolerances)
    unmet = still_unmet(memory.unmet, found.distances, tolerances)
    return ~memory.best.is_feasible & jnp.any(unmet > 0)


def onward(
    problem: Problem,
    max_steps: int,
    state: State,
    found: Certificate,
    status: Array,
    trapped: Array,
    usual: Memory,
) -> tuple[Array, Memory, Array]:
    """The status and the memory, which change only where a try ends; and whether one has failed."""
    memory, at_rest, is_first = state.memory, state.phase == Phase.AT_REST, state.memory.tries == 0
    earlier = select(is_first, Memory.blank(problem).best._replace(x=state.origin), memory.best)
    least = problem.violation(problem.evaluate(earlier.x).y)
    # Far out, a tolerance may cover the very violation at which the other tries have ended.
    is_met = ~is_unmet(problem, memory, found) & (found.violation <= _REFUTING * least)
    is_met &= found.feasible & (found.failure == Status.OK)
    has_succeeded = at_rest & memory.is_restoring & is_met

    has_moved = ~is_first | jnp.any(state.point.x != state.origin)
    is_lost = (status == Status.STALLED) | ((status == Status.NONFINITE) & has_moved)
    trapped &= at_rest
    has_failed = (trapped | is_lost) & ~(has_succeeded | memory.best.is_feasible)
    has_failed &= memory.tries < _TRIES

    anew = _next_try(problem, max_steps, state, found, trapped, has_failed)
    anew = anew._replace(best=_nearer(earlier, least, memory, found, trapped))
    status = first_failure(
        (has_succeeded | (has_failed & (anew.tries < _TRIES)), Status.MAX_STEPS),
        (has_failed & _is_minimum(anew.best), Status.INFEASIBLE),
        (has_failed, Status.STALLED),
        (True, status),
    )
    memory = select(has_succeeded, _resumed(problem, memory, found), usual)
    return status, select(has_failed, anew, memory), has_failed
