"""Small facts about arrays and lists of arrays, and the limit on dense ones."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vujax._jax.one_kernel import LARGE
from vujax._jax.pytree import Leaves, has_known_shapes

DENSE_LIMIT = 2**27
FEW = 8  # a sum of this few terms is best written out
_LONGEST_CONSTANT = 2**10  # entries; a few kilobytes do not swell a program


def require_dense(shape: Sequence[int], what: str, instead: str) -> None:
    """Refuse to build an array with more than `DENSE_LIMIT` entries."""
    if math.prod(shape) > DENSE_LIMIT:
        size = " × ".join(f"{n:,}" for n in shape)
        raise ValueError(
            f"{what} would be a dense {size} array, past the limit of {DENSE_LIMIT:,} entries. "
            f"{instead}"
        )


def epsilon(dtype: Any) -> float:
    return float(jnp.finfo(dtype).eps)


def rounding(dtype: Any) -> float:
    """The relative size that counts as rounding: 3e-13 in float64, 3e-6 in float32."""
    return epsilon(dtype) ** 0.8


def divide(numerator: Any, denominator: Array) -> Array:
    """Divide, with zero as the result and the derivative where the denominator is zero."""
    zero = denominator == 0
    return jnp.where(zero, 0, numerator / jnp.where(zero, 1, denominator))


def entry(array: Array, index: Array, axis: int = 0) -> Array:
    """`array[index]` along an axis, without the operations that wrap a negative index around."""
    return jax.lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def count(mask: Array, axis: int | None = None) -> Array:
    return jnp.sum(mask, axis, dtype=jnp.int32)


def every(flags: Iterable[Any]) -> Array:
    return functools.reduce(jnp.logical_and, map(jnp.all, flags), jnp.asarray(True))


def all_finite(tree: Any) -> Array:
    def flags(a: Array) -> Array:
        """On a CPU, a long sum is one library call, and a long conjunction is many kernels."""
        is_long = has_known_shapes(a) and jnp.size(a) >= LARGE
        return jnp.isfinite(jnp.sum(a - a) if is_long else a)

    return every(map(flags, jax.tree.leaves(tree)))


def add(*trees: Any) -> Any:
    return jax.tree.map(lambda first, *rest: sum(rest, first), *trees)


def dot(a: Any, b: Any) -> Array:
    """The inner product of two pytrees."""
    return add(*jax.tree.leaves(jax.tree.map(lambda p, q: jnp.sum(p * q), a, b)) or [0.0])


def row_sums(array: Array) -> Array:
    """Sums over the last axis. On a CPU, a reduction over a short one is several times slower."""
    return add(*jnp.unstack(array, axis=-1)) if 0 < array.shape[-1] <= FEW else array.sum(-1)


def largest(tree: Any) -> Array:
    """The largest magnitude in a pytree."""
    sizes = (jnp.max(jnp.abs(leaf), initial=0) for leaf in jax.tree.leaves(tree))
    return functools.reduce(jnp.maximum, sizes)


def norm(tree: Any) -> Array:
    """The Euclidean norm of a pytree, safe from overflow and underflow."""
    size = jax.lax.stop_gradient(largest(tree))
    unit = jax.tree.map(lambda leaf: leaf / jnp.where(size == 0, 1, size), tree)
    return size * jnp.sqrt(jnp.where(size == 0, 1, dot(unit, unit)))


def column_norms(matrix: Array) -> Array:
    """Relative to each one's largest entry, since float32 holds no square beyond 1e±19."""
    units = jnp.max(jnp.abs(matrix), 0, initial=0)
    return units * jnp.linalg.norm(divide(matrix, units[None]), axis=0)


def square_over(a: Array, b: Array) -> Array:
    """a² / b, where the square alone might overflow. It stays finite, to vanish beside a zero."""
    square = a * (a / b)
    return jnp.minimum(square, jnp.finfo(square.dtype).max)


def join(leaves: Sequence[Array]) -> Array:
    """All entries as one vector."""
    return jnp.concatenate([leaf.ravel() for leaf in leaves])


def split(vector: Array, shapes: Sequence[tuple[int, ...]]) -> Leaves:
    """Undo `join`."""
    pieces = jax.lax.split(vector.ravel(), [math.prod(shape) for shape in shapes])
    return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]


def probe(like: Sequence[Array], signed: bool = True) -> Leaves:
    """A fixed vector in general position, with entries in [−1, 1] or else in [½, 1½]."""
    result, start = [], 1
    for leaf in like:
        # A short one is a constant of the program, and a long one is computed by it.
        xp: Any = np if leaf.size <= _LONGEST_CONSTANT else jnp
        index = xp.arange(leaf.size, dtype=np.uint32) + np.uint32(start % 2**32)
        bits = index * np.uint32(0x9E3779B9)  # multiples of the golden ratio, modulo 1
        if signed:
            bits = (bits ^ (bits >> 15)) * np.uint32(0x85EBCA6B)
        uniform = (bits >> 8).astype(np.int32).astype(np.result_type(leaf.dtype, "float32")) / 2**24
        entries = 2 * uniform - 1 if signed else uniform + 0.5
        result.append(jnp.asarray(entries.reshape(leaf.shape).astype(leaf.dtype)))
        start += leaf.size
    return result


def reach(linear: Callable[[Leaves], Any], sizes: Leaves) -> Any:
    """How far each output of a linear map moves when its inputs move by about `sizes`.

    Two directions estimate that, since one alone may cancel.
    """
    weights = zip(sizes, probe(sizes, signed=False), probe(sizes), strict=True)
    moves = jax.vmap(linear)([jnp.stack([size * a, size * b]) for size, a, b in weights])
    return jax.tree.map(lambda move: jnp.max(jnp.abs(move), 0), moves)


def secant(function: Callable[[Leaves], Any], x: Leaves, direction: Leaves) -> Any:
    """The slope of `function` along a direction about as long as x, roughly, from two values."""
    # Longer than the best step for exact values, since an adaptive solver's are noisy.
    step = epsilon(x[0].dtype) ** (1 / 3)
    ahead = function([a + step * b for a, b in zip(x, direction, strict=True)])
    return jax.tree.map(lambda a, b: (a - b) / step, ahead, function(x))
