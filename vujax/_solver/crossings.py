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
from vujax._solver.merit import distances
from vujax._solver.problem import Point, Problem
from vujax._subproblem.operators import Linear

# With |xy| ≤ (x² + y²) / 2, a product's value times its bend is at most about this many slopes².
_THROUGH = 4


def _saddles(problem: Problem, point: Point, lengths: Array, push: Linear) -> tuple[Array, Array]:
    """Which rows curve both ways on a plane in general position, and how far each row bends."""
    (x, _, y), share = point, problem.precision.quarter
    u, v = probe([x, x])
    moves = share * jnp.stack([u, v, u + v, -u, -v, -u - v])
    ys = jax.vmap(lambda d: batched_somehow(problem.evaluate, x + lengths * d).y)(moves)
    uu, vv, both = (ys[:3] + ys[3:]) / 2 - y[None]
    uv = (both - uu - vv) / 2
    bends = jnp.abs(uu) + jnp.abs(vv) + 2 * jnp.abs(uv)
    # Terms of higher order, as a steep exponential has, must not pass for a saddle.
    cubic = (ys[2] - ys[5]) / 2 - push(moves[2])
    margin = problem.precision.half + (cubic / bends) ** 2
    return (uv / bends) ** 2 - (uu / bends) * (vv / bends) > margin, bends / share**2


def crossing_bends(
    problem: Problem, point: Point, lengths: Array, push: Linear, row_norms: Array
) -> Array:
    """How far each row that crosses at x bends over one length. Zero for all others.

    Such a row is a saddle with next to no slope, and its level set passes through the centre.
    """
    blocks, precision = problem.blocks, problem.precision
    is_saddle, bends = _saddles(problem, point, lengths, push)
    is_level = row_norms < precision.quarter * bends
    is_centred = distances(blocks, point.y) / row_norms <= _THROUGH * row_norms / bends
    is_entrywise = blocks.map(lambda i: blocks.outers[i].is_entrywise).astype(bool)
    crosses = is_saddle & is_level & is_centred
    return jnp.where(blocks.is_constraint & is_entrywise & crosses, bends, 0)
