"""The constraint to the semidefinite cone."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from vujax._function.local_model import at_least_rounding
from vujax._function.outer import Indicator
from vujax._linalg.spectral import excess, map_eigenvalues
from vujax._outer.matrix import SquareFunction, TopBlockModel, descending, on_stacks


def _positive_part(matrix: Array) -> Array:
    return map_eigenvalues(excess, matrix, jnp.zeros((), matrix.dtype))


class SemidefiniteModel(TopBlockModel):
    """The model of the constraint that −y has no positive eigenvalue: S vanishes."""

    @property
    def point(self) -> Array:
        return -super().point

    def equations(self, y: Array) -> Array:
        return self._reduced(-y)

    def project(self, s: Array) -> Array:
        return -self._turn_back(_positive_part(jnp.where(self._block, self._turn(-s), 0)))

    def lagrangian(self, s: Array, y: Array) -> Array:
        return super().lagrangian(-s, -y)

    def project_v(self, w: Array) -> Array:
        return self._turn_back(self._turn(w))

    def moved(self, y: Array) -> Self:
        model = super().moved(-y)
        return model.replace(subgradient=-model.subgradient)


@on_stacks
class InPSDCone(SquareFunction, Indicator):
    """The constraint that the symmetric part of a square matrix is positive semidefinite.

    On a stack of matrices, it holds for each.

    Examples:
        >>> int(vu.decompose(vu.InPSDCone(), jnp.diag(jnp.array([1.0, 0.0, 0.0]))).dim_v)
        3
    """

    def project(self, y: Array) -> Array:
        return _positive_part(y) + (y - y.T) / 2

    def envelope_gradient(self, y: Array, step: Array | float) -> Array:
        return -_positive_part(-y) / step

    def contains(self, y: Array, tol: Array) -> Array:
        values = jnp.linalg.eigvalsh(y)
        return values[0] >= -at_least_rounding(tol, jnp.max(jnp.abs(values)))

    def local_model(self, y: Array, tol: Array) -> SemidefiniteModel:
        values, vectors = descending(-y)
        zero = values >= -at_least_rounding(tol, jnp.max(jnp.abs(values)))
        model = SemidefiniteModel.at(values, vectors, zero, 0.0)
        return model.replace(subgradient=-model.subgradient)
