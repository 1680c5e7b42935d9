"""A Jacobian J and a Hessian B, as arrays or as products, with the Newton system they give."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from vujax._linalg.arrays import FEW, epsilon, reach, row_sums
from vujax._linalg.positive_definite import Solved, conjugate_gradients, solve_dense

Linear: TypeAlias = Callable[[Array], Array]

_DENSE_VARIABLES = 600
_DENSE_JACOBIAN = 2**25


def prefers_dense(variables: int, outputs: int) -> bool:
    return variables <= _DENSE_VARIABLES and variables * outputs <= _DENSE_JACOBIAN


class Dense(NamedTuple):
    columns: Array  # Jᵀ
    hessian: Array

    def push(self, d: Array) -> Array:
        return d @ self.columns

    def pull(self, s: Array) -> Array:
        return self.columns @ s

    def curve(self, d: Array) -> Array:
        return self.hessian @ d

    def absolute(self) -> "Dense":
        """|J| and |B|, which carry the sizes of inputs to the sizes of outputs."""
        return Dense(jnp.abs(self.columns), jnp.abs(self.hessian))

    def across(self, slope: Linear) -> Array:
        """Jᵀ slope J."""
        sloped = jax.vmap(slope)(self.columns)
        if sloped.shape[1] <= FEW:  # in a batch, tiny matrix products are slow
            return row_sums(sloped[:, None] * self.columns[None])
        return sloped @ self.columns.T

    def newton(
        self, slope: Linear, damping: Array | float, rhs: Array, tol: Array | float
    ) -> Solved:
        """Solve (B + damping + Jᵀ slope J) d = rhs."""
        matrix = self.hessian + self.across(slope)
        # The diagonal's own rounding must not outweigh the damping, whichever its sign.
        raised = matrix + jnp.abs(matrix) * (8 * epsilon(rhs.dtype) * jnp.sign(damping)) + damping
        return solve_dense(jnp.where(jnp.eye(len(rhs), dtype=bool), raised, matrix), rhs)


def _absolute(linear: Linear) -> Linear:
    return lambda sizes: reach(lambda leaves: linear(*leaves), [sizes])


class MatrixFree(NamedTuple):
    push: Linear
    pull: Linear
    curve: Linear
    diagonal: Callable[[Linear], Array]  # an estimate for B + Jᵀ slope J, given slope

    def absolute(self) -> "MatrixFree":
        push, pull, curve = map(_absolute, (self.push, self.pull, self.curve))
        return MatrixFree(push, pull, curve, self.diagonal)

    def newton(
        self, slope: Linear, damping: Array | float, rhs: Array, tol: Array | float
    ) -> Solved:
        def product(d: Array) -> Array:
            return self.curve(d) + damping * d + self.pull(slope(self.push(d)))

        return conjugate_gradients(product, rhs, tol, self.diagonal(slope) + jnp.abs(damping))


Operators: TypeAlias = Dense | MatrixFree
