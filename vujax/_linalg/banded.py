"""Sparse symmetric matrices, ordered into a band, read from a few products, and factorised."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from vujax._jax.control import scan
from vujax._linalg.arrays import add

# On smaller blocks, the time goes to launching kernels. A CPU runs a loop over single rows without
# any launch, so there a band that is narrower needs no blocks.
_SMALLEST_BLOCK = 16


class Factor(NamedTuple):
    """LDLᵀ by rows, or LLᵀ by blocks."""

    inverses: Array  # of the pivots, or of the diagonal blocks of L
    below: Array  # the entries of L under each pivot, or the block to the left of each
    definite: Array


def _factorize_rows(table: Array) -> Factor:
    """`table` holds each row of the matrix from the diagonal on."""

    def eliminate(pending: Array, row: Array) -> tuple[Array, Array]:
        row -= jnp.pad(pending[0], (0, 1))
        below = row[1:] / row[0]
        pending = jnp.pad(pending[1:, 1:], (0, 1)) + below[:, None] * row[None, 1:]
        return pending, jnp.concatenate([row[:1], below])

    rows = scan(eliminate, jnp.zeros((table.shape[1] - 1,) * 2, table.dtype), table)[1]
    return Factor(1 / rows[:, 0], rows[:, 1:], jnp.all(rows[:, 0] > 0))


def _solve_rows(factor: Factor, rhs: Array) -> Array:
    def forward(pending: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        found = given[1] - pending[0]
        return jnp.pad(pending[1:], (0, 1)) + given[0] * found, found

    def backward(later: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        found = given[1] - add(*(given[0] * later))
        return jnp.concatenate([found[None], later[:-1]]), found

    zero = jnp.zeros_like(factor.below[0])
    halfway = factor.inverses * scan(forward, zero, (factor.below, rhs))[1]
    return scan(backward, zero, (factor.below, halfway), reverse=True)[1]


def _factorize_blocks(table: Array) -> Factor:
    """`table` holds each diagonal block, and the one to its left."""
    identity = jnp.eye(table.shape[-1], dtype=table.dtype)

    def eliminate(inverse: Array, pair: Array) -> tuple[Array, tuple[Array, Array]]:
        below = pair[1] @ inverse.T
        factor = jax.lax.linalg.cholesky(pair[0] - below @ below.T, symmetrize_input=False)
        inverse = jax.lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
        return inverse, (inverse, below)

    last, (inverses, below) = scan(eliminate, identity, table)
    return Factor(inverses, below, last[-1, -1] > 0)


def _solve_blocks(factor: Factor, rhs: Array) -> Array:
    def forward(last: Array, given: tuple[Array, ...]) -> tuple[Array, Array]:
        inverse, below, own = given
        return (found := _times(inverse, own - _times(below, last))), found

    def backward(taken: Array, given: tuple[Array, ...]) -> tuple[Array, Array]:
        inverse, below, own = given
        return _from_left(found := _from_left(own - taken, inverse), below), found

    blocks, width, _ = factor.below.shape
    padded = jnp.pad(rhs, (0, blocks * width - len(rhs))).reshape(blocks, width)
    zero = jnp.zeros_like(padded[0])
    halfway = scan(forward, zero, (*factor[:2], padded))[1]
    return scan(backward, zero, (*factor[:2], halfway), reverse=True)[1].ravel()[: len(rhs)]


def _times(matrix: Array, vector: Array) -> Array:
    """On a CPU, a product this small is faster as a sum than as a call."""
    return jnp.sum(matrix * vector[None], 1)


def _from_left(vector: Array, matrix: Array) -> Array:
    return jnp.sum(vector[:, None] * matrix, 0)


def _spacing(pattern: sparse.csr_array, places: np.ndarray) -> int:
    """The least number that divides no distance between the places of two columns of one row."""
    pairs = (pattern.T @ pattern).tocoo()
    distances = np.setdiff1d(np.abs(places[pairs.row] - places[pairs.col]), 0)
    return next(p for p in range(1, distances.max(initial=0) + 2) if np.all(distances % p))


class Band:
    """How to store the matrices of one symmetric pattern.

    Attributes:
        width: No entry lies further from the diagonal.
        is_narrow: Whether it needs no blocks, as that of a signal.
    """

    def __init__(self, pattern: sparse.csr_array) -> None:
        self.size, entries = pattern.shape[0], pattern.tocoo()
        self._pattern, self.rows, self.columns = pattern, entries.row, entries.col
        natural = np.arange(self.size)
        options = natural, np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
        widths = [int(np.abs(a[self.rows] - a[self.columns]).max()) for a in options]
        self._places = options[int(np.argmin(widths))]
        self._is_natural = self._places is natural
        self.is_narrow = min(widths) < _SMALLEST_BLOCK
        self._by_rows = self.is_narrow and jax.default_backend() == "cpu"
        self.width = max(min(widths), 1 if self._by_rows else _SMALLEST_BLOCK)

    def colours(self) -> np.ndarray:
        """For each column, a number that it shares with no column that has an entry in its rows."""
        options = (a % _spacing(self._pattern, a) for a in (self._places, np.arange(self.size)))
        return min(options, key=np.max)

    def factorize(self, values: Array) -> Factor:
        """`values` are the entries at `rows` and `columns`."""
        width, (rows, columns) = self.width, (self._places[a] for a in (self.rows, self.columns))
        (lower,) = np.nonzero(rows >= columns)
        rows, columns = rows[lower], columns[lower]
        if self._by_rows:
            table = np.full((self.size, width + 1), len(values), np.int32)
            table[columns, rows - columns] = lower
            return _factorize_rows(jnp.pad(values, (0, 1)).at[table].get(mode="promise_in_bounds"))
        padding = np.arange(self.size, self.size + -self.size % width)
        rows, columns = np.append(rows, padding), np.append(columns, padding)
        blocks, side = rows // width, rows // width - columns // width
        places = (((2 * blocks + side) * width + rows % width) * width + columns % width).astype(
            np.int32
        )
        values = jnp.pad(values[lower.astype(np.int32)], (0, len(padding)), constant_values=1)
        flat = jnp.zeros((self.size + len(padding)) * 2 * width, values.dtype)
        flat = flat.at[places].set(values, unique_indices=True, mode="promise_in_bounds")
        return _factorize_blocks(flat.reshape(-1, 2, width, width))

    def solve(self, factor: Factor, rhs: Array) -> Array:
        solve = _solve_rows if self._by_rows else _solve_blocks
        if self._is_natural:
            return solve(factor, rhs)
        found = solve(factor, rhs[np.argsort(self._places).astype(np.int32)])
        return found[self._places.astype(np.int32)]


def compressed(linear: Callable[[Array], Array], colours: np.ndarray, like: Array) -> Array:
    """The sum of a linear map's columns of each colour, as a row."""
    numbers = jnp.arange(colours.max() + 1, dtype=jnp.int32)
    seeds = jnp.asarray(colours, jnp.int32)[None] == numbers[:, None]
    return jax.vmap(linear)(seeds.astype(like.dtype))
