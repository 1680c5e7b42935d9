"""Steps along many constraints that hand their forces on, as those of a trajectory do.

Their linearisation sets most of a step, and damping cannot shorten that part. It only raises the
multipliers, by the chain's length or its square, and those raise B and the damping in turn. So a
chain is searched along a line, and what the damping adds to its multipliers is left out of B.
"""

import jax.numpy as jnp
from jax import Array

from vujax._linalg.arrays import divide
from vujax._solver import merit
from vujax._solver.direction import Centre
from vujax._solver.model import Model


def relaxed(model: Model, centre: Centre, share: Array) -> Centre:
    """The model that mends only this share of every violation."""
    spared = (1 - share) * merit.outside(model.problem.blocks, model.point.y)
    return centre._replace(y=centre.y - spared)


def useful_share(model: Model, d: Array, multipliers: Array) -> Array:
    """The share of the constraints' pull that the objective balances, or 1 if that is most of it.

    The rest has dragged the step against the damping.
    """
    on_constraints = jnp.where(model.problem.blocks.is_constraint, multipliers, 0)
    pull = model.operators.pull(on_constraints)
    slope = model.gradient + model.convex.curve(d) + model.operators.pull(multipliers) - pull
    share = jnp.maximum(divide(-slope @ pull, pull @ pull), model.problem.precision.half)
    return jnp.where(2 * share < 1, share, 1)
