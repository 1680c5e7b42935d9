"""How the steps go on after a certificate that did not hold."""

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


def way_aside(x: Array, length: float = _ASIDE) -> Array:
    """A step in general position, away from zero."""
    (shares,) = probe([x], signed=False)
    return length * shares * jnp.where(x == 0, 1, x)


def _aside(problem: Problem, x: Array, multipliers: Array, length: float = _ASIDE) -> Array:
    """A point beside x, within the constraints on x itself."""
    way = way_aside(x, length)
    ahead = problem.into_sets(x + way)
    new = problem.into_sets(jnp.where(ahead == x, x - way, ahead))
    return jnp.where(problem.visit(new, multipliers)[2], new, x)


def _afresh(problem: Problem, memory: Memory, feasible: Array) -> Memory:
    """Forget the units, the damping, and all that the constraints have built up."""
    blank, best = Memory.blank(problem), memory.best
    if problem.blocks.constrained:
        # Symmetry or a vanishing slope may be all that keeps x from the constraints.
        aside = memory._replace(
            x=_aside(problem, memory.x, memory.multipliers),
            best=select(memory.traps > 0, best, best._replace(x=memory.x)),
        )
        memory = select(feasible | (best.value < jnp.inf), memory, aside)
    return memory._replace(
        multipliers=jnp.where(problem.blocks.is_constraint, 0, memory.multipliers),
        penalties=blank.penalties,
        damping=blank.damping,
        sizes=blank.sizes,
        first_work=blank.first_work,
        futile_steps=blank.futile_steps,
    )


def go_on(
    problem: Problem,
    memory: Memory,
    origin: Array,
    found: Certificate,
    escapes: Array,
    doubts: Array,
) -> Memory:
    """The memory for more steps: along negative curvature, afresh, or just more exact ones."""
    best, nearer = memory.best, found.fall < memory.least_fall / 2
    # Short last steps, and the damping that they left, may be what kept it from holding.
    again = memory._replace(
        x=found.lower,
        damping=memory.damping * problem.eps**0.25,
        last_step=jnp.zeros_like(memory.x),
        sizes=memory.sizes._replace(extent=memory.sizes.extent / _CLOSER),
        escape=jnp.where(escapes, found.downhill, 0),
        checks=memory.checks + 1,
        idle_checks=jnp.where(nearer | jnp.any(found.lower != found.x), 0, memory.idle_checks) + 1,
        least_fall=jnp.where(nearer, found.fall, memory.least_fall),
    )
    afresh = _afresh(problem, again, found.feasible)
    again = select(doubts, afresh._replace(doubted=found.value), again)
    # Caught at a minimum of the violation, go back to a feasible point, and step more carefully.
    back = again._replace(x=best.x, multipliers=best.multipliers, damping=jnp.ones_like(best.value))
    # Without one, a constraint may only block the way to another. Push through it, once.
    through = afresh._replace(
        favoured=found.violated,
        traps=memory.traps + 1,
        best=best._replace(x=found.x, multipliers=memory.multipliers),
    )
    # Or the objective led there. So begin once more, and meet the constraints first. The last time,
    # begin further out, since near zero a product of variables has no slope.
    if problem.blocks.constrained:
        further = _aside(problem, origin, through.multipliers, _FAR_ASIDE)
        origin = jnp.where(memory.traps > 1, further, origin)
    anew = Memory.blank(problem)._replace(
        x=origin,
        multipliers=through.multipliers,
        has_unit=memory.has_unit,
        favoured=memory.favoured | problem.blocks.is_constraint,
        traps=through.traps,
        unmet=memory.unmet,
        best=through.best,
        branches=memory.branches,
    )
    trapped = select(best.value < jnp.inf, back, select(memory.traps > 0, anew, through))
    return select(found.least_violation & ~escapes, trapped, again)
