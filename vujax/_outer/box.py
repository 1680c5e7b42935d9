"""Bounds on single entries."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vujax._function.local_model import nearest
from vujax._function.outer import Indicator
from vujax._jax.pytree import PyTree
from vujax._outer.entrywise import EntrywiseFunction, IntervalModel, clip, like


class _Bounded(EntrywiseFunction, Indicator):
    def bounds(self) -> tuple[Any, Any]:
        raise NotImplementedError

    def is_valid(self) -> Array:
        with jax.numpy_rank_promotion("allow"):
            lower, upper = self.bounds()
            return jnp.all(lower <= upper)

    def project(self, y: Array) -> Array:
        return clip(y, *like(y, *self.bounds()))

    def contains(self, y: Array, tol: Array) -> Array:
        return jnp.all(jnp.abs(y - self.project(y)) <= tol)

    def local_model(self, y: Array, tol: Array) -> IntervalModel:
        lower, upper = like(y, *self.bounds())
        pinned = lower == upper
        at_lower, at_upper = pinned | (y - lower <= tol), pinned | (upper - y <= tol)
        active = at_lower | at_upper
        zero = jnp.zeros_like(y)
        return IntervalModel(
            subgradient=at_upper.astype(y.dtype) - at_lower.astype(y.dtype),
            enforced=active,
            active=active,
            margin=nearest(jnp.minimum(y - lower, upper - y), ~active),
            low=jnp.where(at_lower, -jnp.inf, zero),
            high=jnp.where(at_upper, jnp.inf, zero),
            corner=jnp.where(at_lower, lower, jnp.where(at_upper, upper, zero)),
        )


class InBox(_Bounded):
    """The constraint lower ≤ y ≤ upper. Bounds may be infinite, arrays, or pytrees like y.

    Examples:
        >>> nonnegative = vu.InBox(0.0, jnp.inf)
        >>> print(nonnegative(jnp.array([0.0, 2.0])), nonnegative(jnp.array([-1.0, 2.0])))
        0.0 inf
    """

    lower: PyTree = -np.inf
    upper: PyTree = np.inf

    def __post_init__(self) -> None:
        self._set("lower", -np.inf if self.lower is None else self.lower)
        self._set("upper", np.inf if self.upper is None else self.upper)
        known = all(isinstance(bound, float | np.ndarray) for bound in self.bounds())
        if known and np.any(self.lower > self.upper):
            raise ValueError("The box is empty: lower must be at most upper in every entry.")

    def bounds(self) -> tuple[Any, Any]:
        return self.lower, self.upper


class EqualsZero(_Bounded):
    """The constraint y = 0.

    Examples:
        >>> circle = vu.compose(vu.EqualsZero(), lambda x: x @ x - 1)
        >>> int(vu.decompose(circle, jnp.array([0.6, 0.8])).dim_u)
        1
    """

    def bounds(self) -> tuple[Any, Any]:
        return 0.0, 0.0
