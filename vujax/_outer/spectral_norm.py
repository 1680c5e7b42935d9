"""The largest singular value of a matrix."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function.local_model import LocalModel
from vujax._function.outer import SupportFunction
from vujax._linalg.arrays import count
from vujax._linalg.simplex import project_l1_ball
from vujax._linalg.spectral import map_singular_values
from vujax._linalg.svd import singular_values
from vujax._outer.matrix import MatrixFunction, on_stacks
from vujax._outer.max_eigenvalue import EigenvalueModel, MaxEigenvalue
from vujax._outer.nuclear_norm import NuclearNorm, require_room


def _in_l1_ball(values: Array, _: Array) -> tuple[Array, Array]:
    weights = project_l1_ball(values)
    return weights, (weights > 0) | (jnp.sum(values) <= 1)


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


@on_stacks
class SpectralNorm(MatrixFunction, SupportFunction):
    """The largest singular value of a matrix, summed over a stack.

    Examples:
        >>> print(vu.SpectralNorm()(jnp.array([[3.0, 0.0, 0.0], [0.0, -4.0, 0.0]])))
        4.0
    """

    def value(self, y: Array) -> Array:
        return singular_values(y)[0]

    def project_dual(self, s: Array) -> Array:
        return map_singular_values(_in_l1_ball, s, jnp.zeros((), s.dtype))

    def prox(self, y: Array, step: Array | float) -> Array:
        inside = NuclearNorm().value(jax.lax.stop_gradient(y)) < step
        return jnp.where(inside, 0, super().prox(y, step))

    def local_model(self, y: Array, tol: Array) -> DilationModel:
        require_room(y)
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
