"""The null space of rows that are differences of two entries, or single entries.

It holds the vectors that are constant on each connected component of a graph, and zero on those
with a pinned entry. So its dimension is a count, and exact in any precision, however dependent or
ill-conditioned the rows are.
"""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from vujax._jax.control import while_loop
from vujax._jax.pytree import Leaves, Module
from vujax._linalg.arrays import count, divide, join, largest, rounding, split

# Float32 numbers this many columns exactly, and int32 adds as many digits of this base.
_MOST_COLUMNS, _DIGIT = 2**22, 2**8


def is_graph(pattern: sparse.csr_array) -> bool:
    """Whether no row has more than two entries."""
    return np.diff(pattern.indptr).max(initial=0) <= 2 and pattern.shape[1] <= _MOST_COLUMNS


def _components(size: int, first: Array, second: Array) -> Array:
    """The least entry of each entry's component. Each round at least halves their number."""

    def flattened(parents: Array) -> Array:
        return while_loop(lambda p: jnp.any(p[p] != p), lambda p: p[p], parents)

    def merge(roots: Array) -> Array:
        a, b = roots[first], roots[second]
        return flattened(roots.at[jnp.maximum(a, b)].min(jnp.minimum(a, b)))

    start = jnp.arange(size, dtype=jnp.int32)
    return while_loop(lambda roots: jnp.any(roots[first] != roots[second]), merge, start)


class Connected(Module):
    roots: Array
    sizes: Array  # of the component at each root, or 0 if it is pinned

    @classmethod
    def of(
        cls, pattern: sparse.csr_array, push: Callable[[Array], Array], flags: Array, like: Array
    ) -> tuple[Self, Array]:
        """The null space of the flagged rows of a linear map, and whether they are of this kind."""
        size, starts, ends = len(like), pattern.indptr[:-1], pattern.indptr[1:]
        columns = np.append(pattern.indices, 0).astype(np.int32)
        first, second = columns[starts], columns[np.maximum(ends - 1, starts)]
        ramp = jnp.arange(size, dtype=like.dtype)
        sums, rises = jax.lax.stop_gradient(jax.vmap(push)(jnp.stack([jnp.ones_like(like), ramp])))
        distances = jnp.asarray(np.abs(second - first), like.dtype)
        cancels = jnp.abs(sums) * distances <= rounding(like.dtype) * jnp.abs(rises)
        joins, pins = flags & (rises != 0), flags & (first == second) & (sums != 0)

        roots = _components(size, jnp.asarray(first), jnp.where(joins, second, first))
        zeros = jnp.zeros(size, jnp.int32)
        pinned = zeros.at[roots[first]].max(pins.astype(jnp.int32)) > 0
        found = cls(roots, jnp.where(pinned, 0, zeros.at[roots].add(1)))
        return found, jnp.all(~flags | (cancels & jnp.isfinite(rises)))

    @property
    def dim(self) -> Array:
        """The rank of the rows."""
        return len(self.roots) - count(self.sizes > 0)

    def project_out(self, w: Leaves) -> Leaves:
        """The part of w in the null space."""
        rest, totals = join(w), jnp.zeros(len(self.roots), w[0].dtype)
        # A long sum in floating point loses digits, so the leading ones are added as integers.
        unit = 2 ** jnp.ceil(jnp.log2(jax.lax.stop_gradient(largest(rest))))
        for _ in range(2):
            unit /= _DIGIT
            digits = jnp.round(divide(jax.lax.stop_gradient(rest), unit)).astype(jnp.int32)
            sums = jnp.zeros_like(self.roots).at[self.roots].add(digits)
            rest, totals = (
                rest - unit * digits.astype(unit.dtype),
                totals + unit * sums.astype(unit.dtype),
            )
        totals += jnp.zeros_like(rest).at[self.roots].add(rest)
        means = divide(totals, self.sizes.astype(totals.dtype))
        return split(means[self.roots], [leaf.shape for leaf in w])
