"""What the rest of the library may ask of an outer function."""

from __future__ import annotations

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function import Function, Parts
from vujax._linalg.arrays import count, divide, require_dense, rounding
from vujax._pytree import Module, PyTree


class LocalModel(Module):
    """An outer function h near one point y, in shapes that do not depend on the point.

    A subclass supplies `equations` and `project`, and `lagrangian` unless h is ⟨s, ·⟩ on its
    active manifold. The other members have defaults, which may be overridden for speed.

    Attributes:
        subgradient: A point in the relative interior of ∂h(y).
        enforced: Which entries of `equations` define the active manifold. Their gradients must be
            independent and span V.
        active: Which pieces, entries or eigenvalues are tied or zero, for reports.
        margin: The distance to the nearest tie or zero that is not active, for reports.

    Examples:
        >>> model = vu.Max().local_model(jnp.array([2.0, 2.0, 0.5]), jnp.zeros(3))
        >>> print(model.subgradient, model.active, model.margin)
        [0.5 0.5 0. ] [ True  True False] 1.5
    """

    subgradient: Array
    enforced: Array
    active: Array
    margin: Array

    @property
    def is_coordinatewise(self) -> bool:
        """Whether `equations` is y minus a constant, so that `enforced` is a mask for V."""
        return False

    def equations(self, y: Array) -> Array:
        """Smooth functions whose enforced entries vanish on the manifold, to second order."""
        raise NotImplementedError(f"{type(self).__name__} must define equations(y).")

    def project(self, s: Array) -> Array:
        """The point of ∂h nearest to s. It must stay accurate for huge s."""
        raise NotImplementedError(f"{type(self).__name__} must define project(s).")

    def lagrangian(self, s: Array, y: Array) -> Array:
        """A smooth function of y that equals h on the manifold and has gradient s at the point.

        s is any element of the affine hull of ∂h. The match must hold to second order.
        """
        return jnp.sum(jnp.where(jnp.isneginf(y), 0, s * y))

    def project_v(self, w: Array) -> Array:
        """The orthogonal projection of w on V. The default holds for linear equations."""
        require_dense((self.enforced.size, w.size), "The normals", "Override project_v.")
        rows = jax.jacobian(lambda y: jnp.where(self.enforced, self.equations(y), 0))(self.point)
        rows = rows.reshape(-1, w.size)
        return (jnp.linalg.pinv(rows) @ (rows @ w.ravel())).reshape(w.shape)

    @property
    def point(self) -> Array:
        """Where to differentiate `equations`. Any point serves if they are linear."""
        return jnp.zeros_like(self.subgradient)

    def moved(self, y: Array) -> Self:
        """The model with the same active set at a nearby y, for models that drift."""
        return self

    def multiplicity(self) -> Array:
        """The number that `max_active` bounds."""
        return count(self.enforced)

    def capacity(self, max_active: int) -> int:
        """The most enforced equations when `multiplicity` is at most `max_active`."""
        return max_active

    def conditioning(self) -> Array | None:
        """By what factor rounding in y is magnified in the normals, if they mix all entries."""
        return None

    def subtracted(self, normal: Array) -> Array | None:
        """The piece that this normal subtracts, if entries outside its tie may dwarf it."""
        return None


class OuterFunction(Function):
    """A convex function h of one array. On its own it acts on x; `compose` puts a Φ inside.

    A subclass is a frozen dataclass and a pytree: annotate its parameters as fields. It supplies
    `value`, `prox` and `local_model`; `check_outer_function` tests them against each other.

    Examples:
        >>> h = vu.L1Norm()
        >>> y = jnp.array([3.0, -0.5])
        >>> print(h.value(y), h.prox(y, 1.0))
        3.5 [2. 0.]
    """

    @property
    def is_indicator(self) -> bool:
        return False

    @property
    def is_entrywise(self) -> bool:
        """Whether h is a sum of functions of one entry. Then `prox` takes one step an entry."""
        return False

    def value(self, y: Array) -> Array:
        """h(y)."""
        raise NotImplementedError(f"{type(self).__name__} must define value(y).")

    def prox(self, y: Array, step: Array | float) -> Array:
        """The z that minimises h(z) + ‖z − y‖² / (2 step), with a derivative that holds at ties."""
        raise NotImplementedError(f"{type(self).__name__} must define prox(y, step).")

    def local_model(self, y: Array, tol: Array) -> LocalModel:
        """The model at y. `tol`, shaped like y, is how far from a kink an entry counts as on it."""
        raise NotImplementedError(f"{type(self).__name__} must define local_model(y, tol).")

    def envelope_gradient(self, y: Array, step: Array | float) -> Array:
        """(y − prox(y)) / step, a subgradient at the prox. An override avoids cancellation."""
        return (y - self.prox(y, step)) / step

    def check_shape(self, shape: tuple[int, ...]) -> None:
        """Raise an error if h cannot take an array of this shape."""

    def is_valid(self) -> Array | bool:
        """Whether the parameters, which may be traced, are in range."""
        return True

    def contains(self, y: Array, tol: Array) -> Array | bool:
        """Whether h is finite within `tol` of y."""
        return True

    def blocks(self, y: PyTree) -> list[tuple[OuterFunction, list]]:
        """Split h on a pytree into summands, each a function and the leaves that it runs over."""
        leaves = jax.tree.leaves(y)
        return [(self, [leaf]) for leaf in leaves] if self.is_entrywise else [(self, leaves)]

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


def at_least_rounding(tol: Array, size: Array) -> Array:
    """One tolerance for a quantity that is computed from all entries and has about this size."""
    return jnp.maximum(jnp.max(tol), rounding(size.dtype) * size)


def nearest(distances: Array, among: Array) -> Array:
    """The least of the distances that `among` flags, or infinity."""
    return jnp.min(jnp.where(among, distances, jnp.inf), initial=jnp.inf)


class Weighted(OuterFunction):
    """weight · h. Zero removes the kinks of a finite h, and leaves a constraint in force."""

    weight: Array | float
    outer: OuterFunction

    @property
    def is_indicator(self) -> bool:
        return self.outer.is_indicator

    @property
    def is_entrywise(self) -> bool:
        return self.outer.is_entrywise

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

    def check_shape(self, shape: tuple[int, ...]) -> None:
        self.outer.check_shape(shape)

    def is_valid(self) -> Array | bool:
        return (self.weight >= 0) & self.outer.is_valid()

    def contains(self, y: Array, tol: Array) -> Array | bool:
        return self.outer.contains(y, tol)

    def blocks(self, y: PyTree) -> list[tuple[OuterFunction, list]]:
        return [(Weighted(self.weight, h), leaves) for h, leaves in self.outer.blocks(y)]


class WeightedModel(LocalModel):
    weight: Array
    model: LocalModel

    @property
    def is_coordinatewise(self) -> bool:
        return self.model.is_coordinatewise

    @property
    def point(self) -> Array:
        return self.model.point

    def equations(self, y: Array) -> Array:
        return self.model.equations(y)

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

    def capacity(self, max_active: int) -> int:
        return self.model.capacity(max_active)

    def conditioning(self) -> Array | None:
        return self.model.conditioning()

    def subtracted(self, normal: Array) -> Array | None:
        return self.model.subtracted(normal)
