"""The largest eigenvalue of a matrix's symmetric part."""

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function.local_model import at_least_rounding
from vujax._function.outer import SupportFunction
from vujax._linalg.simplex import project_simplex
from vujax._linalg.spectral import map_eigenvalues
from vujax._outer.matrix import SquareFunction, TopBlockModel, descending, on_stacks


def _on_simplex(values: Array, _: Array) -> tuple[Array, Array]:
    weights = project_simplex(values)
    return weights, weights > 0


class EigenvalueModel(TopBlockModel):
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


@on_stacks
class MaxEigenvalue(SquareFunction, SupportFunction):
    """The largest eigenvalue of the symmetric part of a square matrix, summed over a stack.

    Examples:
        >>> print(vu.MaxEigenvalue()(jnp.array([[2.0, 1.0], [1.0, 2.0]])))
        3.0
    """

    def value(self, y: Array) -> Array:
        return jnp.linalg.eigvalsh(y)[-1]

    def project_dual(self, s: Array) -> Array:
        return map_eigenvalues(_on_simplex, s, jnp.zeros((), s.dtype))

    def local_model(self, y: Array, tol: Array) -> EigenvalueModel:
        values, vectors = descending(y)
        tied = values[0] - values <= at_least_rounding(tol, jnp.max(jnp.abs(values)))
        model = EigenvalueModel.at(values, vectors, tied, values[0])
        return model.replace(enforced=model.enforced.at[0, 0].set(False))
