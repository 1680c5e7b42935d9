"""`trace`: a function with kinks, from plain JAX code."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function import CompositeWithAux, Function, Parts
from vujax._outer.protocol import OuterFunction
from vujax._pytree import PyTree, as_pytree, static
from vujax._tracing import activity, sites
from vujax._tracing.graph import Node, Values, apply
from vujax._tracing.program import Program, roots
from vujax._tracing.source import locate
from vujax._tracing.split import Split, split
from vujax._tracing.terms import Term, describe


@functools.lru_cache(maxsize=1024)
def _findings(structure: Any) -> list[str]:
    """What was last found in a function. Compiled code sees copies, so a field would not do."""
    return []


class Traced(Function):
    fun: Callable
    has_aux: bool = static()

    def parts(self, x: PyTree, *args: Any) -> Parts:
        program = Program(self.fun, x, args)
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            output, aux = self._separate(program.result)
            found = split(output)
            _findings(jax.tree.structure(self))[:] = _summary(found, program.names)
            program.values.many(program.graph.effects)
            smooth = program.values(found.smooth)
            terms = tuple(_evaluate(term, program) for term in found.terms)
            inner_kink = _on_inner_kink(found, program.values.frozen())
            return Parts(smooth, terms, inner_kink, program.evaluate(aux))

    def _separate(self, result: PyTree) -> tuple[Node, tuple]:
        is_pair = isinstance(result, tuple | list) and len(result) == 2
        if self.has_aux and not is_pair:
            raise TypeError("With has_aux=True, the function must return a pair (value, aux).")
        output, aux = (result[0], (result[1],)) if self.has_aux else (result, ())
        if not isinstance(output, Node):
            raise TypeError(
                f"A traced function must return a floating-point scalar, got a "
                f"{type(output).__name__}. If it returns (value, aux), pass has_aux=True to "
                "vu.trace."
            )
        if output.shape:
            raise ValueError(
                f"A traced function must return a scalar, got the shape {output.shape}. Reduce "
                "it, for example with jnp.sum or jnp.max."
            )
        if jnp.issubdtype(output.dtype, jnp.complexfloating):
            raise TypeError("A traced function must return a real number, got a complex one.")
        return output if output.is_real else apply(lambda a: a.astype(float), output), aux

    def __repr__(self) -> str:
        fun = getattr(self.fun, "function", self.fun)
        name = f"trace({getattr(fun, '__name__', type(fun).__name__)})"
        lines = _findings(jax.tree.structure(self))
        return "\n".join([f"{name} =", *lines]) if lines else f"{name}, not yet called"


class TracedWithAux(CompositeWithAux):
    """Marks the term whose aux `has_aux=True` asks for."""

    def parts(self, x: PyTree, *args: Any) -> Parts:
        return self.outer.parts(x, *args)

    def __repr__(self) -> str:
        return repr(self.outer)


def _evaluate(term: Term, program: Program) -> tuple[OuterFunction, PyTree]:
    outer = term.outer
    if term.weight is not None and term.weight.number != 1:
        outer = outer.weighted(term.weight.number or program.values(term.weight))
    return program.evaluate((outer, term.ys[0] if len(term.ys) == 1 else term.ys))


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

    Example:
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
    traced = Traced(as_pytree(fun), has_aux)
    return TracedWithAux(traced, as_pytree(tuple)) if has_aux else traced
