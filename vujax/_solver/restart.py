"""How the steps go on after a certificate that did not hold."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vujax._jax.pytree import select
from vujax._solver.certificate import Certificate
from vujax._solver.problem import Problem
from vujax._solver.state import Memory

# Each time, the variables' past sizes count for this much less, so that x is resolved more finely.
_CLOSER = 10


class Reasons(NamedTuple):
    """Why the steps go on. With none of these, they only have to be more exact."""

    escapes: Array  # along negative curvature
    doubts: Array  # whether the memory may be what stopped them
    trapped: Array  # at a minimum of the violation, with no escape


def _afresh(problem: Problem, memory: Memory) -> Memory:
    """Forget the units, the damping, and all that the constraints have built up."""
    blank = Memory.blank(problem)
    return memory._replace(
        multipliers=jnp.where(problem.blocks.is_constraint, 0, memory.multipliers),
        penalties=blank.penalties,
        damping=blank.damping,
        sizes=blank.sizes,
        first_work=blank.first_work,
        stagnant_steps=blank.stagnant_steps,
    )


def go_on(problem: Problem, memory: Memory, found: Certificate, reasons: Reasons) -> Memory:
    """The memory for more steps: along negative curvature, afresh, or just more exact ones."""
    best, nearer = memory.best, found.fall < memory.least_fall / 2
    # Short last steps, and the damping that they left, may be what kept it from holding.
    again = memory._replace(
        x=found.lower,
        damping=memory.damping * problem.precision.quarter,
        last_step=jnp.zeros_like(memory.x),
        sizes=memory.sizes._replace(extent=memory.sizes.extent / _CLOSER),
        escape=jnp.where(reasons.escapes, found.downhill, 0),
        checks=memory.checks + 1,
        idle_checks=jnp.where(nearer | jnp.any(found.lower != found.x), 0, memory.idle_checks) + 1,
        least_fall=jnp.where(nearer, found.fall, memory.least_fall),
    )
    afresh = _afresh(problem, again)
    again = select(reasons.doubts, afresh._replace(doubted=found.value), again)
    # Caught at a minimum of the violation, go back to a feasible point, and step more carefully.
    back = again._replace(x=best.x, multipliers=best.multipliers, damping=jnp.ones_like(best.value))
    return select(reasons.trapped, back, again)
