"""`trace`: a function with kinks, from plain JAX code."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function.compose import Composite, CompositeWithAux
from vujax._function.function import Function
from vujax._function.protocol import Parts
from vujax._jax.compile import compiled
from vujax._jax.pytree import Module, Packed, PyTree, as_pytree, is_data
from vujax._tracing import activity, sites
from vujax._tracing.findings import findings
from vujax._tracing.graph import Node, Values, apply
from vujax._tracing.program import Program, roots
from vujax._tracing.source import locate
from vujax._tracing.split import Split, split
from vujax._tracing.terms import Term, describe


class Reader(Module):
    """Returns what `fun` does, a value or a pair (value, aux), with `Parts` for the value."""

    fun: Callable

    def __call__(self, x: PyTree, *args: Any) -> Parts | tuple[Parts, PyTree]:
        with jax.disable_jit(False):  # A function can only be read as a whole.
            (parts, summary), *aux = _read(self.fun, x, args).unpack()
        findings(self.fun)[:] = summary
        # A term is a mask only if it gets the very objects that are the leaves of x.
        leaves = list(filter(is_data, jax.tree.leaves(x)))
        terms = tuple(
            (h, jax.tree.map(lambda y: leaves[y] if isinstance(y, int) else y, ys))
            for h, ys in parts.terms
        )
        parts = parts._replace(terms=terms)
        return (parts, aux[0]) if aux else parts

    def __repr__(self) -> str:
        fun = getattr(self.fun, "function", self.fun)
        name = f"trace({getattr(fun, '__name__', type(fun).__name__)})"
        lines = findings(self.fun)
        return "\n".join([f"{name} =", *lines]) if lines else f"{name}, not yet called"


class Found(Function):
    """The function whose parts a `Reader` has found."""

    def parts(self, x: PyTree, *args: Any) -> Parts:
        if not isinstance(x, Parts):
            raise TypeError(
                "A traced function must return a scalar, got a pair. If that is (value, aux), "
                "pass has_aux=True to vu.trace."
            )
        return x


class Traced(Composite):
    def __repr__(self) -> str:
        return repr(self.inner)


class TracedWithAux(CompositeWithAux):
    __repr__ = Traced.__repr__


@compiled
def _read(fun: Callable, x: PyTree, args: tuple) -> Packed:
    """The parts and a summary, then any aux. In the terms, a leaf of x is given by its number.

    Under `jit`, a function is read once for each shape of its arguments.
    """
    program = Program(fun, x, args)
    result, numbers = program.result, {leaf: i for i, leaf in enumerate(program.names)}
    output, *aux = result if isinstance(result, tuple | list) and len(result) == 2 else [result]

    def evaluate(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda a: program.values(a) if isinstance(a, Node) else a, tree)

    def pair(term: Term) -> tuple:
        is_plain = term.weight is None or term.weight.number == 1
        outer = term.outer if is_plain else term.outer.weighted(evaluate(term.weight))
        ys = [numbers.get(y, y) for y in term.ys]
        return outer, ys[0] if len(ys) == 1 else ys

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        found = split(_real_scalar(output))
        program.values.many(program.graph.effects)
        smooth, terms, aux = evaluate((found.smooth, tuple(map(pair, found.terms)), aux))
        parts = Parts(smooth, terms, _on_inner_kink(found, program.values.frozen()))
    return Packed.of(((parts, _summary(found, program.names)), *aux))


def _real_scalar(output: PyTree) -> Node:
    if not isinstance(output, Node):
        kind = type(output).__name__
        raise TypeError(f"A traced function must return a floating-point scalar, got a {kind}.")
    if output.shape:
        raise ValueError(
            f"A traced function must return a scalar, got the shape {output.shape}. Reduce it, "
            "for example with jnp.sum or jnp.max."
        )
    if output.is_inexact and not output.is_real:
        raise TypeError("A traced function must return a real number, got a complex one.")
    return output if output.is_real else apply(lambda a: a.astype(float), output)


def _on_inner_kink(found: Split, values: Values) -> Array | bool:
    def check(nodes: list[Node], values: Values) -> Array:
        return activity.active(nodes, roots(found), values).any()

    on_kink = check(found.inner, values) if found.inner else False
    if found.doubtful:
        negative = jnp.stack([jnp.any(values(node)) for node in found.negative])
        concave = functools.partial(check, found.doubtful, values.fork())
        on_kink |= activity.if_any(negative, concave, jnp.asarray(False))
    return on_kink


def _summary(found: Split, names: dict[Node, str]) -> list[str]:
    def place(source: Any) -> str:
        return "{}:{}".format(*locate(source))

    lines = [f"{describe(term, names)}  ({place(term.source)})" for term in found.terms]
    if found.smooth.number != 0 or not lines:
        lines.append("a smooth term" if found.smooth.varies else "a constant")
    left = (
        f"  left in Φ: {sites.kind(a)}  ({place(a.source)})" for a in sites.flattened(found.inner)
    )
    return [f"    {lines[0]}", *(f"  + {line}" for line in lines[1:]), *dict.fromkeys(left)]


def trace(fun: Callable, *, has_aux: bool = False) -> Function:
    """Find the outer functions and Φ in plain JAX code.

    The outermost convex kinks become terms. Every other kink stays in Φ, and a point that sits on
    one gets the status `INNER_KINK`. Once the result has been used, printing it shows the terms.

    Args:
        fun: A jittable function of (x, *args) that returns a real scalar.
        has_aux: Whether `fun` returns a pair (value, aux).

    Raises:
        UnsupportedKink: On first use, if `fun` applies to x an operation that cannot be read.

    Examples:
        >>> f = vu.trace(lambda w: jnp.sum((w - 2) ** 2) + 3 * jnp.abs(w).sum())
        >>> d = vu.decompose(f, jnp.array([1.0, 0.0]))
        >>> print(d.dim_v, d.u_grad)
        1 [1. 0.]
        >>> print(f)
        trace(<lambda>) =
            3 * L1Norm() of x  (...)
          + a smooth term
    """
    if isinstance(fun, Function):
        return fun
    return (TracedWithAux if has_aux else Traced)(Found(), Reader(as_pytree(fun)))
