"""A nested kink: the values u = h(y) of a stack of members, which f goes on to use."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from vujax._function.local_model import LocalModel, farthest
from vujax._function.protocol import Outer
from vujax._function.taps import Tap
from vujax._jax.pytree import Module, static
from vujax._jax.varying import vary_like
from vujax._outer.mapped import Mapped
from vujax._outer.slopes import L1Norm


def carrying(value: Array, smooth: Array) -> Array:
    """`value`, with the derivatives of `smooth`. A `custom_jvp` would lose them inside a scan."""
    return stop_gradient(value) + (smooth - stop_gradient(smooth)).astype(value.dtype)


def where_finite(y: Array) -> Array:
    return jnp.where(jnp.isfinite(y), y, 0)


def _zero_with_slope(slope: Callable, shape: tuple[int, ...], y: Array, *others: Any) -> Array:
    """Zeros, whose tangent is slope(tangent of y, *others), be that linear or not."""

    @jax.custom_jvp
    def zero(y: Array, *others: Any) -> Array:
        return vary_like(jnp.zeros(shape, y.dtype), (y, others))

    zero.defjvp(lambda primals, tangents: (zero(*primals), slope(tangents[0], *primals[1:])))
    return zero(y, *stop_gradient(others))


class Kink(Module):
    """
    Attributes:
        outer: h, which acts on the last `member_axes` axes of y.
        size: Of the numbers that were rounded in y.
        slopes: The subgradient that the derivative of `value` takes.
        excess: What the tap adds to `value`, if anything.
        rising: Whether the weight is known never to be negative, nor merely close to zero.
    """

    outer: Outer
    member_axes: int = static()
    y: Array
    size: Array
    tol: Array
    slopes: Array
    excess: Array | None
    value: Array
    rising: bool = static(default=False)

    has_branches: ClassVar[bool] = False

    @classmethod
    def of(
        cls, outer: Outer, member_axes: int, y: Array, size: Array, band: float, tap: Tap
    ) -> Self:
        """By default, y is on the kink within `band` times `size`."""
        size = stop_gradient(jnp.broadcast_to(jnp.where(size < jnp.inf, size, 0), y.shape))
        tol = band * size if tap.tol is None else jnp.broadcast_to(tap.tol, y.shape)
        tol = stop_gradient(tol.astype(y.dtype))
        kink = cls(outer, member_axes, y, size, tol, y, None, y)
        value, slopes, smooth = kink._linearized(tap.slopes)
        excess = None if tap.bump is None else tap.bump.astype(y.dtype)
        if tap.one_sided:

            def beyond(move: Array, model: LocalModel, slopes: Array) -> Array:
                return kink.by_member((farthest(model, move) - slopes) * move).sum(-1)

            bent = _zero_with_slope(beyond, value.shape, y, kink.model(), slopes)
            excess = bent if excess is None else excess + bent
        value = carrying(value, smooth)
        value = value if excess is None else value + excess
        return kink.replace(slopes=slopes, excess=excess, value=value)

    def _linearized(self, slopes: Array | None) -> tuple[Array, Array, Array]:
        """The values, the slopes, and a smooth function with those that is h on its manifold."""

        def one(h: Outer, y: Array, tol: Array, *given: Array) -> tuple[Array, Array, Array]:
            model = h.local_model(stop_gradient(y), tol)
            smooth = model.lagrangian(model.subgradient, y)
            for own in given:
                smooth += jnp.sum((own - stop_gradient(model.subgradient)) * where_finite(y))
            return h.value(stop_gradient(y)), (*given, model.subgradient)[0], smooth

        given = () if slopes is None else (slopes,)
        return Mapped(self.outer, self.member_axes).each(one, self.y, self.tol, *given)

    @property
    def members(self) -> tuple[int, ...]:
        return self.y.shape[: self.y.ndim - self.member_axes]

    def summed(self, weights: Array | None = None) -> Outer:
        """Σ weights · h over the members."""
        if self.outer.is_entrywise:  # its own weights are ones, which a scan has stacked
            return self.outer.replace(weights=1.0 if weights is None else weights)
        if self.members:
            return Mapped(self.outer, self.member_axes, weights)
        return self.outer if weights is None else self.outer.weighted(weights)

    def model(self) -> LocalModel:
        return self.summed().local_model(stop_gradient(self.y), self.tol)

    def by_member(self, array: Array) -> Array:
        """Each member's entries on one last axis."""
        return array.reshape(*self.members, -1)

    def spread(self, values: Array) -> Array:
        """Give each entry of y its member's value."""
        return jnp.broadcast_to(
            values.reshape(self.members + (1,) * self.member_axes), self.y.shape
        )

    def active(self) -> Array:
        """Which members are on their kinks."""
        return self.by_member(self.model().enforced).any(-1)

    def one_branch(self, slopes: Array) -> Array:
        """The slopes of a smooth branch of h, near these, if it has branches."""
        return slopes


class Magnitudes(Kink):
    """|y|, entry by entry. On the kink it takes one branch, so that |y|² has its curvature."""

    has_branches: ClassVar[bool] = True

    @classmethod
    def at(cls, y: Array, size: Array, band: float, tap: Tap) -> Self:
        return cls.of(L1Norm(), 0, y, size, band, tap)

    def _linearized(self, slopes: Array | None) -> tuple[Array, Array, Array]:
        fixed = stop_gradient(self.y)
        slopes = self.one_branch(fixed + self.tol) if slopes is None else slopes.astype(fixed.dtype)
        return jnp.abs(fixed), slopes, slopes * where_finite(self.y)

    def one_branch(self, slopes: Array) -> Array:
        return jnp.where(slopes < 0, -1, 1).astype(slopes.dtype)
