"""Functions of a matrix's eigenvalues or singular values, with derivatives that hold at ties.

A `Threshold` maps the values and one parameter to new values, and flags those that it moves with
slope 1; the others it holds flat. The flags give the divided differences of close values, which
the derivatives of `eigh` and `svd` would get by dividing by a vanishing gap. Second derivatives
come from `spectral_curvature`.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vujax._jax.control import batch_max, cond
from vujax._jax.second_derivative import with_second_derivative
from vujax._jax.settings import full_precision
from vujax._linalg import spectral_curvature
from vujax._linalg.arrays import divide
from vujax._linalg.svd import svd

Threshold: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]
# From this order on, it pays to compile a shorter derivative for results of low rank.
_LARGE = 32


def symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def excess(values: Array, level: Array) -> tuple[Array, Array]:
    """The `Threshold` max(values − level, 0)."""
    return jnp.where(values <= level, 0, values - level), values > level


def _slopes(values: Array, mapped: Array, sloped: Array) -> Array:
    """The divided differences of `mapped` over `values`."""
    secant = divide(mapped[:, None] - mapped[None], values[:, None] - values[None])
    alike = sloped[:, None] == sloped[None]
    return jnp.where(alike, sloped[:, None].astype(values.dtype), jnp.clip(secant, 0, 1))


def _with_diagonal(matrix: Array, diagonal: Array) -> Array:
    return jnp.where(jnp.eye(len(diagonal), dtype=bool), diagonal[None], matrix)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def map_eigenvalues(threshold: Threshold, matrix: Array, parameter: Array) -> Array:
    """Apply `threshold`, whose flat values must be 0, to the symmetric part's eigenvalues."""
    values, vectors = jnp.linalg.eigh(matrix)
    return (vectors * threshold(values, parameter)[0][None]) @ vectors.T


def _eigenvalue_jvp(threshold: Threshold, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(primals[0])
    mapped, linear, sloped = jax.linearize(threshold, values, primals[1], has_aux=True)
    order, slopes = len(values), _slopes(values, mapped, sloped)

    def change(rank: int, matrix: Array, parameter: Array) -> Array:
        """If only the `rank` largest values move, only their rows and columns change."""
        flat, top = order - rank, vectors[:, order - rank :]
        turned = top.T @ symmetric(matrix) @ vectors
        diagonal = linear(jnp.pad(jnp.diagonal(turned, flat), (flat, 0)), parameter)
        rows = jnp.where(jnp.eye(rank, order, flat, bool), diagonal[None], slopes[flat:] * turned)
        copies = np.where(np.arange(order) < flat, 2, 1).astype(rows.dtype)
        return symmetric(top @ (rows * copies[None] @ vectors.T))

    result, few = (vectors * mapped[None]) @ vectors.T, order // 4
    if order < _LARGE:
        return result, change(order, *tangents)
    branches = functools.partial(change, order), functools.partial(change, few)
    return result, cond(batch_max(sloped[:-few].any()), *branches, *tangents)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def map_singular_values(threshold: Threshold, matrix: Array, parameter: Array) -> Array:
    """Apply `threshold`, which must keep 0 at 0, to the singular values of `matrix`."""
    left, values, right = svd(matrix)
    return (left * threshold(values, parameter)[0][None]) @ right


def _singular_jvp(threshold: Threshold, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    left, values, right = svd(primals[0])
    tangent = tangents[0]
    turned = left.T @ tangent @ right.T
    mapped, diagonal, sloped = jax.jvp(
        threshold, (values, primals[1]), (jnp.diagonal(turned), tangents[1]), has_aux=True
    )
    sums = values[:, None] + values[None]
    at_zero = sloped[None].astype(values.dtype)
    turning = jnp.where(sums == 0, at_zero, divide(mapped[:, None] + mapped[None], sums))
    change = _slopes(values, mapped, sloped) * symmetric(turned) + turning * (turned - turned.T) / 2
    result = left @ _with_diagonal(change, diagonal) @ right

    # The part of the tangent that the thin factors of a rectangular matrix do not span.
    ratio = jnp.diagonal(turning)
    if len(left) > len(values):
        result += ((tangent @ right.T - left @ turned) * ratio[None]) @ right
    elif right.shape[1] > len(values):
        result += (left * ratio[None]) @ (left.T @ tangent - turned @ right)
    return (left * mapped[None]) @ right, result


def _define_derivatives(function: jax.custom_jvp, first: Callable, second: Callable) -> None:
    # The solver differentiates one prox in many places, and `jit` traces it once for all.
    @functools.partial(jax.jit, static_argnums=0)
    @full_precision
    def rule(threshold: Threshold, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        frozen = first(threshold, jax.lax.stop_gradient(primals), tangents)
        own, own_second = (functools.partial(f, threshold) for f in (function, second))
        return with_second_derivative(own, own_second, primals, tangents, frozen)

    function.defjvp(rule)


_define_derivatives(map_eigenvalues, _eigenvalue_jvp, spectral_curvature.of_eigenvalues)
_define_derivatives(map_singular_values, _singular_jvp, spectral_curvature.of_singular_values)
