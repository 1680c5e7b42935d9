"""The constraint to the probability simplex."""

import jax.numpy as jnp
from jax import Array

from vujax._function.local_model import LocalModel, at_least_rounding, nearest
from vujax._function.outer import Indicator
from vujax._linalg.arrays import count, divide
from vujax._linalg.simplex import project_simplex


class FaceModel(LocalModel):
    """The active entries vanish. The last equation says that all entries sum to 1."""

    def equations(self, y: Array) -> Array:
        return jnp.append(y, jnp.sum(y) - 1)

    def _level(self, s: Array, among: Array) -> Array:
        return divide(jnp.sum(jnp.where(among, s, 0)), count(among).astype(s.dtype))

    def project(self, s: Array) -> Array:
        # A normal is constant on the support, and at most that constant on the zeros. The zeros
        # that reach it are the largest ones, as many as give the highest mean with the support.
        zeros = -jnp.sort(jnp.where(self.active, -s, jnp.inf).ravel())
        totals = jnp.sum(jnp.where(self.active, 0, s)) + jnp.cumsum(jnp.pad(zeros, (1, 0)))
        sizes = count(~self.active).astype(s.dtype) + jnp.arange(s.size + 1, dtype=s.dtype)
        level = ~self.active | (s > jnp.max(totals / sizes))
        return jnp.where(level, self._level(s, level), s)

    def lagrangian(self, s: Array, y: Array) -> Array:
        return jnp.sum(s * y) - self._level(s, ~self.active)

    def project_v(self, w: Array) -> Array:
        return jnp.where(self.active, w, self._level(w, ~self.active))

    def multiplicity(self) -> Array:
        return count(self.active)

    def capacity(self, max_active: int) -> int:
        return min(max_active + 1, self.active.size)

    def conditioning(self) -> Array:
        return jnp.ones_like(self.margin)


class InSimplex(Indicator):
    """The constraint that all entries are nonnegative and sum to 1.

    Examples:
        >>> print(vu.decompose(vu.InSimplex(), jnp.array([0.5, 0.5, 0.0])).dim_u)
        1
    """

    def project(self, y: Array) -> Array:
        return project_simplex(y.ravel()).reshape(y.shape)

    def envelope_gradient(self, y: Array, step: Array | float) -> Array:
        support = self.project(y) > 0
        level = (jnp.sum(jnp.where(support, y, 0)) - 1) / count(support).astype(y.dtype)
        return jnp.where(support, level, y) / step

    def contains(self, y: Array, tol: Array) -> Array:
        sums_to_one = jnp.abs(jnp.sum(y) - 1) <= at_least_rounding(tol, jnp.sum(jnp.abs(y)))
        return sums_to_one & jnp.all(y >= -tol)

    def local_model(self, y: Array, tol: Array) -> FaceModel:
        zero = (y <= tol) & (y < jnp.max(y))
        normal = -zero.astype(y.dtype)
        return FaceModel(normal - jnp.mean(normal), jnp.append(zero, True), zero, nearest(y, ~zero))
