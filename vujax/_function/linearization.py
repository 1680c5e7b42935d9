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
from vujax._jax.pytree import Leaves, PyTree
from vujax._jax.varying import vary_like
from vujax._linalg.arrays import dot, reach, secant, split

# What JAX raises when asked to transpose or differentiate a backward pass with a loop or callback.
NO_DERIVATIVE = NotImplementedError, ValueError, TypeError, AssertionError


class Linearization:
    """A `Stack` with products by its Jacobian J, all from one forward pass."""

    def __init__(self, f: HasParts, x: PyTree, args: tuple) -> None:
        self.layout = Layout.of(x)
        self.x = self.layout.flatten(x)
        self.evaluate = functools.partial(stack, f, self.layout, args)

        def outputs(leaves: Leaves) -> tuple[tuple[Array, Leaves], Stack]:
            at = self.evaluate(leaves)
            return (at.smooth, at.ys), at

        _, self._linear, self.stack = jax.linearize(outputs, self.x, has_aux=True)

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

    def _push_at_once(self, tangent: Leaves) -> Leaves:
        """As a transpose of the backward pass, it also serves most Φ with a `custom_vjp`."""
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

    def _moves(self) -> Leaves:
        """How far each output moves when x moves by its own size."""
        try:
            return reach(self._push_at_once, self.x)
        except NO_DERIVATIVE:  # an estimate is not worth a backward pass for each output
            slope = functools.partial(secant, lambda x: self.evaluate(x).ys, self.x)
            return reach(functools.partial(batched_somehow, slope), self.x)

    def tolerances(self, tol: Array | float | None = None) -> Leaves:
        """For each entry of Φ, how far from a tie or a zero still counts as on it.

        The default is rounding, relative to the entry and to how much it moves when x is rounded.
        """
        at = self.stack
        if tol is not None:
            return [jnp.full_like(y, tol) for y in at.ys]
        sizes = [jnp.abs(y) for y in at.ys]
        if None in at.picks:
            moves = zip(sizes, self._moves(), at.picks, strict=True)
            sizes = [size if pick else size + move for size, move, pick in moves]
        return [jnp.where(size < jnp.inf, at.rounding * size, 0) for size in sizes]
