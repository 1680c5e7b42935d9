"""The base classes of outer functions, and their multiples."""

from __future__ import annotations

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function.forwarding import forwarding
from vujax._function.function import Function
from vujax._function.local_model import LocalModel, at_least_rounding
from vujax._function.protocol import Outer, Parts
from vujax._jax.pytree import PyTree
from vujax._linalg.arrays import divide, rounding


class OuterFunction(Outer, Function):
    """A convex function h of one array. On its own it acts on x; `compose` puts a Φ inside.

    A subclass is a frozen dataclass and a pytree: annotate its parameters as fields. It supplies
    `value`, `prox` and `local_model`; `check_outer_function` tests them against each other.

    Examples:
        >>> h = vu.L1Norm()
        >>> y = jnp.array([3.0, -0.5])
        >>> print(h.value(y), h.prox(y, 1.0))
        3.5 [2. 0.]
    """

    def weighted(self, weight: Array | float) -> OuterFunction:
        return Weighted(weight, self)

    def parts(self, x: PyTree, *args: Any) -> Parts:
        return Parts(terms=((self, x),))


class SupportFunction(OuterFunction):
    """h(y) = max ⟨s, y⟩ over a compact convex dual set, which gives the prox by projection."""

    def project_dual(self, s: Array) -> Array:
        raise NotImplementedError

    def envelope_gradient(self, y: Array, step: Array | float) -> Array:
        return self.project_dual(y / step)

    def prox(self, y: Array, step: Array | float) -> Array:
        scaled = divide(y, jnp.asarray(step, y.dtype))
        dual = self.project_dual(scaled)
        inside = jnp.all(dual == scaled) & jnp.all(step > 0)
        z = y - step * dual
        # Exactly zero inside the dual set. The derivative there is zero only if the set is solid.
        return z - jax.lax.stop_gradient(jnp.where(inside, z, 0))


class Indicator(OuterFunction):
    """Zero on a closed convex set and infinite outside. A subclass supplies `project`.

    In its local model, `subgradient` must have a nonnegative inner product with every normal, as
    the sum of the unit normals of the active inequalities has if they are orthogonal.

    Examples:
        >>> print(vu.InBall(1.0).project(jnp.array([3.0, 4.0])))
        [0.6 0.8]
    """

    is_indicator: ClassVar[bool] = True

    def project(self, y: Array) -> Array:
        """The nearest point of the set."""
        raise NotImplementedError(f"{type(self).__name__} must define project(y).")

    def prox(self, y: Array, step: Array | float) -> Array:
        return self.project(y)

    def contains(self, y: Array, tol: Array) -> Array:
        return jnp.max(jnp.abs(y - self.project(y))) <= at_least_rounding(tol, jnp.abs(y).max())

    def value(self, y: Array) -> Array:
        inside = self.contains(y, rounding(y.dtype) * jnp.abs(y))
        return jnp.where(inside, 0, jnp.inf).astype(y.dtype)


@forwarding(Outer, "outer")
class Weighted(OuterFunction):
    """weight · h. Zero removes the kinks of a finite h, and leaves a constraint in force.

    It defines only the hooks that depend on the weight. All others are those of h.
    """

    weight: Array | float
    outer: Outer

    def value(self, y: Array) -> Array:
        return self.outer.value(y) * (1 if self.is_indicator else self.weight)

    def prox(self, y: Array, step: Array | float) -> Array:
        return self.outer.prox(y, step * self.weight)

    def envelope_gradient(self, y: Array, step: Array | float) -> Array:
        if self.is_indicator:
            return self.outer.envelope_gradient(y, step)
        safe = jnp.where(self.weight > 0, self.weight, 1)
        return self.weight * self.outer.envelope_gradient(y, step * safe)

    def local_model(self, y: Array, tol: Array) -> LocalModel:
        model = self.outer.local_model(y, tol)
        if self.is_indicator:
            return model
        weight = jnp.asarray(self.weight)
        on = weight > 0
        margin = jnp.where(on, model.margin, jnp.inf)
        flags = model.enforced & on, model.active & on
        return WeightedModel(weight * model.subgradient, *flags, margin, weight, model)

    def is_valid(self) -> Array | bool:
        return (self.weight >= 0) & self.outer.is_valid()

    def blocks(self, y: PyTree) -> list[tuple[Outer, list]]:
        return [(Weighted(self.weight, h), leaves) for h, leaves in self.outer.blocks(y)]


@forwarding(LocalModel, "model")
class WeightedModel(LocalModel):
    """The model of weight · h. It defines only the members that depend on the weight."""

    weight: Array
    model: LocalModel

    def project(self, s: Array) -> Array:
        return self.weight * self.model.project(divide(s, self.weight))

    def lagrangian(self, s: Array, y: Array) -> Array:
        return self.weight * self.model.lagrangian(divide(s, self.weight), y)

    def project_v(self, w: Array) -> Array:
        return jnp.where(self.weight > 0, self.model.project_v(w), 0)

    def moved(self, y: Array) -> Self:
        model = self.model.moved(y)
        return self.replace(subgradient=self.weight * model.subgradient, model=model)

    def multiplicity(self) -> Array:
        return jnp.where(self.weight > 0, self.model.multiplicity(), 0)
