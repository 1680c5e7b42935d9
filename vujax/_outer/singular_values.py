"""The sum and the largest of a matrix's singular values."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from vujax._linalg.arrays import count, divide, require_dense
from vujax._linalg.simplex import project_l1_ball
from vujax._linalg.spectral import map_singular_values
from vujax._outer.eigenvalues import (
    EigenvalueModel,
    MatrixFunction,
    MaxEigenvalue,
    gap_conditioning,
)
from vujax._outer.protocol import LocalModel, SupportFunction, at_least_rounding, nearest


def _capped(values: Array, level: Array) -> tuple[Array, Array]:
    return jnp.where(values >= level, level, values), values < level


def _shrunk(values: Array, step: Array) -> tuple[Array, Array]:
    removed = (values <= step) & (step > 0)
    return jnp.where(removed, 0, values - step), ~removed


def _require_room(y: Array) -> None:
    side = max(y.shape)
    require_dense(
        (side, side), "The singular vectors", "The value and the prox need only thin ones."
    )


def _in_l1_ball(values: Array, _: Array) -> tuple[Array, Array]:
    weights = project_l1_ball(values)
    return weights, (weights > 0) | (jnp.sum(values) <= 1)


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
        left, values, right = jnp.linalg.svd(jax.lax.stop_gradient(y))
        return self.at(left, values, right, self.active)

    def multiplicity(self) -> Array:
        return count(self.active)

    def capacity(self, max_active: int) -> int:
        return max_active * (max_active + abs(len(self.left) - len(self.right)))

    def conditioning(self) -> Array:
        return gap_conditioning(self.values[0], self.margin)


class NuclearNorm(MatrixFunction, SupportFunction):
    """The sum of the singular values of a matrix.

    Examples:
        >>> print(vu.NuclearNorm()(jnp.array([[3.0, 0.0, 0.0], [0.0, -4.0, 0.0]])))
        7.0
    """

    def value(self, y: Array) -> Array:
        return jnp.sum(jnp.linalg.svdvals(y))

    def project_dual(self, s: Array) -> Array:
        return map_singular_values(_capped, s, jnp.ones((), s.dtype))

    def prox(self, y: Array, step: Array | float) -> Array:
        return map_singular_values(_shrunk, y, jnp.asarray(step, y.dtype))

    def local_model(self, y: Array, tol: Array) -> RankModel:
        _require_room(y)
        left, values, right = jnp.linalg.svd(jax.lax.stop_gradient(y))
        return RankModel.at(left, values, right, values <= at_least_rounding(tol, values[0]))


def _dilate(y: Array) -> Array:
    """[[0, y], [yᵀ, 0]], whose positive eigenvalues are the singular values of y."""
    upper = jnp.pad(y, ((0, y.shape[1]), (y.shape[0], 0)))
    return upper + upper.T


def _corner(matrix: Array, like: Array) -> Array:
    """The adjoint of `_dilate`, for a symmetric matrix."""
    return 2 * matrix[: len(like), len(like) :]


class DilationModel(LocalModel):
    """The largest eigenvalue of the dilation, except at the origin, where V is everything."""

    dilation: EigenvalueModel
    at_origin: Array

    @property
    def point(self) -> Array:
        return _corner(self.dilation.point, self.subgradient) / 2

    def equations(self, y: Array) -> Array:
        k = min(y.shape)
        ties = self.dilation.equations(_dilate(y))[:k, :k]
        return jnp.where(self.at_origin, y, jnp.zeros_like(y).at[:k, :k].set(ties))

    def project(self, s: Array) -> Array:
        tied = _corner(self.dilation.project(_dilate(s)), s)
        return jnp.where(self.at_origin, SpectralNorm().project_dual(s), tied)

    def lagrangian(self, s: Array, y: Array) -> Array:
        tied = self.dilation.lagrangian(_dilate(s), _dilate(y))
        return jnp.where(self.at_origin, jnp.sum(s * y), tied)

    def project_v(self, w: Array) -> Array:
        return jnp.where(self.at_origin, w, _corner(self.dilation.project_v(_dilate(w)), w))

    def moved(self, y: Array) -> Self:
        dilation = self.dilation.moved(_dilate(y))
        subgradient = jnp.where(self.at_origin, 0, _corner(dilation.subgradient, y))
        return self.replace(subgradient=subgradient, dilation=dilation)

    def multiplicity(self) -> Array:
        return count(self.active)

    def capacity(self, max_active: int) -> int:
        fits_origin = max_active >= len(self.active)
        return self.enforced.size if fits_origin else self.dilation.capacity(max_active)

    def conditioning(self) -> Array:
        return jnp.where(self.at_origin, 0, self.dilation.conditioning())


class SpectralNorm(MatrixFunction, SupportFunction):
    """The largest singular value of a matrix.

    Examples:
        >>> print(vu.SpectralNorm()(jnp.array([[3.0, 0.0, 0.0], [0.0, -4.0, 0.0]])))
        4.0
    """

    def value(self, y: Array) -> Array:
        return jnp.linalg.svdvals(y)[0]

    def project_dual(self, s: Array) -> Array:
        return map_singular_values(_in_l1_ball, s, jnp.zeros((), s.dtype))

    def prox(self, y: Array, step: Array | float) -> Array:
        inside = NuclearNorm().value(jax.lax.stop_gradient(y)) < step
        return jnp.where(inside, 0, super().prox(y, step))

    def local_model(self, y: Array, tol: Array) -> DilationModel:
        _require_room(y)
        k = min(y.shape)
        dilation = MaxEigenvalue().local_model(_dilate(y), tol)
        at_origin = dilation.values[0] <= jnp.max(tol)
        ties = jnp.zeros(y.shape, bool).at[:k, :k].set(dilation.enforced[:k, :k])
        return DilationModel(
            subgradient=jnp.where(at_origin, 0, _corner(dilation.subgradient, y)),
            enforced=ties | at_origin,
            active=dilation.active[:k] | at_origin,
            margin=jnp.where(at_origin, jnp.inf, jnp.minimum(dilation.margin, dilation.values[0])),
            dilation=dilation,
            at_origin=at_origin,
        )
