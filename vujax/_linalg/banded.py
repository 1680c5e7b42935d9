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

# On smaller blocks, the time goes to launching kernels.
_SMALLEST_BLOCK = 16


class Factor(NamedTuple):
    """The Cholesky factor of a block tridiagonal matrix."""

    inverses: Array  # of its diagonal blocks
    below: Array  # the block to the left of each

    @property
    def definite(self) -> Array:
        return self.inverses[-1, -1, -1] > 0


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
        width: The order of the blocks in which they are tridiagonal.
    """

    def __init__(self, pattern: sparse.csr_array) -> None:
        self.size, entries = pattern.shape[0], pattern.tocoo()
        self._pattern, self.rows, self.columns = pattern, entries.row, entries.col
        natural = np.arange(self.size)
        options = natural, np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
        widths = [int(np.abs(a[self.rows] - a[self.columns]).max()) for a in options]
        self._places = options[int(np.argmin(widths))]
        self._is_natural, self.width = self._places is natural, max(min(widths), _SMALLEST_BLOCK)
        self.blocks = -(-self.size // self.width)

    def colours(self) -> np.ndarray:
        """For each column, a number that it shares with no column that has an entry in its rows."""
        options = (a % _spacing(self._pattern, a) for a in (self._places, np.arange(self.size)))
        return min(options, key=np.max)

    def factorize(self, values: Array) -> Factor:
        """`values` are the entries at `rows` and `columns`. NaN if they are not definite."""
        width, (rows, columns) = self.width, (self._places[a] for a in (self.rows, self.columns))
        side = rows // width - columns // width
        (lower,) = np.nonzero(side >= 0)
        padding = np.arange(self.size, self.blocks * width)
        flat = ((rows // width * 2 + side) * width + rows % width) * width + columns % width
        ones = (padding // width * 2 * width + padding % width) * width + padding % width
        places = np.concatenate([flat[lower], ones]).astype(np.int32)
        values = jnp.concatenate(
            [values[lower.astype(np.int32)], jnp.ones(len(ones), values.dtype)]
        )
        table = jnp.zeros(self.blocks * 2 * width**2, values.dtype)
        table = table.at[places].set(values, unique_indices=True, mode="promise_in_bounds")
        identity = jnp.eye(width, dtype=values.dtype)

        def eliminate(inverse: Array, pair: Array) -> tuple[Array, Factor]:
            below = pair[1] @ inverse.T
            factor = jax.lax.linalg.cholesky(pair[0] - below @ below.T, symmetrize_input=False)
            inverse = jax.lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
            return inverse, Factor(inverse, below)

        return scan(eliminate, identity, table.reshape(self.blocks, 2, width, width))[1]

    def solve(self, factor: Factor, rhs: Array) -> Array:
        def forward(last: Array, given: tuple[Factor, Array]) -> tuple[Array, Array]:
            (inverse, below), own = given
            return (found := _times(inverse, own - _times(below, last))), found

        def backward(taken: Array, given: tuple[Factor, Array]) -> tuple[Array, Array]:
            (inverse, below), own = given
            return _from_left(found := _from_left(own - taken, inverse), below), found

        rhs = rhs if self._is_natural else rhs[np.argsort(self._places).astype(np.int32)]
        blocks = jnp.pad(rhs, (0, -self.size % self.width)).reshape(self.blocks, self.width)
        zero = jnp.zeros_like(blocks[0])
        halfway = scan(forward, zero, (factor, blocks))[1]
        found = scan(backward, zero, (factor, halfway), reverse=True)[1].ravel()
        return found[: self.size] if self._is_natural else found[self._places.astype(np.int32)]


def compressed(linear: Callable[[Array], Array], colours: np.ndarray, like: Array) -> Array:
    """The sum of a linear map's columns of each colour, as a row."""
    numbers = jnp.arange(colours.max() + 1, dtype=jnp.int32)
    seeds = jnp.asarray(colours, jnp.int32)[None] == numbers[:, None]
    return jax.vmap(linear)(seeds.astype(like.dtype))
