"""Rank-revealing orthonormalisation. Rows are lists of leaves with a leading axis."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vujax._linalg.arrays import Leaves, batch_max


class Orthonormal(NamedTuple):
    basis: Leaves  # orthonormal rows, then zero rows
    pivots: Array  # the input row that each basis row came from
    sizes: Array  # what was left of that row; at most the threshold where the basis row is zero


def _column(values: Array, rows: Array) -> Array:
    return values.reshape(-1, *[1] * (rows.ndim - 1))


def _row_sums(rows: Leaves) -> Array:
    first, *rest = (jnp.sum(leaf, tuple(range(1, leaf.ndim))) for leaf in rows)
    return sum(rest, first)


def coordinates(rows: Leaves, vector: Leaves) -> Array:
    """The inner product of each row with `vector`."""
    return _row_sums([a * b[None] for a, b in zip(rows, vector, strict=True)])


def combine(weights: Array, rows: Leaves) -> Leaves:
    """The sum of the rows, each times its weight."""
    return [jnp.sum(_column(weights, leaf) * leaf, 0) for leaf in rows]


def reject(basis: Leaves, vector: Leaves) -> Leaves:
    """The part of `vector` that is orthogonal to the orthonormal rows `basis`."""
    along = combine(coordinates(basis, vector), basis)
    return [a - b for a, b in zip(vector, along, strict=True)]


def orthonormalize(rows: Leaves, nonzero: Array, threshold: float) -> Orthonormal:
    """Gram–Schmidt with pivoting and a second orthogonalisation, on rows of size about 1.

    At most `nonzero` rows are not zero, which bounds the work. A row whose remainder is at most
    `threshold` is dependent.
    """
    capacity = min(len(rows[0]), sum(leaf[0].size for leaf in rows))

    def step(i: Array, state: tuple[Leaves, Orthonormal]) -> tuple[Leaves, Orthonormal]:
        rows, found = state
        squares = _row_sums([leaf * leaf for leaf in rows])
        pivot = jnp.argmax(squares).astype(jnp.int32)
        vector = reject(found.basis, [leaf[pivot] for leaf in rows])
        size = jnp.sqrt(sum(jnp.sum(leaf * leaf) for leaf in vector))
        unit = [leaf * jnp.where(size > threshold, 1 / size, 0) for leaf in vector]
        along = coordinates(rows, unit)
        rows = [a - _column(along, a) * b[None] for a, b in zip(rows, unit, strict=True)]
        new = Orthonormal(unit, pivot, size)
        return rows, jax.tree.map(lambda all_, one: all_.at[i].set(one), found, new)

    empty = Orthonormal(
        [jnp.zeros_like(leaf[:capacity]) for leaf in rows],
        jnp.zeros(capacity, jnp.int32),
        jnp.zeros(capacity, rows[0].dtype),
    )
    return jax.lax.fori_loop(0, batch_max(jnp.minimum(nonzero, capacity)), step, (rows, empty))[1]
