"""Projections on simplices and the 1-norm ball.

Each finds the support without derivatives and then applies the formula that holds on it, so the
derivative is right at ties. Each is accurate for huge inputs, and ignores entries of −∞.
"""

import chex
import jax
import jax.numpy as jnp
from jax import Array

from vujax._jax.control import batch_max, fori_loop, while_loop
from vujax._linalg.arrays import divide, row_sums

# Up to this length, comparing all pairs at once beats a loop.
_ALL_PAIRS = 32


def _shifted(y: Array, pivot: Array) -> Array:
    """y − pivot in [−2, 2], and exactly 0 at the pivot.

    A compiler may fuse the product that made y with the subtraction, which leaves the product's
    rounding error at the pivot. That is large if y is huge.
    """
    pivot = jax.lax.stop_gradient(pivot)
    difference = y - pivot
    return jnp.clip(difference - jax.lax.stop_gradient(jnp.where(y == pivot, difference, 0)), -2, 2)


def _level(y: Array, support: Array, total: Array | float) -> Array:
    """The shift after which the entries on `support` sum to `total`."""
    excess = row_sums(jnp.where(support, y, 0)) - total
    return (excess * divide(1, row_sums(support.astype(y.dtype))))[..., None]


def _support(y: Array) -> Array:
    """Where the projection is positive, for y whose largest entry is 0."""
    if y.shape[-1] <= _ALL_PAIRS:
        return row_sums(jnp.maximum(y[..., None, :] - y[..., None], 0)) < 1

    def shrink(state: tuple[Array, Array]) -> tuple[Array, Array]:
        support = state[0] & (y > _level(y, state[0], 1.0))
        return support, batch_max(jnp.any(support != state[0]))

    # Michelot's method. Every turn but the last removes an entry, which bounds the loop.
    return while_loop(lambda state: state[1], shrink, (y > -1, jnp.asarray(True)))[0]


def _with_support(y: Array) -> tuple[Array, Array]:
    y = _shifted(y, jnp.max(y, -1, keepdims=True))
    support = _support(y)
    z = jnp.where(support | jnp.isnan(y), y - _level(y, support, 1.0), 0)
    return jnp.maximum(z, 0), support  # rounding may leave the support


@jax.custom_jvp
def project_simplex(y: Array) -> Array:
    """The nearest point with nonnegative entries that sum to 1, along the last axis."""
    return _with_support(y)[0]


@project_simplex.defjvp
def _simplex_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (y,), (change,) = primals, tangents
    _, support = _with_support(jax.lax.stop_gradient(y))
    return project_simplex(y), jnp.where(support, change - _level(change, support, 0.0), 0)


def project_l1_ball(y: Array) -> Array:
    """The nearest point of the unit ball of the 1-norm, for a vector."""
    return jnp.where(jnp.sum(jnp.abs(y)) <= 1, y, jnp.sign(y) * project_simplex(jnp.abs(y)))


def project_capped_simplex(y: Array, total: Array | int) -> Array:
    """The nearest vector with entries in [0, 1] that sum to the whole number `total`."""
    chex.assert_rank(y, 1)
    ordered = jnp.sort(jax.lax.stop_gradient(y))
    pivot = ordered[y.size - total]
    y, ordered = _shifted(y, pivot), _shifted(ordered, pivot)
    goal = jnp.asarray(total).astype(y.dtype)

    # The sum of clip(y − level, 0, 1) falls as the level rises, linearly between these corners.
    corners = jnp.sort(jnp.concatenate([ordered - 1, ordered]))

    def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) // 2
        enough = jnp.sum(jnp.clip(ordered - corners[middle], 0, 1)) >= goal
        return jnp.where(enough, middle, bracket[0]), jnp.where(enough, bracket[1], middle)

    start = jnp.int32(0), jnp.int32(corners.size - 1)
    low, high = fori_loop(0, corners.size.bit_length(), bisect, start)
    between = (corners[low] + corners[high]) / 2
    full = y >= between + 1
    free = (y > between) & ~full
    level = _level(y, free, goal - jnp.sum(full, dtype=y.dtype))
    # After a gap of 1 the answer is a vertex, which stays put even if the last entries in it tie.
    vertex = jnp.sum(ordered > -1, dtype=y.dtype) == goal
    free, full = free & ~vertex, jnp.where(vertex, y > -1, full)
    return jnp.where(free | jnp.isnan(y), y - level, full.astype(y.dtype))
