"""Constraints whose branches cross at x, as those of xy = 0 do at the origin.

What is left of the normal there points anywhere. Scaled up like the others, it would bar the way
with a multiplier of any size, whose curvature then hides the slopes of f. The normal of x² = 0
vanishes too, but it points the right way, and that constraint needs its huge multiplier.
"""

import jax
import jax.numpy as jnp
from jax import Array

from vujax._jax.control import batched_somehow
from vujax._linalg.arrays import probe
from vujax._solver.problem import Point, Problem

# With |xy| ≤ (x² + y²) / 2, a product's value times its bend is at most about this many slopes².
_THROUGH = 4


def _curvatures(problem: Problem, point: Point, lengths: Array) -> tuple[Array, Array, Array]:
    """Half of each row's Hessian on a plane in general position, by central differences."""
    (x, _, y), share = point, problem.precision.quarter
    u, v = probe([x, x])
    moves = share * lengths[None] * jnp.stack([u, v, u + v, -u, -v, -u - v])
    ys = jax.vmap(lambda move: batched_somehow(problem.evaluate, x + move).y)(moves)
    uu, vv, both = ((ys[:3] + ys[3:]) / 2 - y[None]) / share**2
    return uu, vv, (both - uu - vv) / 2


def crossing_bends(
    problem: Problem, point: Point, lengths: Array, row_norms: Array, distances: Array
) -> Array:
    """How far each row that crosses at x bends over one length. Zero for all others.

    Such a row is a saddle, with next to no slope, and its level set passes through the centre.
    """
    blocks, precision = problem.blocks, problem.precision
    uu, vv, uv = _curvatures(problem, point, lengths)
    bends = jnp.abs(uu) + jnp.abs(vv) + 2 * jnp.abs(uv)
    is_saddle = (uv / bends) ** 2 - (uu / bends) * (vv / bends) > precision.half
    slopes = row_norms / bends
    is_centred = (slopes < precision.quarter) & (distances / row_norms <= _THROUGH * slopes)
    is_entrywise = blocks.map(lambda i: blocks.outers[i].is_entrywise).astype(bool)
    return jnp.where(blocks.is_constraint & is_entrywise & is_saddle & is_centred, bends, 0)
