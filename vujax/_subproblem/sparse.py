"""J and B where their rows have a few entries, as in signals, images and trajectories.

Newton's matrix is read from a few products and factorised in a band. That factor only preconditions
conjugate gradients, so what the pattern leaves out, such as a budget, costs iterations and no more.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from vujax._jax.control import while_loop
from vujax._jax.sparsity import WIDEST_ROW, Pattern, is_wide
from vujax._jax.varying import vary_like
from vujax._linalg.arrays import DENSE_LIMIT, divide, epsilon, largest, probe
from vujax._linalg.banded import Band, Factor, compressed
from vujax._linalg.connected import is_graph
from vujax._linalg.entries import Entries
from vujax._linalg.least_curvature import least_curvature
from vujax._linalg.positive_definite import Solved, conjugate_gradients
from vujax._subproblem.operators import DIAGONAL_UNITS, Linear, Solver

# Each row or variable that touches too many others costs a product, and an iteration of each solve.
MOST_WIDE = 16
# A band of more than this share of the variables saves little over a dense factorisation.
_WIDEST_BAND = 1 / 8
# A factorisation that fails is tried again with a shift that is this many times larger.
_SHIFT_GROWTH = 30.0
# Conjugate gradients that need more than this beside a factor are stuck on a singular matrix,
# unless h couples many rows. What the band then leaves out may have any rank.
_MAX_STEPS = 8 * MOST_WIDE


class Structure:
    """The patterns of one problem.

    Attributes:
        wide: The rows of J that are left out of the band.
        coupled: The rows that h couples with too many others. Only their diagonal is in the band.
        hubs: The variables that touch too many others, of which the same holds.
        is_whole: Whether nothing is left out.
        graph: J's pattern, if no row has more than two entries.
        colours: For each variable, a number that none of its neighbours' neighbours has.
    """

    def __init__(self, jacobian: Pattern, hessian: Pattern, coupling: Pattern) -> None:
        """`coupling` is the pattern of the derivative of h's prox."""
        self.wide, self.coupled = is_wide(jacobian), is_wide(coupling)
        jacobian = sparse.diags_array(~self.wide, dtype=bool) @ jacobian[:, :-1]
        self.graph = jacobian if is_graph(jacobian) and not self.wide.any() else None
        degrees = np.bincount(jacobian.indices, minlength=jacobian.shape[1])
        self.hubs = is_wide(hessian) | (degrees > 4 * WIDEST_ROW)
        others = sparse.diags_array(~self.hubs, dtype=bool)
        identity = sparse.eye_array(len(self.hubs), dtype=bool)
        self.jacobian, self.hessian = (
            jacobian.tocoo(),
            (others @ hessian[:, :-1] @ others + identity).tocoo(),
        )
        near, narrow = jacobian @ others, sparse.diags_array(~self.coupled, dtype=bool)
        newton = self.hessian + near.T @ near + near.T @ narrow @ coupling[:, :-1] @ narrow @ near
        self.band = Band(sparse.csr_array(newton + newton.T))
        self.is_whole = not (self.wide.any() or self.coupled.any() or self.hubs.any())

    @classmethod
    def of(
        cls, jacobian: Pattern, hessian: Pattern, coupling: Callable[[], Pattern]
    ) -> Self | None:
        """None unless the problem is sparse, with a band that fits in memory."""
        if is_wide(jacobian).sum() + is_wide(hessian).sum() > MOST_WIDE:
            return None
        found = cls(jacobian, hessian, coupling())
        size, width = found.band.size, found.band.width
        if found.hubs.sum() > MOST_WIDE or width > min(_WIDEST_BAND * size, DENSE_LIMIT / 4 / size):
            return None
        colours = found.band.colours()
        found.colours = np.where(found.hubs, colours.max() + np.cumsum(found.hubs), colours)
        return found

    colours: np.ndarray

    def read(self, products: Array, rows: np.ndarray, columns: np.ndarray) -> Array:
        """Entries of a matrix, from its products with the colours."""
        return products.ravel()[(self.colours[columns] * products.shape[1] + rows).astype(np.int32)]


class Sparse(NamedTuple):
    push: Linear
    pull: Linear
    curve: Linear
    jacobian: Entries
    hessian: Entries
    structure: Structure
    trusting: bool = False  # whether the factor's solution may go unchecked, as for a trial step

    @classmethod
    def of(cls, structure: Structure, push: Linear, pull: Linear, curve: Linear, x: Array) -> Self:
        size, outputs, (wide,) = len(x), len(structure.wide), np.nonzero(structure.wide)
        rows, columns = structure.jacobian.coords
        values = structure.read(compressed(push, structure.colours, x), rows, columns)
        if len(wide):
            whole = jax.vmap(pull)(jax.nn.one_hot(wide, outputs, dtype=x.dtype))
            values, rows = jnp.append(values, whole), np.append(rows, np.repeat(wide, size))
            columns = np.append(columns, np.tile(np.arange(size), len(wide)))
        jacobian = Entries(rows.astype(np.int32), columns.astype(np.int32), values, (outputs, size))
        rows, columns = (a.astype(np.int32) for a in structure.hessian.coords)
        values = structure.read(compressed(curve, structure.colours, x), rows, columns)
        hessian = Entries(rows, columns, values, (size, size))
        return cls(push, pull, curve, jacobian, hessian, structure)

    @property
    def pays_for_stiffness(self) -> bool:
        return bool(self.structure.coupled.any())

    def _mapped(self, function: Callable[[Array], Array]) -> "Sparse":
        jacobian, hessian = self.jacobian.map(function), self.hessian.map(function)
        return Sparse(jacobian.push, jacobian.pull, hessian.push, jacobian, hessian, self.structure)

    def absolute(self) -> "Sparse":
        return self._mapped(jnp.abs)

    def roots(self) -> tuple["Sparse", "Sparse"]:
        return self._mapped(lambda a: jnp.abs(a) ** 0.25), self._mapped(
            lambda a: jnp.abs(jnp.sign(a))
        )

    def scaled(self, lengths: Array) -> "Sparse":
        jacobian, hessian = self.jacobian, self.hessian
        return Sparse(
            lambda d: self.push(lengths * d),
            lambda s: lengths * self.pull(s),
            lambda d: lengths * self.curve(lengths * d),
            jacobian.map(lambda a: a * lengths[jacobian.columns]),
            hessian.map(lambda a: a * lengths[hessian.rows] * lengths[hessian.columns]),
            self.structure,
        )

    def concavity(self, margin: Array) -> Array:
        """The size of B, or zero if the band shows that B plus `margin` is definite."""
        definite = self.structure.band.factorize(self._band(jnp.zeros_like, margin)).definite
        size = largest(self.curve(*probe([self.curvatures()])))
        return jnp.where(definite & (not self.structure.hubs.any()), 0, size)

    def curvatures(self) -> Array:
        rows, columns, values, _ = self.hessian
        (places,) = np.nonzero(rows == columns)
        return jnp.abs(values[places[np.argsort(rows[places])].astype(np.int32)])

    def cross_terms(self, sizes: Array) -> Array:
        if np.array_equal(self.hessian.rows, self.hessian.columns):
            return jnp.zeros_like(sizes)
        hessian, roots = self.hessian, jnp.sqrt(self.curvatures())
        explained = roots[hessian.rows] * roots[hessian.columns]
        return hessian.map(lambda a: jnp.maximum(jnp.abs(a) - explained, 0)).push(sizes)

    def row_norms(self) -> Array:
        ones = jnp.ones(self.jacobian.shape[1], self.jacobian.values.dtype)
        unit = largest(self.absolute().push(ones))  # so that the squares stay in range
        return unit * jnp.sqrt(self.jacobian.map(lambda a: divide(a, unit) ** 2).push(ones))

    def _product(self, slope: Linear, damping: Array | float) -> Linear:
        return lambda d: self.curve(d) + damping * d + self.pull(slope(self.push(d)))

    def _in_band(self, slope: Linear) -> Linear:
        """`slope` without the wide rows, and only an estimate of its diagonal on coupled ones."""
        wide, coupled = self.structure.wide, self.structure.coupled
        if not (wide.any() or coupled.any()):
            return slope
        (anywhere,) = probe([jnp.zeros(len(wide), self.hessian.values.dtype)])
        diagonal = jnp.where(coupled & ~wide, jnp.abs(slope(jnp.sign(anywhere))), 0)
        narrow = ~(wide | coupled)
        return lambda w: jnp.where(narrow, slope(jnp.where(narrow, w, 0)), diagonal * w)

    def _band(self, slope: Linear, damping: Array | float) -> Array:
        """The entries of Newton's matrix that lie in the band."""
        band, like = self.structure.band, self.hessian.values
        product = self._product(self._in_band(slope), 0.0)
        products = compressed(product, self.structure.colours, like)
        values = self.structure.read(products, band.rows, band.columns)
        eps, on_diagonal = epsilon(like.dtype), band.rows == band.columns
        damping = jnp.broadcast_to(jnp.asarray(damping, like.dtype), (band.size,))[band.rows]
        # The diagonal's own rounding must not outweigh the damping, whichever its sign.
        raised = values + DIAGONAL_UNITS * eps * jnp.abs(values) * jnp.sign(damping) + damping
        return jax.lax.stop_gradient(jnp.where(on_diagonal, raised, values))

    def _shifted(self, values: Array) -> tuple[Factor, Array]:
        """The band's factor, shifted until it is definite, and whether it needed no shift."""
        band, eps = self.structure.band, epsilon(values.dtype)
        on_diagonal = band.rows == band.columns
        size = jnp.where(largest(values) > 0, largest(values), 1)

        def attempt(state: tuple[Factor, Array]) -> tuple[Factor, Array]:
            factor = band.factorize(jnp.where(on_diagonal, values + state[1] * size, values))
            return factor, jnp.maximum(_SHIFT_GROWTH * state[1], eps)

        def unfinished(state: tuple[Factor, Array]) -> Array:
            return ~state[0].definite & (state[1] < _SHIFT_GROWTH * WIDEST_ROW**2)

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(band.factorize, values))
        start = vary_like((blank, jnp.zeros((), values.dtype)), values)
        factor, shift = while_loop(unfinished, attempt, start)
        return factor, shift <= eps

    def factorize(self, slope: Linear, damping: Array | float) -> Solver:
        band, is_whole, values = (
            self.structure.band,
            self.structure.is_whole,
            self._band(slope, damping),
        )
        if self.trusting and is_whole:
            exact = band.factorize(values)
            return lambda rhs, _: Solved(band.solve(exact, rhs), exact.definite)
        (factor, definite), product = self._shifted(values), self._product(slope, damping)
        most = None if self.pays_for_stiffness else _MAX_STEPS

        def solve(rhs: Array, tol: Array | float | None) -> Solved:
            found = conjugate_gradients(product, rhs, tol, lambda r: band.solve(factor, r), most)
            return found._replace(definite=found.definite & (definite | (not is_whole)))

        return solve

    def most_negative(self, slope: Linear) -> tuple[Array, Array]:
        (anywhere,) = probe([self.curvatures()])
        margin = DIAGONAL_UNITS * epsilon(anywhere.dtype) * jnp.mean(self.curvatures())
        solver = functools.partial(self.factorize, slope)
        least = jnp.finfo(anywhere.dtype).tiny
        return least_curvature(self._product(slope, 0.0), solver, anywhere, margin + least)
