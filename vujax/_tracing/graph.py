"""A jaxpr as one flat graph, in which equal operations are one node, evaluated on demand."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import source_info_util
from jax.extend.core import Literal, jaxprs_in_params

from vujax._tracing import bounds
from vujax._tracing.primitives import INLINED, SMOOTH_FUNCTIONS, SUPPORTED, WRAPPING
from vujax._tracing.source import name_in_jax, unsupported


@dataclasses.dataclass(eq=False, repr=False)
class Node:
    """One result of one operation."""

    graph: Graph
    op: str
    inputs: tuple[Node, ...]
    params: dict[str, Any]
    run: Callable[..., Sequence]  # from the inputs' values to all results of the operation
    aval: Any
    varies: bool  # whether it depends on x, other than through `stop_gradient`
    moves: bool  # whether it depends on x in any way
    bounds: bounds.Interval
    source: Any  # a traceback
    order: int
    results: list[Node]  # of the same operation, this node among them
    index: int
    twin: Node | None = None  # the same value from the body of a `WRAPPING` call
    bodies: list[Any] | None = None  # of a `LOOPING` call, once they have been read

    @property
    def shape(self) -> tuple[int, ...]:
        return getattr(self.aval, "shape", ())

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> Any:
        return getattr(self.aval, "dtype", None)

    @property
    def is_real(self) -> bool:
        return self.dtype is not None and jnp.issubdtype(self.dtype, jnp.floating)

    @property
    def is_inexact(self) -> bool:
        return self.dtype is not None and jnp.issubdtype(self.dtype, jnp.inexact)

    @property
    def number(self) -> float | None:
        """The value of every entry, if that is known."""
        low, high = self.bounds
        return low if low == high and not self.varies else None

    @property
    def bare(self) -> Node:
        """The node without the calls that wrap it."""
        return self if self.twin is None else self.twin.bare

    def compute(self, *values: Any) -> Array:
        return self.run(*values)[self.index]

    def on(self, inputs: Sequence[Node]) -> Node:
        """The same operation on other inputs."""
        avals = [result.aval for result in self.results]
        return self.graph.add(self.op, inputs, self.params, self.run, avals)[self.index]


class Graph:
    """The nodes of one function. `respell` may replace each new one by an equal one."""

    def __init__(self, respell: Callable[[Node], Node]) -> None:
        self.respell = respell
        self.inputs: list[Node] = []
        self.effects: list[Node] = []
        self.squared: list[Node] = []  # kinks that `respell` found to be squared
        self.dropped = 0  # how often `respell` has found a kink to be none
        self.source: Any = None  # of the nodes that are being added
        self._count = 0
        self._known: dict[Any, list[Node]] = {}

    def add(
        self,
        op: str,
        inputs: Sequence[Node],
        params: dict[str, Any],
        run: Callable[..., Sequence],
        avals: Sequence[Any],
        key: Any = None,
    ) -> list[Node]:
        """The results of an operation. Those with equal inputs and `key` or `params` are shared."""
        key = op, tuple(inputs), tuple(params.items()) if key is None else key
        try:
            return self._known[key]
        except TypeError:
            key = object()
        except KeyError:
            pass
        varies = op != "stop_gradient" and any(a.varies for a in inputs)
        moves = any(a.moves for a in inputs)
        results: list[Node] = []
        for index, aval in enumerate(avals):
            self._count += 1
            interval = bounds.of_operation(op, inputs, params, index, getattr(aval, "dtype", None))
            fields = aval, varies, moves, interval, self.source, self._count, results, index
            results.append(Node(self, op, tuple(inputs), params, run, *fields))
        self._known[key] = results
        return results

    def input(self, aval: Any, varies: bool) -> Node:
        (node,) = self.add("input", (), {}, tuple, [aval], key=len(self.inputs))
        node.varies = node.moves = varies
        self.inputs.append(node)
        return node

    def constant(self, value: Any) -> Node:
        aval, entries = jax.typeof(value), bounds.readable(value)
        # JAX may copy an array each time that it is used, so equal contents count as one.
        key = id(value) if entries is None else (aval.dtype, aval.shape, entries.tobytes())
        (node,) = self.add("constant", (), {}, lambda: [value], [aval], key)
        node.bounds = bounds.ANY if entries is None else bounds.of_constant(entries)
        return node

    def inline(self, jaxpr: Any, inputs: Sequence[Node], keep_source: bool = False) -> list[Node]:
        """Add the equations of a jaxpr, open or closed, and return its outputs."""
        consts = [self.constant(value) for value in getattr(jaxpr, "consts", ())]
        jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        nodes = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

        def read(atom: Any) -> Node:
            return self.constant(atom.val) if isinstance(atom, Literal) else nodes[atom]

        source = self.source
        for eqn in jaxpr.eqns:
            self.source = source if keep_source else eqn.source_info.traceback
            results = self._equation(eqn, list(map(read, eqn.invars)), keep_source)
            nodes.update(zip(eqn.outvars, results, strict=False))
        self.source = source
        return list(map(read, jaxpr.outvars))

    def _equation(self, eqn: Any, inputs: list[Node], keep_source: bool) -> list[Node]:
        op, varies = eqn.primitive.name, any(a.varies for a in inputs)
        if eqn.effects and varies and op not in SUPPORTED:
            raise unsupported(op, self.source)  # it may pass x on where the graph has no edge
        twins: Sequence[Node] = ()
        if op in INLINED or (op in WRAPPING and varies):
            body = _body(eqn)
            name = name_in_jax(body)
            if name in SMOOTH_FUNCTIONS:
                op = "smooth_call"
            elif name == "signbit":  # its body reads bits
                op = name
            elif name == "hypot" and len(eqn.outvars) == 1 and all(a.is_real for a in inputs):
                return [apply(lambda a, b: jnp.sqrt(a * a + b * b), *inputs)]
            else:
                # JAX keeps its own functions' jaxprs, with the lines of whoever called them first.
                is_jax, dropped = name is not None or op == "call_hi_primitive", self.dropped
                twins = self.inline(body, inputs, keep_source or is_jax)
                # Run as written, a kink that is none would still spoil the derivatives.
                if op in INLINED or eqn.effects or self.dropped > dropped:
                    return list(twins)
        avals = [var.aval for var in eqn.outvars] or [None]
        key = object() if eqn.effects else None
        results = self.add(op, inputs, eqn.params, _binder(eqn, self.source), avals, key)
        for result, twin in zip(results, twins, strict=False):
            result.twin = twin
        if eqn.effects:
            self.effects.append(results[0])
        return [self.respell(result) for result in results]


def _body(eqn: Any) -> Any:
    if eqn.primitive.name == "call_hi_primitive":  # a call to a Python object
        avals = (var.aval for var in eqn.invars)
        return jax.make_jaxpr(lambda *a: eqn.primitive.to_lojax(*a, **eqn.params))(*avals)
    named = (eqn.params[name] for name in ("call_jaxpr", "call", "jaxpr") if name in eqn.params)
    return next(named, None) or next(iter(jaxprs_in_params(eqn.params)))


def _binder(eqn: Any, source: Any) -> Callable[..., Sequence]:
    def run(*values: Any) -> Sequence:
        with source_info_util.user_context(source), eqn.ctx.manager:
            result = eqn.primitive.bind(*values, **eqn.primitive.get_bind_params(eqn.params))
        return (result or [None]) if eqn.primitive.multiple_results else [result]

    return run


def apply(function: Callable[..., Array], *inputs: Node) -> Node:
    """Add the operations of a JAX function of these nodes."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        jaxpr = jax.make_jaxpr(function)(*(a.aval for a in inputs))
    return inputs[0].graph.inline(jaxpr, inputs, keep_source=True)[0]


def operation(op: str, function: Callable[..., Array], *inputs: Node, **params: Any) -> Node:
    """Add a JAX function as one node. `op` and `params` must determine the function."""
    aval = jax.make_jaxpr(function)(*(a.aval for a in inputs)).out_avals[0]
    return inputs[0].graph.add(op, inputs, params, lambda *a: [function(*a)], [aval])[0]


def scalar(value: float, like: Node) -> Node:
    return like.graph.constant(np.asarray(value, like.dtype))


def ancestors(roots: Iterable[Node], edges: Callable[[Node], Iterable[Node]]) -> list[Node]:
    """The roots and all that the edges lead to, each after its inputs."""
    pending = list(roots)
    found = set(pending)
    while pending:
        for node in edges(pending.pop()):
            if node not in found:
                found.add(node)
                pending.append(node)
    return sorted(found, key=lambda node: node.order)


class Values:
    """Evaluates nodes, each at most once. What is never asked for is never computed."""

    def __init__(
        self, known: Iterable[tuple[Node, Any]] = (), inherit: Callable[[Node], Any] | None = None
    ) -> None:
        self._known, self._inherit = dict(known), inherit

    def peek(self, node: Node) -> Any:
        """The node's value if it needs no computing, or else None."""
        if node in self._known:
            return self._known[node]
        if self._inherit is not None and (value := self._inherit(node)) is not None:
            return value
        return node.compute() if node.op == "constant" else None

    def __call__(self, node: Node) -> Any:
        (value,) = self.many([node])
        return value

    def many(self, roots: Sequence[Node]) -> list[Any]:
        def missing(node: Node) -> Sequence[Node]:
            if (value := self.peek(node)) is not None:
                self._known[node] = value
            return () if node in self._known else node.inputs

        for node in ancestors(roots, missing):
            if node not in self._known:
                values = node.run(*(self._known[a] for a in node.inputs))
                self._known.update(zip(node.results, values, strict=True))
        return [self._known[node] for node in roots]

    def fork(self) -> Values:
        """For use within a branch, whose values must not outlive it."""
        return Values(inherit=self.peek)

    def frozen(self) -> Values:
        """The same values with no derivatives."""

        def inherit(node: Node) -> Any:
            value = self.peek(node)
            is_traced = isinstance(value, jax.core.Tracer) and node.is_inexact
            return jax.lax.stop_gradient(value) if is_traced else value

        return Values(inherit=inherit)
