"""The blocks of a stacked Φ, seen as slices of one vector."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from vujax._function.stack import Stack
from vujax._jax.pytree import Leaves
from vujax._linalg.arrays import divide, join, probe, split
from vujax._subproblem.operators import Linear, MatrixFree


class Blocks:
    def __init__(self, at: Stack, x_shapes: Sequence[tuple[int, ...]]) -> None:
        self.outers, self.picks, self.dtype = at.outers, at.picks, at.smooth.dtype
        self.shapes, self.x_shapes = [y.shape for y in at.ys], x_shapes
        self.size = sum(map(math.prod, self.shapes))
        self.constrained = any(h.is_indicator for h in self.outers)
        self.huge = float(jnp.finfo(self.dtype).max) ** 0.6

    def join(self, ys: Leaves) -> Array:
        return join(ys) if ys else jnp.zeros(0, self.dtype)

    def split(self, y: Array) -> Leaves:
        return split(y, self.shapes) if self.shapes else []

    def outputs(self, at: Stack) -> Array:
        """Φ(x). A piece of −∞, as masking leaves in a maximum, becomes one far below the rest."""
        y = self.join(at.ys)
        return jnp.where(y == -jnp.inf, -self.huge, y)

    def map(self, function: Callable[..., Any], *vectors: Array) -> Array:
        """Apply function(block number, *slices) to each block, and join the results."""
        results = map(function, range(len(self.shapes)), *map(self.split, vectors))
        pairs = zip(results, self.shapes, strict=True)
        return self.join([jnp.broadcast_to(result, shape) for result, shape in pairs])

    @property
    def is_constraint(self) -> Array:
        """Which entries belong to an indicator."""
        return self.map(lambda i: self.outers[i].is_indicator).astype(bool)

    @property
    def is_direct(self) -> bool:
        """Whether each block acts on its own leaves of x, so that their sum has a known prox."""
        picked = [i for pick in self.picks if pick for i in pick.indices]
        return all(self.picks) and len(set(picked)) == len(picked) > 0

    @property
    def far(self) -> Array:
        """A remote point, whose projection on ∂h shows its size. Constraints have no such size."""
        (anywhere,) = probe([jnp.zeros(self.size, self.dtype)])
        return jnp.where(self.is_constraint, 0, anywhere) * self.huge**0.5

    def step(self, block: int, steps: Array) -> Array:
        """A block's prox step, which is a scalar unless its function is entrywise."""
        return steps if self.outers[block].is_entrywise else steps.ravel()[0]

    def dual(self, y: Array, steps: Array, limit: Linear = lambda s: s) -> tuple[Array, Array]:
        """`Subproblem.dual` for the outer functions. Norms and maxima have the conjugate 0."""

        def force(i: int, y: Array, steps: Array) -> Array:
            return self.outers[i].envelope_gradient(y, self.step(i, steps))

        forces = self.map(force, y, steps)
        s = limit(forces)
        if not self.constrained:
            return s, jnp.zeros((), self.dtype)
        return s, jnp.sum(jnp.where(self.is_constraint, s * (y - steps * forces), 0))

    def row_norms(self, norms: Array, multipliers: Array) -> Array:
        """Make J's row norms positive, and equal within blocks that take one prox step."""

        def one(block: int, norms: Array, multipliers: Array) -> Array:
            mean = jnp.mean(norms)
            if not self.outers[block].is_entrywise:
                # The rows that carry the multipliers count, unless they are constants.
                varying, weights = norms > 1e-12 * mean, jnp.abs(multipliers)
                typical = jnp.exp(jnp.mean(jnp.log(norms), where=varying))
                norms = jnp.maximum(divide(jnp.sum(weights * norms), weights.sum()), typical / 10)
            return jnp.where(norms > 0, norms, jnp.where(mean > 0, mean, 1))

        return self.map(one, norms, multipliers)

    def matrix_free(
        self, push: Linear, pull: Linear, curve: Linear, curvature: Array | float
    ) -> tuple[MatrixFree, Array]:
        """The operators, with a preconditioner, and for each block its rows' typical norm."""
        zeros = [jnp.zeros(shape, self.dtype) for shape in self.x_shapes]
        first, second = map(push, probe([join(zeros)] * 2))
        squares = 1.5 * (first**2 + second**2)

        def typical(block: int, squares: Array) -> Array:
            mean = jnp.mean(squares)
            return jnp.sqrt(jnp.where((mean > 0) & (self.picks[block] is None), mean, 1))

        def diagonal(slope: Linear) -> Array:
            # Exact for entrywise terms on x itself, which is where it matters most.
            signs = jnp.where(probe([squares])[0] < 0, -1, 1).astype(self.dtype)
            result, entries = zeros, self.split(jnp.abs(slope(signs)))
            for h, pick, entry in zip(self.outers, self.picks, entries, strict=True):
                if pick is not None:
                    own = entry if h.is_entrywise else jnp.mean(entry)
                    result = pick.put(result, pick.take(result) + own)
            return curvature + join(result)

        return MatrixFree(push, pull, curve, diagonal), self.map(typical, squares)
