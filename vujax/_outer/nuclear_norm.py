"""The sum of the singular values of a matrix."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function.local_model import LocalModel, at_least_rounding, nearest
from vujax._function.outer import SupportFunction
from vujax._linalg.arrays import count, divide, require_dense
from vujax._linalg.spectral import map_singular_values
from vujax._linalg.svd import singular_values, svd
from vujax._outer.matrix import MatrixFunction, gap_conditioning, on_stacks


def _capped(values: Array, level: Array) -> tuple[Array, Array]:
    return jnp.where(values >= level, level, values), values < level


def _shrunk(values: Array, step: Array) -> tuple[Array, Array]:
    removed = (values <= step) & (step > 0)
    return jnp.where(removed, 0, values - step), ~removed


def require_room(y: Array) -> None:
    side = max(y.shape)
    require_dense(
        (side, side), "The singular vectors", "The value and the prox need only thin ones."
    )


def _pad(flags: Array, length: int) -> Array:
    return jnp.pad(flags, (0, length - len(flags)))


class RankModel(LocalModel):
    """The active singular values vanish. The singular vectors are frozen, never differentiated."""

    left: Array
    values: Array
    right: Array

    @classmethod
    def at(cls, left: Array, values: Array, right: Array, zero: Array) -> Self:
        k = len(values)
        sign = jnp.where(zero[None], 0, left[:, :k]) @ right[:k]
        block = ~_pad(~zero, len(left))[:, None] & ~_pad(~zero, len(right))[None]
        return cls(sign, block, zero, nearest(values, ~zero), left, values, right)

    @property
    def point(self) -> Array:
        k = len(self.values)
        return (self.left[:, :k] * self.values[None]) @ self.right[:k]

    def _turn(self, matrix: Array) -> Array:
        return self.left.T @ matrix @ self.right.T

    def _null_block(self, matrix: Array) -> Array:
        return jnp.where(self.enforced, self._turn(matrix), 0)

    @property
    def _inverses(self) -> Array:
        return jnp.where(self.active, 0, divide(1, self.values))

    def equations(self, y: Array) -> Array:
        turned, k = self._turn(y), len(self.values)
        return turned - (turned[:, :k] * self._inverses[None]) @ turned[:k]

    def project(self, s: Array) -> Array:
        block = jnp.where(self.enforced, NuclearNorm().project_dual(self._null_block(s)), 0)
        return self.subgradient + self.left @ block @ self.right

    def lagrangian(self, s: Array, y: Array) -> Array:
        turned, k, positive = self._turn(y), len(self.values), ~self.active
        square = turned[:k, :k]
        sums = self.values[:, None] + self.values[None]
        skew = jnp.where(positive[:, None] & positive[None], square - square.T, 0)
        rows = jnp.where(_pad(positive, y.shape[1])[None], 0, turned[:k])
        columns = jnp.where(_pad(positive, y.shape[0])[:, None], 0, turned[:, :k])
        return (
            jnp.sum(self.subgradient * y)
            + jnp.sum(divide(skew**2, sums)) / 4
            + (jnp.sum(rows**2, 1) + jnp.sum(columns**2, 0)) @ self._inverses / 2
            + jnp.sum(self._null_block(s) * self.equations(y))
        )

    def project_v(self, w: Array) -> Array:
        return self.left @ self._null_block(w) @ self.right

    def moved(self, y: Array) -> Self:
        left, values, right = svd(jax.lax.stop_gradient(y), full_matrices=True)
        return self.at(left, values, right, self.active)

    def multiplicity(self) -> Array:
        return count(self.active)

    def capacity(self, max_active: int) -> int:
        return max_active * (max_active + abs(len(self.left) - len(self.right)))

    def conditioning(self) -> Array:
        return gap_conditioning(self.values[0], self.margin)


@on_stacks
class NuclearNorm(MatrixFunction, SupportFunction):
    """The sum of the singular values of a matrix, or of a stack of matrices.

    Examples:
        >>> print(vu.NuclearNorm()(jnp.array([[3.0, 0.0, 0.0], [0.0, -4.0, 0.0]])))
        7.0
    """

    def value(self, y: Array) -> Array:
        return jnp.sum(singular_values(y))

    def project_dual(self, s: Array) -> Array:
        return map_singular_values(_capped, s, jnp.ones((), s.dtype))

    def prox(self, y: Array, step: Array | float) -> Array:
        return map_singular_values(_shrunk, y, jnp.asarray(step, y.dtype))

    def local_model(self, y: Array, tol: Array) -> RankModel:
        require_room(y)
        left, values, right = svd(jax.lax.stop_gradient(y), full_matrices=True)
        return RankModel.at(left, values, right, values <= at_least_rounding(tol, values[0]))
