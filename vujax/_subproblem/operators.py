"""A Jacobian J and a Hessian B, as arrays or as products, with the Newton system they give."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from vujax._jax.control import while_loop
from vujax._linalg.arrays import FEW, column_norms, divide, epsilon, probe, reach, row_sums
from vujax._linalg.least_curvature import least_curvature
from vujax._linalg.positive_definite import Solved, conjugate_gradients, factorize
from vujax._subproblem.precision import Precision

Linear: TypeAlias = Callable[[Array], Array]
# Of a right side and a tolerance. With none, the solve is a test for negative curvature.
Solver: TypeAlias = Callable[[Array, Array | float | None], Solved]

_DENSE_VARIABLES = 600
_DENSE_JACOBIAN = 2**25
# From this many random products, a row's norm is off by a factor of 8 once in a million times.
_PROBES = 8
# So estimates that lie within this factor of each other may all stand for the same number.
SCATTER = 64.0
# Each sweep of an equilibration halves the orders of magnitude between the rows.
_SWEEPS = 6
# A factorisation raises the diagonal by this many units in the last place, which is its rounding.
DIAGONAL_UNITS = 8


def prefers_dense(variables: int, outputs: int, most: int = _DENSE_VARIABLES) -> bool:
    return variables <= most and variables * outputs <= _DENSE_JACOBIAN


class Dense(NamedTuple):
    columns: Array  # Jᵀ
    hessian: Array

    @property
    def pays_for_stiffness(self) -> bool:
        """Whether stiffer kinks make a solve longer, as they do where no factor holds them."""
        return False

    def push(self, d: Array) -> Array:
        return d @ self.columns

    def pull(self, s: Array) -> Array:
        return self.columns @ s

    def curve(self, d: Array) -> Array:
        return self.hessian @ d

    def absolute(self) -> "Dense":
        """|J| and |B|, which carry the sizes of inputs to the sizes of outputs."""
        return Dense(jnp.abs(self.columns), jnp.abs(self.hessian))

    def roots(self) -> tuple["Dense", "Dense"]:
        """The fourth roots of |J|, and the pattern of its entries that are not zero."""
        entries = jnp.sqrt(jnp.sqrt(jnp.abs(self.columns))), (self.columns != 0)
        roots, pattern = (self._replace(columns=a.astype(self.hessian.dtype)) for a in entries)
        return roots, pattern

    def scaled(self, lengths: Array) -> "Dense":
        """The operators in variables that count in units of `lengths`."""
        column = lengths[:, None]
        return Dense(column * self.columns, column * self.hessian * lengths[None])

    def curvatures(self) -> Array:
        return jnp.abs(self.hessian.ravel()[:: len(self.hessian) + 1])

    def cross_terms(self, sizes: Array) -> Array:
        """|B| `sizes`, less what the diagonal accounts for: all if B is convex, none of x₀x₁."""
        roots = jnp.sqrt(self.curvatures())
        return jnp.maximum(jnp.abs(self.hessian) - roots[:, None] * roots[None], 0) @ sizes

    def row_norms(self) -> Array:
        return column_norms(self.columns)

    def across(self, slope: Linear) -> Array:
        """Jᵀ slope J."""
        sloped = jax.vmap(slope)(self.columns)
        if sloped.shape[1] <= FEW:  # in a batch, tiny matrix products are slow
            return row_sums(sloped[:, None] * self.columns[None])
        return sloped @ self.columns.T

    def factorize(self, slope: Linear, damping: Array | float) -> Solver:
        """A solver for Newton's system, whose matrix is B + damping + Jᵀ slope J."""
        matrix = self.hessian + self.across(slope)
        # The diagonal's own rounding must not outweigh the damping, whichever its sign.
        damping = jnp.broadcast_to(jnp.asarray(damping, matrix.dtype), (len(matrix),))[None]
        rounding = DIAGONAL_UNITS * epsilon(matrix.dtype) * jnp.abs(matrix)
        raised = matrix + rounding * jnp.sign(damping) + damping
        solve = factorize(jnp.where(jnp.eye(len(matrix), dtype=bool), raised, matrix))
        return lambda rhs, _: solve(rhs)

    def spectrum(self, slope: Linear) -> tuple[Array, Array]:
        """The eigenvalues of B + Jᵀ slope J, in rising order, and its eigenvectors."""
        return jnp.linalg.eigh(self.hessian + self.across(slope))

    def most_negative(self, slope: Linear) -> tuple[Array, Array]:
        """The least curvature of B + Jᵀ slope J, if it is negative, and its unit direction."""
        values, vectors = self.spectrum(slope)
        return jnp.minimum(values[0], 0), vectors[:, 0]


def _absolute(linear: Linear) -> Linear:
    return lambda sizes: reach(lambda leaves: linear(*leaves), [sizes])


def _norms(linear: Linear, sizes: Array) -> Array:
    """Estimates of the norms of the rows of a linear map, with its columns times `sizes`."""
    (signs,) = probe([jnp.zeros((_PROBES, len(sizes)), sizes.dtype)])
    return column_norms(jax.vmap(linear)(signs * sizes[None])) * (3 / _PROBES) ** 0.5


def evened(estimates: Array) -> Array:
    """Estimates from random products, or their mean if they differ by no more than chance."""
    known = estimates > 0
    least = jnp.min(estimates, where=known, initial=jnp.inf)
    alike = jnp.max(estimates, initial=0) <= SCATTER * least
    return jnp.where(alike & known, jnp.mean(estimates, where=known), estimates)


class MatrixFree(NamedTuple):
    push: Linear
    pull: Linear
    curve: Linear
    diagonal: Callable[[Linear], Array]  # an estimate for Jᵀ slope J, given slope
    bending: Array | float = 0.0  # an estimate for the diagonal of |B|

    @property
    def pays_for_stiffness(self) -> bool:
        return True

    def absolute(self) -> "MatrixFree":
        push, pull, curve = map(_absolute, (self.push, self.pull, self.curve))
        return self._replace(push=push, pull=pull, curve=curve)

    def roots(self) -> tuple["MatrixFree", "MatrixFree"]:
        """As `Dense.roots`, with each row and each column taken as one entry: its norm."""

        def mapped(after: Linear) -> MatrixFree:
            return self._replace(
                push=lambda u: after(_norms(self.push, u**4)),
                pull=lambda u: after(_norms(self.pull, u**4)),
            )

        return mapped(lambda norms: norms**0.25), mapped(jnp.sign)

    def scaled(self, lengths: Array) -> "MatrixFree":
        return MatrixFree(
            lambda d: self.push(lengths * d),
            lambda s: lengths * self.pull(s),
            lambda d: lengths * self.curve(lengths * d),
            lambda slope: lengths**2 * self.diagonal(slope),
            lengths**2 * self.bending,
        )

    def curvatures(self) -> Array:
        return jnp.asarray(self.bending)

    def row_norms(self) -> Array:
        return _norms(self.push, jnp.ones_like(self.bending))

    def measured(self, like: Array) -> "MatrixFree":
        """With `bending` such that B over it has rows of norm about 1 (Ruiz's equilibration)."""

        def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            scale = divide(1, jnp.sqrt(state[0]))
            norms = scale * _norms(self.curve, scale)
            even = evened(norms)
            return state[0] * even, jnp.any(even != norms), state[2] + 1

        def unfinished(state: tuple[Array, Array, Array]) -> Array:
            return ~state[1] & (state[2] < _SWEEPS)

        start = jnp.ones_like(like), jnp.bool(False), jnp.int32(0)
        return self._replace(bending=while_loop(unfinished, sweep, start)[0])

    def _product(self, slope: Linear, damping: Array | float) -> Linear:
        return lambda d: self.curve(d) + damping * d + self.pull(slope(self.push(d)))

    def factorize(self, slope: Linear, damping: Array | float) -> Solver:
        diagonal = self.bending + self.diagonal(slope) + jnp.abs(damping)
        diagonal = jnp.where(diagonal > 0, diagonal, 1)
        product = self._product(slope, damping)
        return lambda rhs, tol: conjugate_gradients(product, rhs, tol, lambda r: r / diagonal)

    def most_negative(self, slope: Linear) -> tuple[Array, Array]:
        (anywhere,) = probe([self.curvatures()])
        margin = Precision(epsilon(anywhere.dtype)).half * jnp.mean(self.bending)
        solver = functools.partial(self.factorize, slope)
        return least_curvature(self._product(slope, 0.0), solver, anywhere, margin)


class Operators(Protocol):
    """What `Dense`, `MatrixFree` and `Sparse` share. `Dense` says what each method gives."""

    @property
    def push(self) -> Linear: ...
    @property
    def pull(self) -> Linear: ...
    @property
    def curve(self) -> Linear: ...
    @property
    def pays_for_stiffness(self) -> bool: ...
    def absolute(self) -> "Operators": ...
    def roots(self) -> tuple["Operators", "Operators"]: ...
    def scaled(self, lengths: Array) -> "Operators": ...
    def curvatures(self) -> Array: ...
    def row_norms(self) -> Array: ...
    def factorize(self, slope: Linear, damping: Array | float) -> Solver: ...
    def most_negative(self, slope: Linear) -> tuple[Array, Array]: ...
