"""What the functions of a matrix share."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vujax._function.local_model import LocalModel, nearest
from vujax._function.outer import OuterFunction
from vujax._function.protocol import Outer
from vujax._jax.pytree import PyTree
from vujax._linalg.arrays import count, divide, epsilon
from vujax._linalg.spectral import symmetric
from vujax._outer.mapped import Mapped

C = TypeVar("C", bound=type)
_HOOKS = "value", "prox", "envelope_gradient", "project", "project_dual", "contains", "local_model"
_ON_STACKS: set[type] = set()


def on_stacks(cls: C) -> C:
    """Let a function of one matrix take a stack of them, as their sum.

    A subclass does not inherit this, since its own methods may be written for one matrix.
    """

    def extended(name: str) -> Callable:
        single = getattr(cls, name)
        first = list(inspect.signature(single).parameters)[1]

        @functools.wraps(single)
        def method(self: Outer, *args: Any, **keywords: Any) -> Any:
            if np.ndim(args[0] if args else keywords.get(first, 0)) <= 2:
                return single(self, *args, **keywords)
            return getattr(Mapped(self, 2), name)(*args, **keywords)

        return method

    for name in _HOOKS:
        if hasattr(cls, name):
            setattr(cls, name, extended(name))
    _ON_STACKS.add(cls)
    return cls


class MatrixFunction(OuterFunction):
    """A function of one matrix."""

    def _is_stack(self, shape: tuple[int, ...]) -> bool:
        return type(self) in _ON_STACKS and len(shape) > 2 and 0 not in shape

    def blocks(self, y: PyTree) -> list[tuple[Outer, list]]:
        if len(leaves := jax.tree.leaves(y)) != 1:
            raise ValueError(
                f"{self!r} takes one matrix or one stack, got {len(leaves)} arrays. Pick or stack "
                "them with vu.compose, or give each its own term with vu.separable."
            )
        return [(Mapped(self, 2) if self._is_stack(np.shape(leaves[0])) else self, leaves)]

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if not (len(shape) == 2 or self._is_stack(shape)) or 0 in shape:
            raise ValueError(f"{self!r} needs a matrix, got the shape {shape}.")


class SquareFunction(MatrixFunction):
    def check_shape(self, shape: tuple[int, ...]) -> None:
        if not (len(shape) == 2 or self._is_stack(shape)) or shape[-2] != shape[-1] or 0 in shape:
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
