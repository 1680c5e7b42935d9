"""The blocks of a stacked Φ, seen as slices of one vector."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from vujax._function.stack import Stack
from vujax._jax.pytree import Leaves
from vujax._linalg.arrays import divide, join, probe, split
from vujax._outer.box import EqualsZero
from vujax._outer.euclidean import L2Norm
from vujax._subproblem.operators import Linear, MatrixFree, Operators, evened

# A row this small beside its block is that of a constant, up to rounding.
_CONSTANT = 1e-14


class KeptEquation(EqualsZero):
    """Part of a set on x itself. Every trial point is projected on it, so it must never yield."""


class Blocks:
    def __init__(self, at: Stack, x_shapes: Sequence[tuple[int, ...]]) -> None:
        self.outers, self.picks, self.dtype = at.outers, at.picks, at.smooth.dtype
        self.shapes, self.x_shapes = [y.shape for y in at.ys], x_shapes
        self.size = sum(map(math.prod, self.shapes))
        self.constrained = any(h.is_indicator for h in self.outers)
        # It stands for infinity: above any number that can be squared, yet far from overflow.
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
    def is_set_on_x(self) -> Array:
        """Which entries belong to a constraint that picks leaves of x."""
        return self.map(lambda i: self.picks[i] is not None).astype(bool) & self.is_constraint

    @property
    def is_on_x(self) -> Array:
        """Which entries belong to a term on x itself."""
        kept = [isinstance(h, KeptEquation) for h in self.outers]
        return self.map(lambda i: kept[i] or self.picks[i] is not None).astype(bool)

    @property
    def constrains_phi(self) -> bool:
        """Whether a constraint acts on anything but x itself."""
        pairs = zip(self.outers, self.picks, strict=True)
        return any(h.is_indicator and not pick for h, pick in pairs)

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

    def coupled_axes(self, block: int) -> tuple[int, ...]:
        """The axes along which a block's entries take one prox step: in a stack, each member's."""
        h, axes = self.outers[block], tuple(range(len(self.shapes[block])))
        return () if h.is_entrywise else axes[-getattr(h, "member_axes", 0) :]

    def step(self, block: int, steps: Array) -> Array:
        """A block's prox step, which is a scalar if it couples all its entries."""
        is_whole = len(self.coupled_axes(block)) == steps.ndim
        return steps.ravel()[0] if is_whole and steps.ndim else steps

    def magnitude(self, block: int, values: Array) -> Array:
        """The size of each entry, or the norm of those that it is coupled with."""
        if not (axes := self.coupled_axes(block)):
            return jnp.abs(values)
        return L2Norm(axes).norms(values)

    def totals(self, values: Array) -> Array:
        """For each entry, the sum over those that it is coupled with."""
        return self.map(lambda i, v: jnp.sum(v, self.coupled_axes(i), keepdims=True), values)

    def prox(self, y: Array, steps: Array) -> Array:
        return self.map(lambda i, y, t: self.outers[i].prox(y, self.step(i, t)), y, steps)

    def dual(self, y: Array, steps: Array, limit: Linear = lambda s: s) -> tuple[Array, Array]:
        """`Subproblem.dual` for the outer functions. Norms and maxima have the conjugate 0."""

        def force(i: int, y: Array, steps: Array) -> Array:
            return self.outers[i].envelope_gradient(y, self.step(i, steps))

        forces = self.map(force, y, steps)
        s = limit(forces)
        if not self.constrained:
            return s, jnp.zeros((), self.dtype)
        return s, jnp.sum(jnp.where(self.is_constraint, s * (y - steps * forces), 0))

    def row_norms(self, operators: Operators, multipliers: Array) -> Array:
        """J's row norms, made positive, and equal within blocks that take one prox step."""

        def one(block: int, norms: Array, multipliers: Array) -> Array:
            mean, axes = jnp.mean(norms), self.coupled_axes(block)
            if isinstance(operators, MatrixFree):  # conjugate gradients pay for the stiffest rows
                entries = math.prod(norms.shape[axis] for axis in axes)
                norms = self.magnitude(block, norms) / entries**0.5 if axes else evened(norms)
            elif axes:
                # The rows that carry the multipliers count, unless they are constants.
                total = functools.partial(jnp.sum, axis=axes, keepdims=True)
                varying, weights = norms > _CONSTANT * total(norms), jnp.abs(multipliers)
                typical = jnp.exp(jnp.mean(jnp.log(norms), axes, keepdims=True, where=varying))
                norms = jnp.maximum(divide(total(weights * norms), total(weights)), typical / 10)
            return jnp.where(norms > 0, norms, jnp.where(mean > 0, mean, 1))

        return self.map(one, operators.row_norms(), multipliers)

    def matrix_free(self, push: Linear, pull: Linear, curve: Linear) -> MatrixFree:
        """The operators, with a preconditioner that is exact for entrywise terms on x itself."""

        def diagonal(slope: Linear) -> Array:
            result = [jnp.zeros(shape, self.dtype) for shape in self.x_shapes]
            (anywhere,) = probe([jnp.zeros(self.size, self.dtype)])
            entries = self.split(jnp.abs(slope(jnp.sign(anywhere))))
            for h, pick, entry in zip(self.outers, self.picks, entries, strict=True):
                if pick is not None:
                    own = entry if h.is_entrywise else jnp.mean(entry)
                    result = pick.put(result, pick.take(result) + own)
            return join(result)

        flat = jnp.zeros(sum(map(math.prod, self.x_shapes)), self.dtype)
        return MatrixFree(push, pull, curve, diagonal, flat)
