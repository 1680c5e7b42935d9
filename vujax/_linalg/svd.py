"""Singular value decompositions that end. On a CPU, LAPACK's may loop forever on an infinity."""

import jax.numpy as jnp
from jax import Array


def _without_infinities(matrix: Array) -> Array:
    """NaN in their place, which LAPACK refuses at once."""
    return jnp.where(jnp.isinf(matrix), jnp.nan, matrix)


def svd(matrix: Array, full_matrices: bool = False) -> tuple[Array, Array, Array]:
    left, values, right = jnp.linalg.svd(_without_infinities(matrix), full_matrices=full_matrices)
    return left, values, right


def singular_values(matrix: Array) -> Array:
    return jnp.linalg.svdvals(_without_infinities(matrix))


def pseudoinverse(matrix: Array) -> Array:
    return jnp.linalg.pinv(_without_infinities(matrix))
