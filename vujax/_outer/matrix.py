"""What the functions of a matrix share."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function.local_model import LocalModel, nearest
from vujax._function.outer import OuterFunction
from vujax._function.protocol import Outer
from vujax._jax.pytree import PyTree
from vujax._linalg.arrays import count, divide, epsilon
from vujax._linalg.spectral import symmetric


class MatrixFunction(OuterFunction):
    """A function of one matrix."""

    def blocks(self, y: PyTree) -> list[tuple[Outer, list]]:
        if len(leaves := jax.tree.leaves(y)) != 1:
            raise ValueError(
                f"{self!r} takes one matrix, got {len(leaves)} arrays. Pick one with vu.compose, "
                "or give each its own term with vu.separable."
            )
        return [(self, leaves)]

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if len(shape) != 2 or 0 in shape:
            raise ValueError(f"{self!r} needs a matrix, got the shape {shape}.")


class SquareFunction(MatrixFunction):
    def check_shape(self, shape: tuple[int, ...]) -> None:
        if len(shape) != 2 or shape[0] != shape[1] or 0 in shape:
            raise ValueError(f"{self!r} needs a square matrix, got the shape {shape}.")


def gap_conditioning(size: Array, gap: Array) -> Array:
    """How rounding in a matrix of this size grows in the vectors that this gap separates."""
    return jnp.clip(size / gap, 1, epsilon(size.dtype) ** -0.5)


def descending(y: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(y))
    return values[::-1], vectors[:, ::-1]


class TopBlockModel(LocalModel):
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
        values, vectors = descending(y)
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
