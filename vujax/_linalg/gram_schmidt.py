"""Products with orthonormal rows. Rows are lists of leaves with a leading axis."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from vujax._jax.control import scan
from vujax._jax.pytree import Leaves
from vujax._linalg.arrays import FEW, add, norm

# In a batch on a CPU, a sum up to this long is faster as a product with ones than as a reduction.
_SHORT = 64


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


def orthonormalize(rows: Leaves, kept: Array) -> Leaves:
    """Gram–Schmidt on the flagged rows, which are independent, in a form that has derivatives."""

    def turn(basis: Leaves, index: Array) -> tuple[Leaves, None]:
        rest = reject(basis, reject(basis, [leaf[index] for leaf in rows]))
        factor = jnp.where(kept[index], 1 / jnp.where(kept[index], norm(rest), 1), 0)
        return [a.at[index].set(b * factor) for a, b in zip(basis, rest, strict=True)], None

    return scan(turn, jax.tree.map(jnp.zeros_like, rows), jnp.arange(len(kept)))[0]
