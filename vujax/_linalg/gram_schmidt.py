"""Rank-revealing orthonormalisation. Rows are lists of leaves with a leading axis."""

import math
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from vujax._jax.control import batch_max, fori_loop
from vujax._jax.pytree import Leaves
from vujax._linalg.arrays import FEW, add, dot

# In a batch on a CPU, a sum up to this long is faster as a product with ones than as a reduction.
_SHORT = 64
# Up to this many rows, the loop is written out.
_UNROLLED = 4


class Orthonormal(NamedTuple):
    basis: Leaves  # orthonormal rows, then zero rows
    pivots: Array  # the input row that each basis row came from
    sizes: Array  # what was left of that row; at most the threshold where the basis row is zero


def _column(values: Array, rows: Array) -> Array:
    return values.reshape(-1, *[1] * (rows.ndim - 1))


def _row_sums(rows: Leaves) -> Array:
    def sums(leaf: Array) -> Array:
        flat = leaf.reshape(len(leaf), math.prod(leaf.shape[1:]))
        return (
            flat @ jnp.ones(flat.shape[1], flat.dtype) if flat.shape[1] <= _SHORT else flat.sum(1)
        )

    return add(*map(sums, rows))


def coordinates(rows: Leaves, vector: Leaves) -> Array:
    """The inner product of each row with `vector`."""
    return _row_sums([a * b[None] for a, b in zip(rows, vector, strict=True)])


def combine(weights: Array, rows: Leaves) -> Leaves:
    """The sum of the rows, each times its weight."""
    if 0 < len(weights) <= FEW:
        return [add(*(weights[i] * leaf[i] for i in range(len(weights)))) for leaf in rows]
    return [jnp.sum(_column(weights, leaf) * leaf, 0) for leaf in rows]


def reject(basis: Leaves, vector: Leaves) -> Leaves:
    """The part of `vector` that is orthogonal to the orthonormal rows `basis`."""
    along = combine(coordinates(basis, vector), basis)
    return [a - b for a, b in zip(vector, along, strict=True)]


def _stacked(rows: list[Orthonormal]) -> Orthonormal:
    return jax.tree.map(lambda *parts: jnp.stack(parts), *rows)


def orthonormalize(rows: Leaves, nonzero: Array, threshold: float) -> Orthonormal:
    """Gram–Schmidt with pivoting and a second orthogonalisation, on rows of size about 1.

    At most `nonzero` rows are not zero, which bounds the work. A row whose remainder is at most
    `threshold` is dependent.
    """
    chex.assert_equal_shape_prefix(rows, 1)
    capacity = min(len(rows[0]), sum(leaf[0].size for leaf in rows))

    def take(rows: Leaves, basis: Leaves | None) -> tuple[Leaves, Orthonormal]:
        pivot = jnp.argmax(_row_sums([leaf * leaf for leaf in rows])).astype(jnp.int32)
        vector = [leaf.at[pivot].get(mode="promise_in_bounds") for leaf in rows]
        vector = vector if basis is None else reject(basis, vector)
        size = jnp.sqrt(dot(vector, vector))
        unit = [leaf * jnp.where(size > threshold, 1 / size, 0) for leaf in vector]
        along = coordinates(rows, unit)
        rows = [a - _column(along, a) * b[None] for a, b in zip(rows, unit, strict=True)]
        return rows, Orthonormal(unit, pivot, size)

    if capacity <= _UNROLLED:
        taken: list[Orthonormal] = []
        for _ in range(capacity):
            rows, new = take(rows, _stacked(taken).basis if taken else None)
            taken.append(new)
        return _stacked(taken)

    def step(i: Array, state: tuple[Leaves, Orthonormal]) -> tuple[Leaves, Orthonormal]:
        rows, new = take(state[0], state[1].basis)
        return rows, jax.tree.map(lambda all_, one: all_.at[i].set(one), state[1], new)

    empty = Orthonormal(
        [jnp.zeros_like(leaf[:capacity]) for leaf in rows],
        jnp.zeros(capacity, jnp.int32),
        jnp.zeros(capacity, rows[0].dtype),
    )
    return fori_loop(0, batch_max(jnp.minimum(nonzero, capacity)), step, (rows, empty))[1]
