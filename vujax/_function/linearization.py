"""A function at one point, with products by its Jacobian."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function.protocol import HasParts
from vujax._function.stack import Stack, stack
from vujax._jax.control import batched_somehow
from vujax._jax.layout import Layout
from vujax._jax.programs import has_primitive
from vujax._jax.pytree import Leaves, PyTree
from vujax._jax.residuals import lean_linearize
from vujax._jax.separable import separable_jacobian
from vujax._jax.varying import vary_like
from vujax._linalg.arrays import add, dot, probe, secant, split

# What JAX raises when asked to transpose or differentiate a backward pass with a loop or callback.
NO_DERIVATIVE = NotImplementedError, ValueError, TypeError, AssertionError
# How the derivative of a `custom_vjp` shows in a linear program.
_BACKWARD_ONLY = "custom_lin", "call_hi"


class Linearization:
    """A `Stack` with products by its Jacobian J, all from one forward pass."""

    def __init__(self, f: HasParts, x: PyTree, args: tuple) -> None:
        self.layout = Layout.of(x)
        self.x = self.layout.flatten(x)
        self.linearize(f, args)

    def linearize(self, f: HasParts, args: tuple) -> None:
        self.evaluate = functools.partial(stack, f, self.layout, args)

        def outputs(leaves: Leaves) -> tuple[tuple[Array, Leaves], Stack]:
            at = self.evaluate(leaves)
            return (at.smooth, at.ys), at

        self._linear, self.stack = lean_linearize(outputs, self.x)

    def hold_cheap_jacobians(self) -> bool:
        """Use the matrix Jᵢ wherever one backward pass gives it. Return whether it does for all."""
        at, linear, size = self.stack, self._linear, self.layout.size

        def jacobian(i: int) -> Leaves | None:
            y = at.ys[i]
            ones = jnp.ones(y.size, y.dtype)
            return separable_jacobian(lambda s: self.pull({i: s.reshape(y.shape)}), ones, size)

        computed = [i for i, pick in enumerate(at.picks) if pick is None]
        held = {i: rows for i in computed if (rows := jacobian(i))}

        def with_matrices(w: Leaves) -> tuple[Array, Leaves]:
            smooth, ys = linear(w)
            for i, rows in held.items():
                products = (jnp.tensordot(a, b, b.ndim) for a, b in zip(rows, w, strict=True))
                ys[i] = add(*products).reshape(ys[i].shape)
            return smooth, ys

        self._linear = with_matrices
        return len(held) == len(computed)

    def _pullback(self, choose: Callable[[Array, Leaves], Any], cotangent: Any) -> Leaves:
        # Transposing the chosen outputs alone skips the backward pass of all the others.
        return jax.linear_transpose(lambda w: choose(*self._linear(w)), self.x)(cotangent)[0]

    def pull(self, cotangents: dict[int, Array], smooth: bool = False) -> Leaves:
        """Σ Jᵢᵀ cotangents[i] over the given blocks, plus the smooth term's gradient if asked."""
        one = jnp.ones((), self.layout.dtype) if smooth else None
        pullback = functools.partial(
            self._pullback,
            lambda value, ys: (value if smooth else None, {i: ys[i] for i in cotangents}),
        )
        return batched_somehow(pullback, vary_like((one, cotangents), self.x))

    def push(self, tangent: Leaves) -> Leaves:
        """Jᵢ tangent for every block."""
        try:
            return self._push_at_once(tangent)
        except NO_DERIVATIVE:
            return self._push_by_rows(tangent)

    @functools.cached_property
    def runs_forward(self) -> bool:
        return not has_primitive(jax.make_jaxpr(self._linear)(self.x).jaxpr, _BACKWARD_ONLY)

    def _push_at_once(self, tangent: Leaves) -> Leaves:
        """The transpose of the backward pass serves most Φ with a `custom_vjp`."""
        if self.runs_forward:
            return self._linear(vary_like(tangent, self.x))[1]
        pull = functools.partial(self._pullback, lambda _, ys: ys)
        return jax.linear_transpose(pull, self.stack.ys)(vary_like(tangent, self.x))[0]

    def _push_by_rows(self, tangent: Leaves) -> Leaves:
        """One backward pass for each output, which is all that `odeint` allows."""
        shapes = [y.shape for y in self.stack.ys]
        indices = jnp.arange(sum(y.size for y in self.stack.ys))

        def entry(index: Array) -> Array:
            unit = split((indices == index).astype(self.layout.dtype), shapes)
            return dot(self.pull(dict(enumerate(unit))), tangent)

        return split(jax.lax.map(entry, indices), shapes)

    def tolerances_along(self, signed: bool) -> Leaves:
        """Rounding, relative to each entry of Φ and to its move when x moves by its own size.

        It tries one direction in general position, along which the move may cancel by chance.
        """
        at = self.stack
        sizes = [jnp.abs(y) for y in at.ys]
        if None in at.picks:
            direction = [a * b for a, b in zip(self.x, probe(self.x, signed), strict=True)]
            try:
                moves = self._push_at_once(direction)
            except NO_DERIVATIVE:  # an estimate is not worth a backward pass for each output
                moves = secant(lambda x: self.evaluate(x).ys, self.x, direction)
            triples = zip(sizes, moves, at.picks, strict=True)
            sizes = [size if pick else size + jnp.abs(move) for size, move, pick in triples]
        tolerances = [jnp.where(size < jnp.inf, at.rounding * size, 0) for size in sizes]
        return jax.lax.stop_gradient(tolerances)

    def tolerances(self) -> Leaves:
        """For each entry of Φ, how far from a tie or a zero still counts as on it by default."""
        return jax.tree.map(jnp.maximum, *map(self.tolerances_along, (True, False)))
