"""Sums of Euclidean norms over groups of entries."""

import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vujax._function.local_model import LocalModel, nearest
from vujax._function.outer import SupportFunction
from vujax._function.protocol import Outer
from vujax._jax.pytree import PyTree, static
from vujax._linalg.arrays import count, divide


class SumOfNorms(SupportFunction):
    """Σ ‖y_group‖. A subclass says what the groups are."""

    def sums(self, y: Array) -> Array:
        """The sum over each group."""
        raise NotImplementedError

    def maxima(self, y: Array) -> Array:
        """The maximum over each group."""
        raise NotImplementedError

    def spread(self, values: Array, shape: tuple[int, ...]) -> Array:
        """Give each entry its group's value, or zero if it is in no group."""
        raise NotImplementedError

    def largest_group(self, shape: tuple[int, ...]) -> int:
        raise NotImplementedError

    def norms(self, y: Array) -> Array:
        """Each group's norm, safe from underflow, and with derivative zero at zero."""
        size = jax.lax.stop_gradient(self.maxima(jnp.abs(y)))
        squares = self.sums(divide(y, self.spread(size, y.shape)) ** 2)
        return size * jnp.sqrt(jnp.where(size == 0, 1, squares))

    def value(self, y: Array) -> Array:
        return jnp.sum(self.norms(y))

    def project_dual(self, s: Array) -> Array:
        norms = self.norms(s)
        return s * self.spread(jnp.where(norms <= 1, 1, divide(1, norms)), s.shape)

    def prox(self, y: Array, step: Array | float) -> Array:
        norms = self.norms(y)
        removed = jnp.where((norms <= step) & (step > 0), 1, divide(step, norms))
        return y * (1 - self.spread(removed, y.shape))

    def local_model(self, y: Array, tol: Array) -> "NormModel":
        norms = self.norms(y)
        zero = norms <= self.maxima(tol)
        direction = y * self.spread(jnp.where(zero, 0, divide(1, norms)), y.shape)
        entries = self.spread(zero, y.shape)
        return NormModel(direction, entries, entries, nearest(norms, ~zero), zero, self)


class NormModel(LocalModel):
    """The groups flagged in `zero` vanish, and the norms of the others are smooth."""

    zero: Array
    outer: SumOfNorms

    is_coordinatewise: ClassVar[bool] = True

    def equations(self, y: Array) -> Array:
        return y

    def project(self, s: Array) -> Array:
        return jnp.where(self.enforced, self.outer.project_dual(s), self.subgradient)

    def lagrangian(self, s: Array, y: Array) -> Array:
        linear = jnp.sum(jnp.where(self.enforced, s * y, 0))
        return linear + self.outer.value(jnp.where(self.enforced, 0, y))

    def project_v(self, w: Array) -> Array:
        return jnp.where(self.enforced, w, 0)

    def moved(self, y: Array) -> Self:
        inverses = jnp.where(self.zero, 0, divide(1, self.outer.norms(y)))
        return self.replace(subgradient=y * self.outer.spread(inverses, y.shape))

    def multiplicity(self) -> Array:
        return count(self.zero)

    def capacity(self, max_active: int) -> int:
        return max_active * self.outer.largest_group(self.enforced.shape)


class L2Norm(SumOfNorms):
    """The Euclidean norm. With `axis`, the norms along it, summed: the group lasso.

    Examples:
        >>> y = jnp.array([[3.0, 4.0], [0.0, 12.0]])
        >>> print(vu.L2Norm()(y).round(9), vu.L2Norm(axis=1)(y))
        13.0 17.0
    """

    axis: int | tuple[int, ...] | None = static(default=None)

    def blocks(self, y: PyTree) -> list[tuple[Outer, list]]:
        return super().blocks(y) if self.axis is None else [(self, [a]) for a in jax.tree.leaves(y)]

    def check_shape(self, shape: tuple[int, ...]) -> None:
        axes = () if self.axis is None else np.atleast_1d(self.axis)
        if any(not -len(shape) <= axis < len(shape) for axis in axes):
            raise ValueError(f"{self!r} got an array of shape {shape}, which has no such axis.")

    def sums(self, y: Array) -> Array:
        return jnp.sum(y, self.axis, keepdims=True)

    def maxima(self, y: Array) -> Array:
        return jnp.max(y, self.axis, keepdims=True, initial=0)

    def spread(self, values: Array, shape: tuple[int, ...]) -> Array:
        return jnp.broadcast_to(values, shape)

    def largest_group(self, shape: tuple[int, ...]) -> int:
        axes = range(len(shape)) if self.axis is None else np.atleast_1d(self.axis)
        return math.prod(shape[axis] for axis in axes)
