"""The constraint to a Euclidean ball."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from vujax._function.local_model import LocalModel, at_least_rounding
from vujax._function.outer import Indicator
from vujax._function.parameter import parameter
from vujax._linalg.arrays import divide, norm


class SphereModel(LocalModel):
    """One equation on the sphere. A ball of radius zero is a point, with one for each entry."""

    radius: Array
    direction: Array

    @property
    def point(self) -> Array:
        return jnp.where(self.active, self.radius, 1) * self.direction

    def equations(self, y: Array) -> Array:
        return jnp.where(self.radius == 0, y, norm(y) - self.radius)

    def project(self, s: Array) -> Array:
        outward = jnp.sum(s * self.subgradient)
        return jnp.where(self.radius == 0, s, jnp.where(outward > 0, outward, 0) * self.subgradient)

    def lagrangian(self, s: Array, y: Array) -> Array:
        on_sphere = jnp.sum(s * self.subgradient) * (norm(y) - self.radius)
        return jnp.where(self.radius == 0, jnp.sum(s * y), on_sphere)

    def project_v(self, w: Array) -> Array:
        return jnp.where(self.radius == 0, w, jnp.sum(w * self.subgradient) * self.subgradient)

    def moved(self, y: Array) -> Self:
        direction = divide(y, norm(y))
        on_sphere = self.active & (self.radius > 0)
        return self.replace(subgradient=jnp.where(on_sphere, direction, 0), direction=direction)

    def conditioning(self) -> Array:
        return jnp.ones_like(self.radius)


class InBall(Indicator):
    """The constraint ‖y‖ ≤ radius, in the Euclidean norm over all entries.

    Examples:
        >>> print(vu.decompose(vu.InBall(5.0), jnp.array([3.0, 4.0])).dim_v)
        1
    """

    radius: Array | float = 1.0

    def __post_init__(self) -> None:
        vars(self)["radius"] = parameter(self.radius, "radius", low=0)
        if jnp.ndim(self.radius):
            raise ValueError(
                f"The radius must be a scalar, got the shape {jnp.shape(self.radius)}."
            )

    def is_valid(self) -> Array | bool:
        return self.radius >= 0

    def _kept(self, y: Array) -> Array:
        length = norm(y)
        return jnp.where(
            (length <= self.radius) & (self.radius > 0), 1, divide(self.radius, length)
        )

    def project(self, y: Array) -> Array:
        return y * self._kept(y)

    def envelope_gradient(self, y: Array, step: Array | float) -> Array:
        return y * (1 - self._kept(y)) / step

    def contains(self, y: Array, tol: Array) -> Array:
        return norm(y) - self.radius <= at_least_rounding(tol, norm(y))

    def local_model(self, y: Array, tol: Array) -> SphereModel:
        radius, length = jnp.asarray(self.radius, y.dtype), norm(y)
        active = radius - length <= at_least_rounding(tol, length)
        first = (jnp.arange(y.size) == 0).reshape(y.shape)
        enforced = active & (first | (radius == 0))
        margin = jnp.where(active, jnp.inf, radius - length)
        return SphereModel(y, enforced, active, margin, radius, y).moved(y)
