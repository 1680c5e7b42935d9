"""Second derivatives of the maps in `spectral`, which hold at ties.

A threshold is affine on the top values and linear on the rest. So the map needs only the invariant
subspace of the top ones, which is smooth however the values tie within either group.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from vujax._linalg.arrays import divide
from vujax._linalg.svd import svd

# Each turn of the chord method on the subspace's equation gains one order.
_ORDER = 2


def _bilinear(model: Callable, first: tuple, second: tuple) -> Array:
    """The second derivative of `model` at zero."""
    zeros = tuple(map(jnp.zeros_like, first))
    return jax.jvp(lambda *at: jax.jvp(model, at, first)[1], zeros, second)[1]


def _top_part(
    threshold: Callable, values: Array, parameter: Array, vectors: Array, solve: Callable
) -> Callable[[Callable, Array], tuple[Array, Array]]:
    """A model (X, M) of the map, to second order: it is X M Xᵀ plus a multiple of the matrix.

    The model takes the product by the moved symmetric matrix, and the parameter's change.
    `values` descend. `solve(R, top)` applies (values[j] − matrix)⁻¹ to column j, off the top space.
    """
    mapped, linear, sloped = jax.linearize(threshold, values, parameter, has_aux=True)
    top = sloped == sloped[0]
    top_slope, rest_slope = sloped[0].astype(values.dtype), sloped[-1].astype(values.dtype)
    start = jnp.where(top[None], vectors, 0)

    def model(times: Callable, parameter_change: Array) -> tuple[Array, Array]:
        tilt = jnp.zeros_like(start)
        for _ in range(_ORDER):
            image = times(start + tilt)
            tilt += solve(image - (start + tilt) @ (start.T @ image), top)
        basis = start + tilt - start @ (tilt.T @ tilt) / 2
        block = basis.T @ times(basis)
        moves = jnp.where(top, jnp.diagonal(block) - values, 0)
        offsets = mapped + linear(moves, parameter_change) - top_slope * (values + moves)
        return basis, (top_slope - rest_slope) * block + jnp.diag(offsets)

    return model


def _across(vectors: Array, gaps: Array, is_rest: Array, residual: Array) -> Array:
    """The residual's part along the vectors that are not on top, over their gaps."""
    return vectors @ divide(vectors.T @ residual, jnp.where(is_rest[:, None], gaps, 0))


def of_eigenvalues(threshold: Callable, primals: tuple, first: tuple, second: tuple) -> Array:
    matrix, parameter = primals
    values, vectors = (a[..., ::-1] for a in jnp.linalg.eigh(matrix))

    def solve(residual: Array, top: Array) -> Array:
        return _across(vectors, values[None] - values[:, None], ~top, residual)

    top_part = _top_part(threshold, values, parameter, vectors, solve)

    def model(change: Array, parameter_change: Array) -> Array:
        moved = matrix + change
        basis, block = top_part(lambda x: (moved + moved.T) @ x / 2, parameter_change)
        return basis @ block @ basis.T

    return _bilinear(model, first, second)


def of_singular_values(threshold: Callable, primals: tuple, first: tuple, second: tuple) -> Array:
    """Through [[0, Y], [Yᵀ, 0]], whose eigenvalues are ± the singular values, and zeros."""
    matrix, parameter = primals
    left, values, right = svd(matrix)
    plus, minus = (jnp.concatenate([left, sign * right.T]) / 2**0.5 for sign in (1, -1))
    rows = len(matrix)

    def solve(residual: Array, top: Array) -> Array:
        null = residual - plus @ (plus.T @ residual) - minus @ (minus.T @ residual)
        return (
            _across(plus, values[None] - values[:, None], ~top, residual)
            + _across(minus, values[None] + values[:, None], jnp.ones_like(top), residual)
            + divide(null, values[None])
        )

    top_part = _top_part(threshold, values, parameter, plus, solve)

    def model(change: Array, parameter_change: Array) -> Array:
        moved = matrix + change
        basis, block = top_part(
            lambda x: jnp.concatenate([moved @ x[rows:], moved.T @ x[:rows]]), parameter_change
        )
        return 2 * basis[:rows] @ block @ basis[rows:].T

    return _bilinear(model, first, second)
