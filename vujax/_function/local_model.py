"""An outer function near one point: its active manifold and its subgradients."""

from __future__ import annotations

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from vujax._jax.control import fori_loop
from vujax._jax.pytree import Module
from vujax._jax.settings import full_precision, precise_methods
from vujax._linalg.arrays import count, divide, epsilon, largest, require_dense, rounding
from vujax._linalg.svd import pseudoinverse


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

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        precise_methods(cls)

    @property
    def is_coordinatewise(self) -> bool:
        """Whether `equations` is y minus a constant, so that `enforced` is a mask for V."""
        return False

    @property
    def _stack_axes(self) -> int:
        """How many leading axes of y index summands that are each judged on their own scale."""
        return 0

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

    @full_precision
    def project_v(self, w: Array) -> Array:
        """The orthogonal projection of w on V. The default holds for linear equations."""
        require_dense((self.enforced.size, w.size), "The normals", "Override project_v.")
        rows = jax.jacobian(lambda y: jnp.where(self.enforced, self.equations(y), 0))(self.point)
        rows = rows.reshape(-1, w.size)
        return (pseudoinverse(rows) @ (rows @ w.ravel())).reshape(w.shape)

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


def at_least_rounding(tol: Array, size: Array) -> Array:
    """One tolerance for a quantity that is computed from all entries and has about this size."""
    return jnp.maximum(jnp.max(tol), rounding(size.dtype) * size)


def largest_of_each(model: LocalModel, array: Array) -> Array:
    """The largest magnitude in each of the model's summands, shaped to broadcast to `array`."""
    axes = tuple(range(model._stack_axes, array.ndim))
    return jnp.max(jnp.abs(array), axes, keepdims=True, initial=0)


def farthest(model: LocalModel, w: Array) -> Array:
    """The s in a bounded ∂h that maximises ⟨s, w⟩: the projection of a point far out along w."""
    unit = divide(w, largest_of_each(model, w))

    def push_out(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        s = model.project(model.subgradient + state[1] * unit)
        return s, largest([s, model.subgradient]) / epsilon(w.dtype) ** 2

    # Each turn learns the size of ∂h, so that "far" neither falls short nor overflows.
    return fori_loop(0, 3, push_out, (model.subgradient, jnp.ones((), w.dtype)))[0]


def nearest(distances: Array, among: Array) -> Array:
    """The least of the distances that `among` flags, or infinity."""
    return jnp.min(jnp.where(among, distances, jnp.inf), initial=jnp.inf)
