"""Solvers for symmetric systems that also say whether the matrix is positive definite."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vujax._jax.control import fori_loop, while_loop
from vujax._linalg.arrays import divide, entry, epsilon, largest

# Up to this size, elimination in array operations beats a call to LAPACK, most of all in a batch.
_SMALL = 12
# The chance that a right side in general position all but lacks a given eigenvector.
_MISSED = 1e-3


class Solved(NamedTuple):
    solution: Array  # if conjugate gradients meet negative curvature, its direction
    definite: Array  # whether all the curvature that was met is positive
    unsolved: Array | float = 0.0  # the residual's squared length, over the right side's


def factorize(matrix: Array) -> Callable[[Array], Solved]:
    """Cholesky's method, or for a small matrix elimination without pivoting."""
    if len(matrix) <= _SMALL:
        return functools.partial(_eliminate, matrix)
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return lambda rhs: Solved(jax.scipy.linalg.cho_solve((factor, True), rhs), factor[-1, -1] > 0)


def _eliminate(matrix: Array, rhs: Array) -> Solved:
    def eliminate(i: Array, table: Array) -> Array:
        row, column = entry(table, i, 0), entry(table, i, 1)
        row /= jnp.where(entry(row, i) > 0, entry(row, i), jnp.nan)
        is_pivot = jnp.arange(len(rhs), dtype=i.dtype) == i
        return jnp.where(is_pivot[:, None], row[None], table - column[:, None] * row[None])

    table = jnp.concatenate([matrix, rhs[:, None]], 1)
    solution = fori_loop(jnp.int32(0), jnp.int32(len(rhs)), eliminate, table)[:, -1]
    return Solved(solution, ~jnp.isnan(solution[0]))


class _Search(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    squared: Array  # the residual's squared length in the preconditioner's metric
    definite: Array
    turn: Array


def conjugate_gradients(
    product: Callable[[Array], Array],
    rhs: Array,
    tol: Array | float | None,
    precondition: Callable[[Array], Array],
    max_steps: int | None = None,
) -> Solved:
    """Unlike `jax.scipy.sparse.linalg.cg`, this stops at negative curvature and says how it did.

    Without a `tol`, it goes on until it has met any negative curvature that there is. Until then
    the residual keeps its part along that direction, which is about 1/√n of its plain length.
    """
    size, max_steps = largest(rhs), max_steps or 2 * len(rhs) + 100
    rhs = divide(rhs, size)
    start = rhs @ (downhill := precondition(rhs))
    revealing = min(epsilon(rhs.dtype) ** 0.25, _MISSED / max(len(rhs), 1) ** 0.5)

    def unsolved(s: _Search) -> Array:
        return divide(
            *((s.residual @ s.residual, rhs @ rhs) if tol is None else (s.squared, start))
        )

    def unfinished(s: _Search) -> Array:
        is_rough = unsolved(s) > (revealing if tol is None else tol) ** 2
        return s.definite & is_rough & (s.turn < max_steps)

    def step(s: _Search) -> _Search:
        image = product(s.direction)
        curvature = s.direction @ image
        length = jnp.where(curvature > 0, s.squared / curvature, 0)
        residual = s.residual - length * image
        squared = residual @ (downhill := precondition(residual))
        direction = downhill + squared / s.squared * s.direction
        solution = jnp.where(curvature > 0, s.solution + length * s.direction, s.direction)
        return _Search(solution, residual, direction, squared, curvature > 0, s.turn + 1)

    first = _Search(jnp.zeros_like(rhs), rhs, downhill, start, jnp.bool(True), jnp.int32(0))
    last = while_loop(unfinished, step, first)
    return Solved(size * last.solution, last.definite, unsolved(last))
