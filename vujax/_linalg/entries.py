"""A sparse matrix by its entries, whose places are known while tracing."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vujax._linalg.arrays import add

# Sums up to this length are padded to one length. Each longer one is made on its own.
_PADDED = 256


def _sums(terms: Array, targets: np.ndarray, size: int) -> Array:
    """Like `segment_sum`, but by gathering, which a CPU compiles and runs much faster."""
    order, counts = np.argsort(targets, kind="stable"), np.bincount(targets, minlength=size)
    starts, (long,) = np.cumsum(counts) - counts, np.nonzero(counts > _PADDED)
    short = np.where(counts > _PADDED, 0, counts)
    turns = np.arange(max(short.max(initial=0), 1))[:, None]
    places = np.append(order, len(order))[np.where(turns < short, starts + turns, len(order))]
    padded = jnp.append(terms, jnp.zeros(1, terms.dtype))
    sums = padded.at[places.astype(np.int32)].get(mode="promise_in_bounds").sum(0)
    whole = (terms[order[starts[k] :][: counts[k]].astype(np.int32)].sum() for k in long)
    return add(
        sums, *(jnp.where(np.arange(size) == k, a, 0) for k, a in zip(long, whole, strict=True))
    )


class Entries(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    values: Array
    shape: tuple[int, int]

    def push(self, d: Array) -> Array:
        return _sums(self.values * d[self.columns], self.rows, self.shape[0])

    def pull(self, s: Array) -> Array:
        return _sums(self.values * s[self.rows], self.columns, self.shape[1])

    def map(self, function: Callable[[Array], Array]) -> "Entries":
        return self._replace(values=function(self.values))
