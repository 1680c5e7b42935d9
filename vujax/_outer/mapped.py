"""One outer function on each member of a stack, summed: one block, whatever the stack's size."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function.local_model import LocalModel, largest_of_each
from vujax._function.outer import OuterFunction
from vujax._function.protocol import Outer
from vujax._jax.pytree import static


def _over(stack_axes: int, function: Callable) -> Callable:
    for _ in range(stack_axes):
        function = jax.vmap(function)
    return function


class MappedModel(LocalModel):
    """The product of the members' models, which are the leading axes of `members`."""

    members: LocalModel

    @classmethod
    def of(cls, members: LocalModel) -> Self:
        margin = jnp.min(members.margin)
        return cls(members.subgradient, members.enforced, members.active, margin, members)

    @property
    def _stack_axes(self) -> int:
        return self.members.margin.ndim

    def _each(self, method: str, *arrays: Array) -> Any:
        call = _over(self._stack_axes, lambda model, *own: getattr(model, method)(*own))
        return call(self.members, *arrays)

    @property
    def point(self) -> Array:
        return _over(self._stack_axes, lambda model: model.point)(self.members)

    def equations(self, y: Array) -> Array:
        return self._each("equations", y)

    def project(self, s: Array) -> Array:
        return self._each("project", s)

    def lagrangian(self, s: Array, y: Array) -> Array:
        return jnp.sum(self._each("lagrangian", s, y))

    def project_v(self, w: Array) -> Array:
        return self._each("project_v", w)

    def moved(self, y: Array) -> Self:
        return self.of(self._each("moved", y))

    def multiplicity(self) -> Array:
        return jnp.max(self._each("multiplicity"))

    def capacity(self, max_active: int) -> int:
        first = jax.tree.map(lambda a: a[(0,) * self._stack_axes], self.members)
        return self.members.margin.size * first.capacity(max_active)

    def conditioning(self) -> Array | None:
        return self._each("conditioning")

    def subtracted(self, normal: Array) -> Array | None:
        pieces = self._each("subtracted", normal)
        return None if pieces is None else jnp.where(largest_of_each(self, normal) > 0, pieces, 0)


class Mapped(OuterFunction):
    """Σ weightsᵢ · outer(y[i]), where i runs over all but the last `member_axes` axes of y.

    A prox step is a scalar, or an array that broadcasts to y and is constant on each member.
    """

    outer: Outer
    member_axes: int = static()
    weights: Any = None

    @property
    def is_indicator(self) -> bool:
        return self.outer.is_indicator

    def each(self, function: Callable, y: Array, *others: Array | float) -> Any:
        """Stack function(h, y[i], *others[i]), with h the member's own multiple of `outer`."""

        def one(weight: Array | None, *own: Array) -> Any:
            return function(self.outer if weight is None else self.outer.weighted(weight), *own)

        y = jnp.asarray(y)
        spread = (jnp.broadcast_to(jnp.asarray(a, y.dtype), y.shape) for a in others)
        return _over(y.ndim - self.member_axes, one)(self.weights, y, *spread)

    def value(self, y: Array) -> Array:
        return jnp.sum(self.each(lambda h, y: h.value(y), y))

    def prox(self, y: Array, step: Array | float) -> Array:
        return self.each(lambda h, y, steps: h.prox(y, steps.ravel()[0]), y, step)

    def envelope_gradient(self, y: Array, step: Array | float) -> Array:
        return self.each(lambda h, y, steps: h.envelope_gradient(y, steps.ravel()[0]), y, step)

    def project(self, y: Array) -> Array:
        return self.each(lambda h, y: h.project(y), y)

    def project_dual(self, s: Array) -> Array:
        return self.each(lambda h, s: h.project_dual(s), s)

    def contains(self, y: Array, tol: Array) -> Array:
        return jnp.all(self.each(lambda h, y, tol: h.contains(y, tol), y, tol))

    def local_model(self, y: Array, tol: Array) -> MappedModel:
        return MappedModel.of(self.each(lambda h, y, tol: h.local_model(y, tol), y, tol))

    def check_shape(self, shape: tuple[int, ...]) -> None:
        self.outer.check_shape(shape[-self.member_axes :])

    def is_valid(self) -> Array | bool:
        return self.outer.is_valid() & (self.weights is None or jnp.all(self.weights >= 0))
