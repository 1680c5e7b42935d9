"""`trace`: a function with kinks, from plain JAX code."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function.compose import Composite, CompositeWithAux
from vujax._function.function import Function
from vujax._function.protocol import Parts
from vujax._function.taps import Tap, Taps
from vujax._jax.compile import compiled
from vujax._jax.pytree import Module, Packed, PyTree, as_pytree, is_data
from vujax._jax.sharding import in_either_mode
from vujax._tracing import activity, monotone
from vujax._tracing.findings import findings, summary
from vujax._tracing.graph import Node, apply
from vujax._tracing.plan import Plan
from vujax._tracing.program import Program, roots
from vujax._tracing.split import Split, split
from vujax._tracing.tapped import Tapped
from vujax._tracing.terms import Term
from vujax._tracing.values import Values


class Reader(Module):
    """Returns what `fun` does, a value or a pair (value, aux), with `Parts` for the value."""

    fun: Callable
    taps: Tap | list[Tap] | None = None

    for_slopes: ClassVar[bool] = False

    def __call__(self, x: PyTree, *args: Any) -> Parts | tuple[Parts, PyTree]:
        with jax.disable_jit(False):  # A function can only be read as a whole.
            (parts, lines, _), *aux = _read(self, x, args).unpack()
        findings(self.fun)[:] = lines
        # A block is a mask only if it gets the very objects that are the leaves of x.
        leaves = list(filter(is_data, jax.tree.leaves(x)))

        def restored(ys: PyTree) -> PyTree:
            return jax.tree.map(lambda y: leaves[y] if isinstance(y, int) else y, ys)

        terms = tuple((h, restored(ys)) for h, ys in parts.terms)
        kinks = tuple(kink.replace(y=restored(kink.y)) for kink in parts.kinks)
        parts = parts._replace(terms=terms, kinks=kinks)
        return (parts, aux[0]) if aux else parts

    def tapped(self, taps: Taps | None, x: PyTree, args: tuple) -> "Reader":
        """The reader that takes as many taps as `fun` has nested kinks."""
        if taps is None:
            return self
        plain = SlopeReader(self.fun) if taps.for_slopes else self
        with jax.disable_jit(False):
            count = jax.eval_shape(lambda: _read(plain, x, args)).unpack()[0][2]
        return plain.replace(taps=taps.take(count)) if count else plain

    def __repr__(self) -> str:
        fun = getattr(self.fun, "function", self.fun)
        name = f"trace({getattr(fun, '__name__', type(fun).__name__)})"
        lines = findings(self.fun)
        return "\n".join([f"{name} =", *lines]) if lines else f"{name}, not yet called"


class SlopeReader(Reader):
    for_slopes: ClassVar[bool] = True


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
    def _output(self, taps: Taps | None, x: PyTree, args: tuple) -> PyTree:
        def read(packed: Packed) -> PyTree:
            reader, x, args = packed.unpack()
            return reader.tapped(taps, x, args)(x, *args)

        return in_either_mode(read, Packed.of((self.inner, x, args)))

    def __repr__(self) -> str:
        return repr(self.inner)


class TracedWithAux(CompositeWithAux):
    _output, __repr__ = Traced._output, Traced.__repr__


@compiled
def _read(reader: Reader, x: PyTree, args: tuple) -> Packed:
    """The parts, a summary and the number of nested kinks, then any aux.

    In the terms and the kinks, a leaf of x is given by its number. Under `jit`, a function is read
    once for each shape of its arguments and each kind of tap.
    """
    program, taps = Program(reader.fun, x, args, reader.for_slopes), reader.taps
    result, numbers = program.result, {leaf: i for i, leaf in enumerate(program.names)}
    output, *aux = result if isinstance(result, tuple | list) and len(result) == 2 else [result]

    def evaluate(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda a: values(a) if isinstance(a, Node) else a, tree)

    def pair(term: Term) -> tuple:
        is_plain = term.weight is None or term.weight.number == 1
        outer = term.outer if is_plain else term.outer.weighted(evaluate(term.weight))
        ys = [numbers.get(y, y) for y in term.ys]
        return outer, ys[0] if len(ys) == 1 else ys

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        found = split(_real_scalar(output))
        plan, values = Plan(found.inner, [node for node, _ in roots(found)]), program.values
        if taps is not None:
            values = Tapped(((a, program.values(a)) for a in program.inputs), plan, taps)
        values.many(program.graph.effects)
        smooth, terms, aux = evaluate((found.smooth, tuple(map(pair, found.terms)), aux))
        kinks = values.kinks() if isinstance(values, Tapped) else []
        if kinks and monotone.rises(found, plan):
            kinks = [kink.replace(rising=True) for kink in kinks]
        for node, places in plan.places.items() if kinks else ():
            whole = node if node in numbers else node.inputs[0]
            if whole in numbers and kinks[places[0]].y is values(whole):
                kinks[places[0]] = kinks[places[0]].replace(y=numbers[whole])
        on_kink = _on_inner_kink(found, plan, values.frozen())
    parts = Parts(smooth, terms, on_kink, kinks=tuple(kinks))
    return Packed.of(((parts, summary(found, plan, program.names), plan.count), *aux))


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


def _on_inner_kink(found: Split, plan: Plan, values: Values) -> Array | bool:
    def check(nodes: list[Node], values: Values) -> Array:
        return activity.active(nodes, roots(found), values, plan=plan).any()

    on_kink = check(plan.left, values) if plan.left else False
    if found.doubtful:
        negative = jnp.stack([jnp.any(values(node)) for node in found.negative])
        concave = functools.partial(check, found.doubtful, values.fork())
        on_kink |= activity.if_any(negative, concave, jnp.asarray(False))
    return on_kink


def trace(fun: Callable, *, has_aux: bool = False) -> Function:
    """Find the outer functions and Φ in plain JAX code.

    The outermost convex kinks become terms. Magnitudes, maxima, minima, norms and spectral
    functions further in are nested kinks. Any other stays in Φ, and a point that sits on it gets
    the status `INNER_KINK`. Once the result has been used, printing it shows what was found.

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
