"""How the steps go on after a certificate that did not hold."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vujax._jax.pytree import select
from vujax._linalg.arrays import probe
from vujax._solver.certificate import Certificate
from vujax._solver.problem import Problem
from vujax._solver.state import Memory

# Each time, the variables' past sizes count for this much less, so that x is resolved more finely.
_CLOSER = 10
# A step aside, as a share of x. It is long enough to show a slope of high order.
_ASIDE = 0.1
# A step to the next order of magnitude, past what traps the steps at the start's own.
_FAR_ASIDE = 10.0
# The ways out of a minimum of the violation that `go_on` and `start_over` have.
RETRIES = 4


class Reasons(NamedTuple):
    """Why the steps go on. With none of these, they only have to be more exact."""

    escapes: Array  # along negative curvature
    doubts: Array  # whether the memory may be what stopped them
    trapped: Array  # at a minimum of the violation, with no escape


def way_aside(x: Array, length: float = _ASIDE) -> Array:
    """A step in general position, away from zero."""
    (shares,) = probe([x], signed=False)
    return length * shares * jnp.where(x == 0, 1, x)


def _beside(problem: Problem, x: Array, multipliers: Array, way: Array) -> Array:
    """x moved along this way or against it, within the constraints on x itself."""
    ahead = problem.into_sets(x + way)
    new = problem.into_sets(jnp.where(ahead == x, x - way, ahead))
    return jnp.where(problem.visit(new, multipliers)[2], new, x)


def _afresh(problem: Problem, memory: Memory, feasible: Array) -> Memory:
    """Forget the units, the damping, and all that the constraints have built up."""
    blank, best = Memory.blank(problem), memory.best
    if problem.blocks.constrained:
        # Symmetry or a vanishing slope may be all that keeps x from the constraints.
        aside = memory._replace(
            x=_beside(problem, memory.x, memory.multipliers, way_aside(memory.x)),
            best=select(memory.traps > 0, best, best._replace(x=memory.x)),
        )
        memory = select(feasible | best.is_feasible, memory, aside)
    return memory._replace(
        multipliers=jnp.where(problem.blocks.is_constraint, 0, memory.multipliers),
        penalties=blank.penalties,
        damping=blank.damping,
        sizes=blank.sizes,
        first_work=blank.first_work,
        futile_steps=blank.futile_steps,
    )


def start_over(problem: Problem, memory: Memory, origin: Array) -> Memory:
    """Meet the constraints first, since the objective may have led into the trap.

    After the origin itself comes a point nearer zero, since far out a sigmoid has no slope. The
    last lies further out, since near zero a product of variables has none.
    """
    blank, is_constraint = Memory.blank(problem), problem.blocks.is_constraint
    kept = jnp.where(is_constraint, 0, memory.multipliers)
    nearer, further = way_aside(origin) - origin, way_aside(origin, _FAR_ASIDE)
    way = jnp.where(memory.traps + 1 < RETRIES, nearer, further)
    return blank._replace(
        x=jnp.where(memory.traps > 1, _beside(problem, origin, kept, way), origin),
        multipliers=kept,
        has_unit=memory.has_unit,
        favoured=is_constraint,
        traps=memory.traps + 1,
        unmet=memory.unmet,
        best=memory.best,
        branches=memory.branches,
    )


def go_on(problem: Problem, memory: Memory, found: Certificate, reasons: Reasons) -> Memory:
    """The memory for more steps: along negative curvature, afresh, or just more exact ones."""
    best, nearer = memory.best, found.fall < memory.least_fall / 2
    # Short last steps, and the damping that they left, may be what kept it from holding.
    again = memory._replace(
        x=found.lower,
        damping=memory.damping * problem.eps**0.25,
        last_step=jnp.zeros_like(memory.x),
        sizes=memory.sizes._replace(extent=memory.sizes.extent / _CLOSER),
        escape=jnp.where(reasons.escapes, found.downhill, 0),
        checks=memory.checks + 1,
        idle_checks=jnp.where(nearer | jnp.any(found.lower != found.x), 0, memory.idle_checks) + 1,
        least_fall=jnp.where(nearer, found.fall, memory.least_fall),
    )
    afresh = _afresh(problem, again, found.feasible)
    again = select(reasons.doubts, afresh._replace(doubted=found.value), again)
    # Caught at a minimum of the violation, go back to a feasible point, and step more carefully.
    back = again._replace(x=best.x, multipliers=best.multipliers, damping=jnp.ones_like(best.value))
    # Without one, a constraint may only block the way to another. Push through it, once.
    through = afresh._replace(favoured=found.violated, traps=memory.traps + 1)
    return select(reasons.trapped, select(best.is_feasible, back, through), again)
