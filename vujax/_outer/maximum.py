"""The largest entry."""

import math
import operator

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function.local_model import LocalModel, nearest
from vujax._function.outer import OuterFunction, SupportFunction
from vujax._function.protocol import Outer
from vujax._jax.pytree import PyTree, static
from vujax._linalg.arrays import count, divide
from vujax._linalg.simplex import project_simplex


def _along(y: Array, axis: int | None) -> Array:
    """Put the entries that compete on the last axis."""
    return y.ravel() if axis is None else jnp.moveaxis(y, axis, -1)


def _back(y: Array, axis: int | None, shape: tuple[int, ...]) -> Array:
    return y.reshape(shape) if axis is None else jnp.moveaxis(y, -1, axis)


def first_flag(flags: Array, axis: int | None) -> Array:
    """Keep the first true flag along the axis."""
    rows = _along(flags, axis)
    index = jax.lax.broadcasted_iota(jnp.int32, rows.shape, rows.ndim - 1)
    first = jnp.min(jnp.where(rows, index, rows.shape[-1]), -1, keepdims=True)
    return _back(index == first, axis, flags.shape)


def ties_with(y: Array, level: Array, tol: Array, axis: int | None = None) -> Array:
    """The entries that equal `level`, itself an entry, to within the tolerance of either."""
    at_level = jnp.max(jnp.where(y == level, tol, 0), axis, keepdims=True)
    return (y == level) | (jnp.abs(y - level) <= jnp.maximum(tol, at_level))


def require_entries(h: OuterFunction, shape: tuple[int, ...], least: int = 1) -> None:
    if math.prod(shape) < least:
        raise ValueError(f"{h!r} needs at least {least} entries, got the shape {shape}.")


class TieModel(LocalModel):
    """The active entries tie: each equals the first of them, which needs no equation."""

    axis: int | None = static()

    def equations(self, y: Array) -> Array:
        first = self.active & ~self.enforced
        return y - jnp.sum(jnp.where(first, y, 0), self.axis, keepdims=True)

    def project(self, s: Array) -> Array:
        rows = _along(jnp.where(self.active, s, -jnp.inf), self.axis)
        return _back(project_simplex(rows), self.axis, s.shape)

    def project_v(self, w: Array) -> Array:
        total = jnp.sum(jnp.where(self.active, w, 0), self.axis, keepdims=True)
        ties = jnp.sum(self.active, self.axis, dtype=w.dtype, keepdims=True)
        return jnp.where(self.active, w - divide(total, ties), 0)

    def multiplicity(self) -> Array:
        return jnp.max(count(self.active, self.axis))

    def capacity(self, max_active: int) -> int:
        length = self.active.size if self.axis is None else self.active.shape[self.axis]
        return self.active.size // length * (min(max_active, length) - 1)

    def subtracted(self, normal: Array) -> Array | None:
        return None if self.axis is None else jnp.minimum(normal, 0)


class Max(SupportFunction):
    """The largest entry. With `axis`, the maxima along that axis, summed.

    Examples:
        >>> y = jnp.array([[1.0, 5.0], [3.0, 2.0]])
        >>> print(vu.Max()(y), vu.Max(axis=1)(y))
        5.0 8.0
    """

    axis: int | None = static(default=None)

    def blocks(self, y: PyTree) -> list[tuple[Outer, list]]:
        return super().blocks(y) if self.axis is None else [(self, [a]) for a in jax.tree.leaves(y)]

    def check_shape(self, shape: tuple[int, ...]) -> None:
        require_entries(self, shape)
        if self.axis is not None and not -len(shape) <= operator.index(self.axis) < len(shape):
            raise ValueError(f"{self!r} got an array of shape {shape}, which has no such axis.")

    def value(self, y: Array) -> Array:
        return jnp.sum(jnp.max(y, self.axis))

    def project_dual(self, s: Array) -> Array:
        return _back(project_simplex(_along(s, self.axis)), self.axis, s.shape)

    def local_model(self, y: Array, tol: Array) -> TieModel:
        top = jnp.max(y, self.axis, keepdims=True)
        tied = ties_with(y, top, tol, self.axis)
        shares = tied.astype(y.dtype) / jnp.sum(tied, self.axis, dtype=y.dtype, keepdims=True)
        enforced = tied & ~first_flag(tied, self.axis)
        return TieModel(shares, enforced, tied, nearest(top - y, ~tied), self.axis)
