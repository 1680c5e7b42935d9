"""The largest eigenvalue and the semidefinite cone, both of a matrix's symmetric part."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from vujax._linalg.arrays import count, divide, epsilon
from vujax._linalg.simplex import project_simplex
from vujax._linalg.spectral import excess, map_eigenvalues, symmetric
from vujax._outer.protocol import (
    Indicator,
    LocalModel,
    OuterFunction,
    SupportFunction,
    at_least_rounding,
    nearest,
)
from vujax._pytree import PyTree


class MatrixFunction(OuterFunction):
    """A function of one matrix."""

    def blocks(self, y: PyTree) -> list[tuple[OuterFunction, list]]:
        if len(leaves := jax.tree.leaves(y)) != 1:
            raise ValueError(
                f"{self!r} takes one matrix, got {len(leaves)} arrays. Pick one with vu.compose, "
                "or give each its own term with vu.separable."
            )
        return [(self, leaves)]

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if len(shape) != 2 or 0 in shape:
            raise ValueError(f"{self!r} needs a matrix, got the shape {shape}.")


class _SquareFunction(MatrixFunction):
    def check_shape(self, shape: tuple[int, ...]) -> None:
        if len(shape) != 2 or shape[0] != shape[1] or 0 in shape:
            raise ValueError(f"{self!r} needs a square matrix, got the shape {shape}.")


def gap_conditioning(size: Array, gap: Array) -> Array:
    """How rounding in a matrix of this size grows in the vectors that this gap separates."""
    return jnp.clip(size / gap, 1, epsilon(size.dtype) ** -0.5)


def _descending(y: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(y))
    return values[::-1], vectors[:, ::-1]


def _on_simplex(values: Array, _: Array) -> tuple[Array, Array]:
    weights = project_simplex(values)
    return weights, weights > 0


def _positive_part(matrix: Array) -> Array:
    return map_eigenvalues(excess, matrix, jnp.zeros((), matrix.dtype))


class _TopBlockModel(LocalModel):
    """The active eigenvalues are the largest. The eigenvectors are frozen, never differentiated."""

    values: Array
    vectors: Array

    @property
    def point(self) -> Array:
        return (self.vectors * self.values[None]) @ self.vectors.T

    @property
    def _block(self) -> Array:
        return self.active[:, None] & self.active[None]

    def _turn(self, matrix: Array) -> Array:
        return symmetric(self.vectors.T @ matrix @ self.vectors)

    def _turn_back(self, matrix: Array) -> Array:
        return self.vectors @ jnp.where(self._block, matrix, 0) @ self.vectors.T

    def _reduced(self, y: Array) -> Array:
        """S, whose eigenvalues are the active ones of y to second order."""
        turned = self._turn(y)
        level = jnp.sum(jnp.where(self.active, self.values, 0)) / self._rank
        inverse_gaps = jnp.where(self.active, 0, divide(1, level - self.values))
        return jnp.where(self._block, turned + (turned * inverse_gaps[None]) @ turned, 0)

    @property
    def _rank(self) -> Array:
        return jnp.maximum(count(self.active), 1).astype(self.values.dtype)

    def lagrangian(self, s: Array, y: Array) -> Array:
        return jnp.sum(self._turn(s) * self._reduced(y))

    def moved(self, y: Array) -> Self:
        values, vectors = _descending(y)
        model = self.replace(values=values, vectors=vectors)
        return model.replace(
            subgradient=model._turn_back(jnp.eye(len(y), dtype=y.dtype) / self._rank)
        )

    def multiplicity(self) -> Array:
        return count(self.active)

    def capacity(self, max_active: int) -> int:
        rank = min(max_active, len(self.values))
        return rank * (rank + 1) // 2

    def conditioning(self) -> Array:
        return gap_conditioning(jnp.max(jnp.abs(self.values)), self.margin)

    @classmethod
    def at(cls, values: Array, vectors: Array, active: Array, level: Array | float) -> Self:
        rank = jnp.maximum(count(active), 1).astype(values.dtype)
        mean = jnp.where(active[None], vectors, 0) @ vectors.T / rank
        enforced = jnp.triu(active[:, None] & active[None])
        return cls(mean, enforced, active, nearest(level - values, ~active), values, vectors)


class EigenvalueModel(_TopBlockModel):
    """The active eigenvalues tie: S is a multiple of the identity."""

    def equations(self, y: Array) -> Array:
        reduced = self._reduced(y)
        return reduced - reduced[0, 0] * jnp.eye(len(y), dtype=y.dtype)

    def project(self, s: Array) -> Array:
        block = jnp.where(self._block, self._turn(s), 0)
        # So far below the block's eigenvalues, the inactive ones get no weight.
        below = jnp.where(self.active, 0, -2 * jnp.linalg.norm(jax.lax.stop_gradient(block)) - 2)
        return self._turn_back(MaxEigenvalue().project_dual(block + jnp.diag(below)))

    def project_v(self, w: Array) -> Array:
        block = self._turn_back(self._turn(w))
        return block - jnp.trace(block) * self.subgradient

    def capacity(self, max_active: int) -> int:
        return super().capacity(max_active) - 1


class MaxEigenvalue(_SquareFunction, SupportFunction):
    """The largest eigenvalue of the symmetric part of a square matrix.

    Examples:
        >>> print(vu.MaxEigenvalue()(jnp.array([[2.0, 1.0], [1.0, 2.0]])))
        3.0
    """

    def value(self, y: Array) -> Array:
        return jnp.linalg.eigvalsh(y)[-1]

    def project_dual(self, s: Array) -> Array:
        return map_eigenvalues(_on_simplex, s, jnp.zeros((), s.dtype))

    def local_model(self, y: Array, tol: Array) -> EigenvalueModel:
        values, vectors = _descending(y)
        tied = values[0] - values <= at_least_rounding(tol, jnp.max(jnp.abs(values)))
        model = EigenvalueModel.at(values, vectors, tied, values[0])
        return model.replace(enforced=model.enforced.at[0, 0].set(False))


class SemidefiniteModel(_TopBlockModel):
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


class InPSDCone(_SquareFunction, Indicator):
    """The constraint that the symmetric part of a square matrix is positive semidefinite.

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
        values, vectors = _descending(-y)
        zero = values >= -at_least_rounding(tol, jnp.max(jnp.abs(values)))
        model = SemidefiniteModel.at(values, vectors, zero, 0.0)
        return model.replace(subgradient=-model.subgradient)
