"""Sums of one-dimensional kinks at zero, and bounds on single entries."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vujax._function import parameter
from vujax._linalg.arrays import every
from vujax._outer.protocol import Indicator, LocalModel, OuterFunction, nearest
from vujax._pytree import PyTree


def clip(y: Array, low: Array | float, high: Array | float) -> Array:
    """`jnp.clip` with a derivative of 0 or 1 in y, never the ½ that a tie would give."""
    return jnp.where(y <= low, low, jnp.where(y >= high, high, y))


class IntervalModel(LocalModel):
    """Each entry's subgradient ranges over [low, high], and is kinked where y = `corner`."""

    low: Array
    high: Array
    corner: Array

    is_coordinatewise: ClassVar[bool] = True

    def equations(self, y: Array) -> Array:
        return y - self.corner

    def project(self, s: Array) -> Array:
        return clip(s, self.low, self.high)

    def lagrangian(self, s: Array, y: Array) -> Array:
        return super().lagrangian(s, y - self.corner)

    def project_v(self, w: Array) -> Array:
        return jnp.where(self.enforced, w, 0)


class _Entrywise(OuterFunction):
    """Each parameter is a scalar, an array that broadcasts to y, or a pytree like y of those."""

    is_entrywise: ClassVar[bool] = True

    def _set(self, name: str, value: PyTree, low: float = -np.inf, high: float = np.inf) -> None:
        def is_numbers(node: Any) -> bool:
            return isinstance(node, list) and all(np.isscalar(item) for item in node)

        checked = jax.tree.map(lambda a: parameter(a, name, low, high), value, is_leaf=is_numbers)
        vars(self)[name] = checked

    def blocks(self, y: PyTree) -> list[tuple[OuterFunction, list]]:
        treedef: Any
        leaves, treedef = jax.tree.flatten(y)

        def spread(name: str, value: PyTree) -> list:
            if treedef == jax.tree.structure(value):
                return jax.tree.leaves(value)
            if jax.tree_util.all_leaves([value]):
                by_leaf = np.shape(value) == (len(leaves),) and (
                    isinstance(y, list) or not any(map(np.ndim, leaves))
                )
                if (
                    by_leaf
                    and len(leaves) > 1
                    and all(np.shape(a)[-1:] == value.shape for a in leaves)
                ):
                    raise ValueError(
                        f"The {name} could be one for each array of the list, or one for each "
                        "entry of the arrays. Say which with vu.separable."
                    )
                return list(value) if by_leaf else [value] * len(leaves)
            if len(leaves) == 1 and isinstance(value, list | tuple):
                return [jnp.asarray(value)]
            raise ValueError(f"The {name} must be one array, or have the structure {treedef}.")

        columns = {name: spread(name, value) for name, value in vars(self).items()}
        return [
            (self.replace(**{name: column[i] for name, column in columns.items()}), [leaf])
            for i, leaf in enumerate(leaves)
        ]

    def check_shape(self, shape: tuple[int, ...]) -> None:
        for name, value in vars(self).items():
            sizes = zip(np.shape(value)[::-1], shape[::-1], strict=False)
            if np.ndim(value) > len(shape) or any(a not in (1, b) for a, b in sizes):
                raise ValueError(
                    f"The {name} of {type(self).__name__}, of shape {np.shape(value)}, must "
                    f"broadcast to the shape of its input, {shape}."
                )


def _like(y: Array, *values: Any) -> list[Array]:
    return [jnp.broadcast_to(jnp.asarray(value).astype(y.dtype), y.shape) for value in values]


class TwoSlopes(_Entrywise):
    """Σ max(low · yᵢ, high · yᵢ), the support function of the box [low, high]."""

    def slopes(self) -> tuple[Any, Any]:
        raise NotImplementedError

    def is_valid(self) -> Array:
        with jax.numpy_rank_promotion("allow"):
            low, high = self.slopes()
            return jnp.all(low <= high)

    def value(self, y: Array) -> Array:
        low, high = _like(y, *self.slopes())
        return jnp.sum(jnp.where(y < 0, low, high) * jnp.where((y < 0) & (low == 0), 0, y))

    def prox(self, y: Array, step: Array | float) -> Array:
        low, high = _like(y, *self.slopes())
        return y - clip(y, step * low, step * high)

    def envelope_gradient(self, y: Array, step: Array | float) -> Array:
        return clip(y / step, *_like(y, *self.slopes()))

    def local_model(self, y: Array, tol: Array) -> IntervalModel:
        low, high = _like(y, *self.slopes())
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


class _Bounded(_Entrywise, Indicator):
    def bounds(self) -> tuple[Any, Any]:
        raise NotImplementedError

    def is_valid(self) -> Array:
        with jax.numpy_rank_promotion("allow"):
            lower, upper = self.bounds()
            return jnp.all(lower <= upper)

    def project(self, y: Array) -> Array:
        return clip(y, *_like(y, *self.bounds()))

    def contains(self, y: Array, tol: Array) -> Array:
        return jnp.all(jnp.abs(y - self.project(y)) <= tol)

    def local_model(self, y: Array, tol: Array) -> IntervalModel:
        lower, upper = _like(y, *self.bounds())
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
