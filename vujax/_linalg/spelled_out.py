"""Products and decompositions of tiny matrices in plain array operations, with no library call."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vujax._jax.one_kernel import LARGE
from vujax._linalg.arrays import count, divide, entry, epsilon, largest

# Past this order, LAPACK gains more than a call to it costs.
_ORDER = 12
# And so does a library past this many terms of a product.
_TERMS = 2**15
# Jacobi's method converges quadratically, and takes fewer than ten sweeps at these orders.
_MAX_SWEEPS = 30


def _summed(left: Array, right: Array, axes: int) -> Array:
    """The sum of left · right over the first axes, in parts that are too small for a library."""
    shape = jnp.broadcast_shapes(left.shape, right.shape)
    if math.prod(shape) < LARGE or len(shape) == axes:
        return jnp.sum(left * right, tuple(range(axes)), left.dtype)

    def part(i: Array) -> Array:
        return _summed(entry(left, i, axes), entry(right, i, axes), axes)  # the index is clamped

    return jax.lax.map(part, jnp.arange(shape[axes], dtype=jnp.int32))


def _product(axes: tuple, dtype: Any, left: Array, right: Array) -> list[Array]:
    """`dot_general`."""
    summed, shared = axes

    def ordered(a: Array, side: int) -> Array:
        first = (*summed[side], *shared[side])
        return jnp.moveaxis(a.astype(dtype), first, range(len(first)))

    left, right, common = ordered(left, 0), ordered(right, 1), len(summed[0]) + len(shared[0])
    spread = jnp.expand_dims(right, range(common, left.ndim))
    return [_summed(left[..., *[None] * (right.ndim - common)], spread, len(summed[0]))]


def _rotated(rows: Array, negligible: Callable[[Array], Array]) -> Array:
    """Jacobi's method. Rotate the pairs (aᵢ, bᵢ) in `rows` until the matrix ⟨aᵢ, bⱼ⟩ is diagonal.

    `negligible` gives the entry that may stay between two entries of the diagonal.
    """
    pairs = jnp.asarray(np.transpose(np.triu_indices(len(rows), 1)), jnp.int32)

    def rotate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, turn, idle = state
        i, j = entry(pairs, jax.lax.rem(turn, jnp.int32(len(pairs))))
        p, q = entry(rows, i), entry(rows, j)
        first, second, between = (jnp.sum(a[0] * b[1]) for a, b in ((p, p), (q, q), (p, q)))
        needed = jnp.abs(between) > negligible(first * second)
        slant = divide(second - first, 2 * between)
        tangent = jnp.where(needed, 1 / (jnp.abs(slant) + jnp.sqrt(1 + slant**2)), 0)
        tangent = jnp.where(slant < 0, -tangent, tangent)
        cosine = 1 / jnp.sqrt(1 + tangent**2)
        for place, row in (i, p - tangent * q), (j, q + tangent * p):
            rows = jax.lax.dynamic_update_index_in_dim(rows, cosine * row, place, 0)
        return rows, turn + 1, jnp.where(needed, 0, idle + 1)

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return (state[2] < len(pairs)) & (state[1] < _MAX_SWEEPS * len(pairs))

    start = rows, jnp.int32(0), jnp.int32(0)
    return jax.lax.while_loop(unfinished, rotate, start)[0] if len(pairs) else rows


def _ascending(values: Array, *others: Array) -> list[Array]:
    """The values in ascending order, and the rows of `others` in theirs. One NaN spoils all."""
    places = jnp.arange(len(values))
    ties = (values[None] == values[:, None]) & (places[None] < places[:, None])
    ranks = count((values[None] < values[:, None]) | ties, 1)
    order = jnp.argmax(ranks[None] == places.astype(ranks.dtype)[:, None], 1)
    return [jnp.where(jnp.isnan(values).any(), jnp.nan, a[order]) for a in (values, *others)]


def _eigh(lower: bool, matrix: Array) -> tuple[Array, Array]:
    below = jnp.tri(len(matrix), dtype=bool)
    matrix = jnp.where(below if lower else below.T, matrix, matrix.T)
    size, eps = largest(matrix), epsilon(matrix.dtype)
    rows = jnp.stack([divide(matrix, size), jnp.eye(len(matrix), dtype=matrix.dtype)], 1)
    rows = _rotated(rows, lambda _: jnp.asarray(eps, matrix.dtype))
    values, vectors = _ascending(size * jnp.sum(rows[:, 0] * rows[:, 1], 1), rows[:, 1])
    return vectors.T, values


def _singular_values(matrix: Array) -> tuple[Array]:
    size, eps = largest(matrix), epsilon(matrix.dtype)
    wide = divide(matrix.T if len(matrix) > matrix.shape[1] else matrix, size)
    rows = _rotated(jnp.stack([wide, wide], 1), lambda both: eps * (jnp.sqrt(both) + eps))
    return (size * _ascending(jnp.sqrt(jnp.sum(rows[:, 0] ** 2, 1)))[0][::-1],)


def _each_matrix(function: Callable[[Array], tuple], stack: Array) -> list[Array]:
    results = jax.lax.map(function, stack.reshape(-1, *stack.shape[-2:]))
    return [a.reshape(*stack.shape[:-2], *a.shape[1:]) for a in results]


def spelled_out(eqn: Any) -> Callable[..., list[Array]] | None:
    """What a traced equation computes, as a function of its operands, if it is known here."""
    name, options = eqn.primitive.name, eqn.params
    if name == "dot_general":
        axes, left, result = options["dimension_numbers"], eqn.invars[0].aval, eqn.outvars[0].aval
        terms = result.size * math.prod(left.shape[axis] for axis in axes[0][0])
        return functools.partial(_product, axes, result.dtype) if terms <= _TERMS else None
    if name not in ("eigh", "svd") or not 0 < min(eqn.invars[0].aval.shape[-2:]) <= _ORDER:
        return None
    if options["subset_by_index"] is not None or options.get("compute_uv"):
        return None
    function = _singular_values if name == "svd" else functools.partial(_eigh, options["lower"])
    return functools.partial(_each_matrix, function)
