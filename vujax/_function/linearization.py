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
from vujax._jax.layout import Layout
from vujax._jax.pytree import Leaves, PyTree
from vujax._linalg.arrays import reach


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

    def _transpose(self, choose: Callable[[Array, Leaves], Any], cotangent: Any) -> Leaves:
        # Transposing the chosen outputs alone skips the backward pass of all the others.
        return jax.linear_transpose(lambda w: choose(*self._linear(w)), self.x)(cotangent)[0]

    def pull(self, cotangents: dict[int, Array], smooth: bool = False) -> Leaves:
        """Σ Jᵢᵀ cotangents[i] over the given blocks, plus the smooth term's gradient if asked."""
        one = jnp.ones((), self.layout.dtype) if smooth else None
        return self._transpose(
            lambda value, ys: (value if smooth else None, {i: ys[i] for i in cotangents}),
            (one, cotangents),
        )

    def push(self, tangent: Leaves) -> Leaves:
        """Jᵢ tangent for every block. As a transpose, it also serves a Φ with a `custom_vjp`."""
        pull = functools.partial(self._transpose, lambda _, ys: ys)
        return jax.linear_transpose(pull, self.stack.ys)(tangent)[0]

    def tolerances(self, tol: Array | float | None = None) -> Leaves:
        """For each entry of Φ, how far from a tie or a zero still counts as on it.

        The default is rounding, relative to the entry and to how much it moves when x is rounded.
        """
        at = self.stack
        if tol is not None:
            return [jnp.full_like(y, tol) for y in at.ys]
        sizes = [jnp.abs(y) for y in at.ys]
        if None in at.picks:
            moves = zip(sizes, reach(self.push, self.x), at.picks, strict=True)
            sizes = [size if pick else size + move for size, move, pick in moves]
        return [jnp.where(size < jnp.inf, at.rounding * size, 0) for size in sizes]
