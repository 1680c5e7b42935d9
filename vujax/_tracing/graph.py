"""A jaxpr as one flat graph, in which equal operations are one node."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal, Var

from vujax._tracing import bounds, closures, entrywise, rules, smooth_functions
from vujax._tracing.equations import binder, body_of, is_reference, name_of, opened
from vujax._tracing.primitives import CUSTOM_RULES, INLINED, SMOOTH, SUPPORTED, WRAPPING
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
    equals_twin: Callable[[], bool] = lambda: True  # in its derivatives too; costly to find out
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
        """The node without the calls that wrap it, down to one whose rule must be kept."""
        return self.twin.bare if self.twin is not None and self.equals_twin() else self

    def compute(self, *values: Any) -> Array:
        return self.run(*values)[self.index]

    def on(self, inputs: Sequence[Node]) -> Node:
        """The same operation on other inputs."""
        avals = [result.aval for result in self.results]
        return self.graph.add(self.op, inputs, self.params, self.run, avals)[self.index]


class Graph:
    """The nodes of one function. `respell` may replace each new one by an equal one."""

    def __init__(self, respell: Callable[..., Node]) -> None:
        self.respell = respell
        self.inputs: list[Node] = []
        self.effects: list[Node] = []
        self.squared: list[Node] = []  # kinks that `respell` found to be squared
        # How often a node has got better derivatives than the code as written, such as a kink
        # that is none. A call around it must then give way to its body.
        self.rewritten = 0
        self.source: Any = None  # of the nodes that are being added
        self._count = 0
        self._variables: dict[Any, Node] = {}  # of all jaxprs so far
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
        jaxpr = opened(jaxpr)
        nodes = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

        def read(atom: Any) -> Node:
            return self.constant(atom.val) if isinstance(atom, Literal) else nodes[atom]

        source = self.source
        self._variables.update(nodes)
        for eqn in jaxpr.eqns:
            self.source = source if keep_source else eqn.source_info.traceback
            results = self._equation(eqn, list(map(read, eqn.invars)), keep_source)
            nodes.update(zip(eqn.outvars, results, strict=False))
            self._variables.update(zip(eqn.outvars, results, strict=False))
        self.source = source
        return list(map(read, jaxpr.outvars))

    def _equation(self, eqn: Any, inputs: list[Node], keep_source: bool) -> list[Node]:
        op, varies = name_of(eqn), any(a.varies for a in inputs)
        has_state = _touches_reference(eqn) and op not in INLINED
        if varies and (has_state or (eqn.effects and op not in SUPPORTED)):
            raise unsupported(op, self.source)  # it may pass x on where the graph has no edge
        if varies and (op not in SMOOTH or op == "select_n") and smooth_functions.is_inside(eqn):
            return self._smooth_step(eqn, inputs)
        if op in CUSTOM_RULES:
            return self._custom_call(eqn, inputs, keep_source)
        if op in INLINED or (op in WRAPPING and varies):
            return self._call(eqn, inputs, keep_source)
        return self._emit("signbit" if smooth_functions.is_signbit(eqn) else op, eqn, inputs)

    def _emit(
        self, op: str, eqn: Any, inputs: Sequence[Node], run: Callable | None = None
    ) -> list[Node]:
        avals = [var.aval for var in eqn.outvars] or [None]
        acts = bool(eqn.effects) or _touches_reference(eqn)
        key = object() if acts else (eqn.primitive, *eqn.params.items())
        results = self.add(op, inputs, eqn.params, run or binder(eqn, self.source), avals, key)
        if acts:
            self.effects.append(results[0])
        return [self.respell(result) for result in results]

    def _smooth_step(self, eqn: Any, inputs: list[Node]) -> list[Node]:
        if (function := smooth_functions.one_sided(eqn)) is not None:
            self.rewritten += 1
            return [operation("smooth_call", function, *inputs, one_sided=name_of(eqn))]
        results = self._emit("smooth_call", eqn, inputs)
        if smooth_functions.gives_a_sign(eqn):
            results[0] = operation("signbit", lambda sign: sign, results[0])
        return results

    def _body(self, eqn: Any, inputs: list[Node], keep_source: bool) -> list[Node]:
        # JAX keeps its own functions' jaxprs, with the lines of whoever called them first.
        body = body_of(eqn)
        is_jax = name_in_jax(body) is not None or name_of(eqn) == "call_hi_primitive"
        return self.inline(body, inputs, keep_source or is_jax)

    def _call(self, eqn: Any, inputs: list[Node], keep_source: bool) -> list[Node]:
        op, rewritten = name_of(eqn), self.rewritten
        if op == "jit" and (norm := _hypot(eqn, inputs)) is not None:
            return [norm]
        twins = self._body(eqn, inputs, keep_source)
        if op in INLINED or eqn.effects or self.rewritten > rewritten:
            return twins
        results = self._emit(op, eqn, inputs)
        for result, twin in zip(results, twins, strict=False):
            result.twin = twin
            if op == "call_hi_primitive":  # Its rules are methods, which are not read.
                result.equals_twin = lambda: False
        return results

    def _custom_call(self, eqn: Any, inputs: list[Node], keep_source: bool) -> list[Node]:
        op, rewritten, effects = name_of(eqn), self.rewritten, len(self.effects)
        twins = self._body(eqn, inputs, keep_source) if any(a.varies for a in inputs) else []
        if twins and smooth_functions.has_wrong_rule(opened(body_of(eqn))):
            self.rewritten += 1
            return twins
        del self.effects[effects:]  # The call itself has them.
        is_rewritten, call = self.rewritten > rewritten, rules.Call.of(eqn, self.source)
        rule = call.rule()
        if captured := [a for a in getattr(rule, "consts", ()) if self._node_of(a)]:
            call = closures.close(call, captured)
            inputs = [*filter(None, map(self._node_of, captured)), *inputs]
            self.rewritten += 1
        elif rule is not None and rules.has_products(rule):
            call = closures.close(call, [])  # The new rule runs the old one at full precision.
        known = [a.varies for a in inputs], [a.number for a in inputs]
        is_redundant = functools.cache(lambda: rules.is_redundant(call, rule, *known))
        if is_rewritten and is_redundant():
            return twins
        results = self._emit(op, eqn, inputs, call.run)
        for result, twin in zip(results, twins, strict=False):
            result.twin, result.equals_twin = twin, is_redundant
        return results

    def _node_of(self, value: Any) -> Node | None:
        """The node for which a tracer stood while the function was traced."""
        atom = getattr(value, "val", None) if isinstance(value, jax.core.Tracer) else None
        if isinstance(atom, Literal):
            return self.constant(atom.val)
        return self._variables.get(atom) if isinstance(atom, Var) else None


def _touches_reference(eqn: Any) -> bool:
    return any(is_reference(atom.aval) for atom in (*eqn.invars, *eqn.outvars))


def _hypot(eqn: Any, inputs: list[Node]) -> Node | None:
    """The call as a root of squares, if it computes `jnp.hypot`."""
    body = body_of(eqn)
    if name_in_jax(body) != "hypot" or len(inputs) != 2 or not any(a.varies for a in inputs):
        return None
    if (placements := entrywise.match(body, jnp.hypot)) is None:
        return None
    result = eqn.outvars[0].aval

    def root(*operands: Array) -> Array:
        a, b = (
            entrywise.place(operand.astype(result.dtype), placement, result.shape)
            for operand, placement in zip(operands, placements, strict=True)
        )
        return jnp.sqrt(a * a + b * b)

    return apply(root, *inputs)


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
