"""Whether the steps have met the constraints, and the best point at which they did."""

import jax.numpy as jnp
from jax import Array

from vujax._jax.pytree import select
from vujax._linalg.arrays import divide, every
from vujax._solver.examined import tolerances
from vujax._solver.model import Model
from vujax._solver.state import Feasible

# A violation that moves to another row may seem this much smaller there, by the rows' norms alone.
_OTHER_WEIGHTS = 10


def nearness(model: Model, tol: Array | float) -> Array:
    """The certificate's tolerances, in the scales of this step."""
    operators, typical = model.derivatives.operators, model.scales.typical
    return tolerances(model.problem, model.point, operators, typical, model.rounding, tol)


def still_unmet(earlier: Array, left: Array, near: Array) -> Array:
    """Those of the earlier violations that a tolerance, grown with x, has only swallowed.

    Each must have halved, and shrunk by as much again as the tolerance has outgrown it.
    """
    return jnp.where(2 * left * jnp.maximum(divide(near, earlier), 1) <= earlier, 0, earlier)


def unmet(model: Model, near: Array) -> Array:
    """The violations that are not yet seen to be mended. They may have moved to other entries."""
    blocks, distances, earlier = model.problem.blocks, model.kinked.distances, model.memory.unmet
    near = blocks.map(blocks.magnitude, near)
    hidden = jnp.where((distances <= near) & (distances > model.rounding.y), distances, 0)
    moved = _OTHER_WEIGHTS * (jnp.sum(hidden / model.row_norms) * model.row_norms - hidden)
    left = jnp.maximum(distances, moved) + model.rounding.y
    return jnp.where(distances > near, distances, still_unmet(earlier, left, near))


def _least_noise(model: Model) -> Array:
    """Near a minimum, all samples of the rounding may agree by chance. Those do not count."""
    earlier = model.memory.best.least_noise
    is_less = (model.noise < earlier) & (model.rounding.smooth > 0)
    return jnp.where(is_less | (earlier == 0), model.noise, earlier)


def best_so_far(model: Model, near: Array, is_mended: Array) -> Feasible:
    point, value, best, blocks = model.point, model.value, model.memory.best, model.problem.blocks
    pieces = zip(blocks.outers, blocks.split(point.y), blocks.split(near), strict=True)
    feasible = every(h.contains(y, tol) for h, y, tol in pieces)
    feasible &= (best.is_feasible | is_mended) & ~model.memory.is_restoring
    best = best._replace(least_noise=_least_noise(model))
    first = jnp.where(best.is_feasible, best.first_value, value)
    here = Feasible(point.x, value, model.memory.multipliers, near, first, best.least_noise)
    return select(feasible & best.is_matched(value, model.noise), here, best)
