"""f as the solver sees it: on flat vectors, with constraints as exact penalties."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function.function import Function
from vujax._function.stack import stack
from vujax._jax.layout import Layout
from vujax._linalg.arrays import all_finite, divide, join, norm, probe, require_dense, split
from vujax._solver.closure import Closed
from vujax._subproblem.blocks import Blocks
from vujax._subproblem.operators import Dense, Operators, prefers_dense


def linearize(function: Callable, x: Any) -> tuple[Callable, Any]:
    """The derivative of a function that returns (output, aux), and the aux.

    As the transpose of a pullback, it also serves a Φ with a `custom_vjp`.
    """
    output, pull, aux = jax.vjp(function, x, has_aux=True)
    push = jax.linear_transpose(lambda cotangent: pull(cotangent)[0], output)
    return lambda tangent: push(tangent)[0], aux


class Point(NamedTuple):
    x: Array
    smooth: Array
    y: Array


class Derivatives(NamedTuple):
    gradient: Array  # of the smooth term
    operators: Operators  # J, and the Hessian B of the Lagrangian
    row_norms: Array
    curvature: Array  # the size of B


class Problem:
    def __init__(self, f: Function, layout: Layout, matrix_free: bool | None) -> None:
        self.f, self.layout = f, layout
        self.stack = lambda x: stack(f, layout, (), split(x, layout.shapes))
        if isinstance(f, Closed):  # JAX cannot differentiate a `jit` whose rules hold tracers
            self.stack = jax.jit(self.stack)
        anywhere = self.stack(jnp.zeros(layout.size, layout.dtype))  # for what x does not change
        self.blocks = Blocks(anywhere, layout.shapes)
        self.eps = anywhere.rounding**1.25  # of the coarsest dtype that Φ returns
        sizes = layout.size, self.blocks.size
        self.dense = prefers_dense(*sizes) if matrix_free is None else not matrix_free
        if self.dense:
            require_dense((sum(sizes), layout.size), "The derivatives", "Pass matrix_free=True.")

    def evaluate(self, x: Array) -> Point:
        at = self.stack(x)
        return Point(x, at.smooth, self.blocks.outputs(at))

    def visit(self, x: Array) -> tuple[Point, Array]:
        """The point, and whether the values and slopes there are finite."""
        outputs, pull = jax.vjp(lambda x: self.evaluate(x)[1:], x)
        slopes = pull(jax.tree.map(jnp.ones_like, outputs))
        return Point(x, *outputs), all_finite((outputs, slopes))

    def into_sets(self, x: Array) -> Array:
        """Project x on the constraints that act on it directly, outside of which Φ may be NaN."""
        leaves = split(x, self.layout.shapes)
        for h, pick in zip(self.blocks.outers, self.blocks.picks, strict=True):
            if pick is not None and h.is_indicator:
                leaves = pick.put(leaves, h.prox(pick.take(leaves), 1.0))
        return join(leaves)

    def magnitude(self, block: int, values: Array) -> Array:
        """The size that a constraint's penalty weighs: entry by entry, or of the whole block."""
        return jnp.abs(values) if self.blocks.outers[block].is_entrywise else norm(values)

    def kinked_value(self, y: Array, penalties: Array) -> Array:
        """H(y), with each indicator replaced by its penalty times the distance to its set."""
        blocks, total = self.blocks, jnp.zeros((), y.dtype)
        for i, (part, penalty) in enumerate(
            zip(blocks.split(y), blocks.split(penalties), strict=True)
        ):
            if (h := blocks.outers[i]).is_indicator:
                distance = self.magnitude(i, h.envelope_gradient(part, 1.0))
                total += jnp.sum(blocks.step(i, penalty) * distance)
            else:
                total += h.value(part)
        return total

    def dual(self, y: Array, steps: Array, penalties: Array) -> tuple[Array, Array]:
        """`Blocks.dual` for `kinked_value`: no constraint pulls harder than its penalty."""

        def capped(i: int, force: Array, penalty: Array) -> Array:
            if not self.blocks.outers[i].is_indicator:
                return force
            size = self.magnitude(i, force)
            unit = jnp.sign(force) if self.blocks.outers[i].is_entrywise else divide(force, size)
            return jnp.where(size > penalty, penalty * unit, force)

        return self.blocks.dual(y, steps, lambda forces: self.blocks.map(capped, forces, penalties))

    def first_order(self, x: Array, multipliers: Array) -> tuple[tuple[Array, Array], Array]:
        """Φ(x) with the Lagrangian's gradient, and the smooth term's gradient."""
        (smooth, y), pull = jax.vjp(lambda x: self.evaluate(x)[1:], x)
        one = jnp.ones_like(smooth)
        return (y, pull((one, multipliers))[0]), pull((one, jnp.zeros_like(y)))[0]

    def differentiate(self, x: Array, multipliers: Array) -> Derivatives:
        linear, gradient = linearize(lambda x: self.first_order(x, multipliers), x)
        if self.dense:
            columns, hessian = jax.vmap(linear)(jnp.eye(len(x), dtype=x.dtype))
            norms = self.blocks.row_norms(jnp.linalg.norm(columns, axis=0), multipliers)
            return Derivatives(gradient, Dense(columns, hessian), norms, jnp.max(jnp.abs(hessian)))

        def push(d: Array) -> Array:
            return linear(d)[0]

        def pull(s: Array) -> Array:
            return jax.linear_transpose(push, x)(s)[0]

        def curve(d: Array) -> Array:
            return linear(d)[1]

        (direction,) = probe([x])
        curvature = norm(curve(direction)) / norm(direction)
        operators, norms = self.blocks.matrix_free(push, pull, curve, curvature)
        return Derivatives(gradient, operators, norms, curvature)
