"""Sums of one-dimensional kinks at zero."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function.local_model import nearest
from vujax._jax.pytree import PyTree
from vujax._linalg.arrays import every
from vujax._outer.entrywise import EntrywiseFunction, IntervalModel, clip, like


class TwoSlopes(EntrywiseFunction):
    """Σ max(low · yᵢ, high · yᵢ), the support function of the box [low, high]."""

    def slopes(self) -> tuple[Any, Any]:
        raise NotImplementedError

    def is_valid(self) -> Array:
        with jax.numpy_rank_promotion("allow"):
            low, high = self.slopes()
            return jnp.all(low <= high)

    def value(self, y: Array) -> Array:
        low, high = like(y, *self.slopes())
        return jnp.sum(jnp.where(y < 0, low, high) * jnp.where((y < 0) & (low == 0), 0, y))

    def prox(self, y: Array, step: Array | float) -> Array:
        low, high = like(y, *self.slopes())
        return y - clip(y, step * low, step * high)

    def envelope_gradient(self, y: Array, step: Array | float) -> Array:
        return clip(y / step, *like(y, *self.slopes()))

    def local_model(self, y: Array, tol: Array) -> IntervalModel:
        low, high = like(y, *self.slopes())
        kinked = low < high
        zero = (jnp.abs(y) <= tol) & kinked
        slope = jnp.where(y < 0, low, high)
        low, high = jnp.where(zero, low, slope), jnp.where(zero, high, slope)
        margin = nearest(jnp.abs(y), kinked & ~zero)
        return IntervalModel((low + high) / 2, zero, zero, margin, low, high, jnp.zeros_like(y))


class L1Norm(TwoSlopes):
    """Σ weightsᵢ |yᵢ|. The weights broadcast to y, or are a pytree like y.

    Examples:
        >>> float(vu.L1Norm(jnp.array([1.0, 10.0]))(jnp.array([-2.0, 0.5])))
        7.0
    """

    weights: PyTree = 1.0

    def __post_init__(self) -> None:
        self._set("weights", self.weights, low=0)

    def slopes(self) -> tuple[Any, Any]:
        return -self.weights, self.weights


class Hinge(TwoSlopes):
    """Σ max(yᵢ, 0).

    Examples:
        >>> float(vu.Hinge()(jnp.array([-2.0, 0.5])))
        0.5
    """

    def slopes(self) -> tuple[Any, Any]:
        return 0.0, 1.0


class Pinball(TwoSlopes):
    """Σ max(q yᵢ, (q − 1) yᵢ), the loss of quantile regression for y = target − prediction.

    Examples:
        >>> float(vu.Pinball(0.75)(jnp.array([-2.0, 4.0])))
        3.5
    """

    quantile: PyTree

    def __post_init__(self) -> None:
        self._set("quantile", self.quantile, low=0, high=1)

    def slopes(self) -> tuple[Any, Any]:
        return self.quantile - 1, self.quantile

    def is_valid(self) -> Array:
        return every([self.quantile >= 0, self.quantile <= 1])
