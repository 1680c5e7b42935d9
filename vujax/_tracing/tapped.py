"""Evaluate a graph with its nested kinks listed, and differentiated as their taps say."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from vujax._function.taps import Tap
from vujax._jax import control
from vujax._jax.varying import vary_like
from vujax._outer.euclidean import L2Norm
from vujax._outer.kink import Kink, Magnitudes, carrying, where_finite
from vujax._outer.maximum import Max
from vujax._outer.power import Power
from vujax._tracing import sites, terms
from vujax._tracing.gaps import Point, band
from vujax._tracing.graph import Node
from vujax._tracing.plan import ENTRYWISE, Plan
from vujax._tracing.values import Values

Taps = Tap | list[Tap]  # one for all kinks, or one for each


def _some(taps: Taps, numbers: range) -> Taps:
    return taps if isinstance(taps, Tap) else taps[numbers.start : numbers.stop]


def _finite(y: Array) -> Array:
    """An entry that is not finite is on no kink, and may be masked further on."""
    far = float(jnp.finfo(y.dtype).max) ** 0.4
    return jnp.where(jnp.isfinite(y), y, jnp.where(y < 0, -far, 1).astype(y.dtype))


def _unless_infinite(value: Array, node: Node, operand: Array) -> Array:
    """A kink's value, which rests on `_finite` entries, or else the node's as it is written."""
    written = node.compute(lax.stop_gradient(operand))
    return jnp.where(jnp.isfinite(written), value, written)


def _through(op: str, operands: Sequence[Array], slopes: Array, excess: Array | None) -> Array:
    """abs(a), max(a, b) or min(a, b), given the slope and the excess of |a| or |a − b|."""
    fixed, operands = lax.stop_gradient(operands), list(map(where_finite, operands))
    if op == "abs":
        value, factor = carrying(jnp.abs(*fixed), slopes * operands[0]), 1.0
    else:
        extreme, factor = (jnp.maximum, 0.5) if op == "max" else (jnp.minimum, -0.5)
        share = 0.5 + factor * slopes
        value = carrying(extreme(*fixed), share * operands[0] + (1 - share) * operands[1])
    return value if excess is None else value + factor * excess


class Tapped(Values):
    """`sizes` are those of the inputs, where they are known to exceed their magnitudes."""

    def __init__(
        self, known: Iterable[tuple[Node, Any]], plan: Plan, taps: Taps, sizes: Iterable = ()
    ) -> None:
        super().__init__(known)
        self._plan, self._taps = plan, taps
        self._is_passive = isinstance(taps, Tap) and taps.passive
        self._kinks: dict[Node, list[Kink]] = {}
        self._at = Point(self.frozen(), sizes)
        for leaf in plan.places:
            if leaf.op == "input":
                self._magnitudes(leaf, self(leaf), self._at.size(leaf))

    def kinks(self) -> list[Kink]:
        self.many(list(self._plan.places))
        return [kink for node in self._plan.places for kink in self._kinks[node]]

    def _needs(self, node: Node) -> Sequence[Node]:
        if node.results[0] in self._plan.opened and node.twin is not None:
            return [node.twin, *node.inputs * self._is_passive]
        share = self._plan.shares.get(node)
        return [*node.inputs, share.of] if share and share.of.op in ENTRYWISE else node.inputs

    def _evaluate(self, node: Node) -> dict[Node, Any]:
        plan, first = self._plan, node.results[0]
        if first in plan.opened and node.twin is not None:
            return super()._evaluate(node) if self._is_passive else {node: self._known[node.twin]}
        if first not in plan.places and node not in plan.shares:
            return super()._evaluate(node)
        operands = [jnp.asarray(self._known[a], a.dtype) for a in node.inputs]
        if node.op in ("scan", "cond"):
            results, self._kinks[first] = getattr(self, f"_{node.op}")(first, operands)
            return dict(zip(node.results, results, strict=False))
        if node.op in ENTRYWISE:
            value = self._entrywise(node, operands)
        elif node.op == "power":
            value = self._power(node, *operands)
        else:
            value = (self._running if "cum" in node.op else self._reducing)(node, *operands)
        return super()._evaluate(node) if self._is_passive else {node: value}

    def _tap(self, node: Node) -> Tap:
        own = _some(self._taps, self._plan.places[node])
        return own if isinstance(own, Tap) else own[0]

    def _magnitudes(self, node: Node, y: Array, size: Array) -> Kink:
        self._kinks[node] = [Magnitudes.at(y, size, band(y), self._tap(node))]
        return self._kinks[node][0]

    def _entrywise(self, node: Node, operands: list[Array]) -> Array:
        if (share := self._plan.shares.get(node)) is None:
            y = operands[0] if node.op == "abs" else operands[0] - operands[1]
            kink = self._magnitudes(node, _finite(y), sum(map(self._at.size, node.inputs), 0 * y))
            return _through(node.op, operands, kink.slopes, kink.excess)

        def shared(field: str, factor: float) -> Array | None:
            if share.of in self._kinks:
                found = getattr(self._kinks[share.of][0], field)
                return None if found is None else factor * found
            leaves = terms.selected_leaves(share.of)
            own = [getattr(self._kinks[leaf][0], field) for leaf in leaves]
            if own[0] is None:
                return None
            selected = Values(
                zip(leaves, own, strict=True), lambda a: None if a.varies else self(a)
            )
            return factor * selected(share.of)

        slopes = shared("slopes", 1.0 if share.ratio > 0 else -1.0)
        assert slopes is not None
        return _through(node.op, operands, slopes, shared("excess", abs(share.ratio)))

    def _power(self, node: Node, operand: Array) -> Array:
        outer = Power(node.params["exponent"], node.params["is_even"])
        y = operand if node.inputs[0].op == "input" else _finite(operand)
        kink = Kink.of(outer, 0, y, self._at.size(node.inputs[0]), band(y), self._tap(node))
        self._kinks[node] = [kink]
        return _unless_infinite(kink.value, node, operand)

    def _reducing(self, node: Node, operand: Array) -> Array:
        size, y = self._at.size(node.inputs[0]), operand
        if node.op in ("spectral", "sum_largest"):
            outer, axes = terms.ranked_outer(node), operand.ndim - len(node.shape)
        else:
            order = tuple(node.params["axes"])
            outer, axes = L2Norm() if node.op == "norm" else Max(), len(order)
            y = -y if node.op == "reduce_min" else y
            if order != tuple(last := range(y.ndim - axes, y.ndim)):
                y, size = (jnp.moveaxis(a, order, last) for a in (y, size))
            y = y if node.inputs[0].op == "input" and y is operand else _finite(y)
        kink = Kink.of(outer, axes, y, size, band(y), self._tap(node))
        self._kinks[node] = [kink]
        if node.op in ("spectral", "sum_largest"):
            return kink.value
        value = -kink.value if node.op == "reduce_min" else kink.value
        return _unless_infinite(value, node, operand)

    def _running(self, node: Node, operand: Array) -> Array:
        """A running maximum is a chain of maxima of two."""
        op, axis, tap = node.op[3:], node.params["axis"], self._tap(node)
        way = slice(None, None, -1 if node.params["reverse"] else 1)
        ys, sizes = (
            jnp.moveaxis(a, axis, 0)[way] for a in (operand, self._at.size(node.inputs[0]))
        )

        def turn(best: tuple[Array, Array], given: tuple) -> tuple[tuple[Array, Array], Any]:
            y, size, own = given
            switch = _finite(y - best[0])
            kink = Magnitudes.at(switch, size + best[1], band(ys), own or tap)
            value = _through(op, [y, best[0]], kink.slopes, kink.excess)
            return (value, jnp.where((switch > 0) == (op == "max"), size, best[1])), (value, kink)

        start = jnp.full_like(ys[0], -jnp.inf if op == "max" else jnp.inf), jnp.zeros_like(sizes[0])
        given = ys, sizes, None if isinstance(self._taps, Tap) else tap
        _, (values, kink) = control.scan(turn, start, given)
        self._kinks[node] = [kink]
        return jnp.moveaxis(values[way], 0, axis)

    def _sizes(self, nodes: Sequence[Node]) -> list[Array | None]:
        return [self._at.size(a) if a.varies and a.is_real else None for a in nodes]

    def _scan(self, node: Node, operands: list[Array]) -> tuple[list[Array], list[Kink]]:
        (body,), (plan,) = sites.bodies(node), self._plan.bodies[node]
        start, carries = sites.scan_layout(node)
        taps, end = _some(self._taps, self._plan.places[node]), start + carries
        whole, sliced = self._sizes(node.inputs[:start]), self._sizes(node.inputs[end:])

        def turn(carry: list[Array], given: tuple) -> tuple[list[Array], Any]:
            xs, sizes, own = given
            inputs, sizes = [*operands[:start], *carry, *xs], [*whole, *[None] * carries, *sizes]
            outputs, kinks = _run(body, plan, own or taps, inputs, sizes)
            return outputs[:carries], (outputs[carries:], kinks)

        given = operands[end:], sliced, None if isinstance(taps, Tap) else taps
        options = {name: node.params[name] for name in ("length", "reverse")}
        carry, (stacked, kinks) = control.scan(turn, operands[start:end], given, **options)
        return [*carry, *stacked], kinks

    def _cond(self, node: Node, operands: list[Array]) -> tuple[list[Array], list[Kink]]:
        """The kinks of a branch that is not taken have no weight, so any values serve for them."""
        taps, sizes = _some(self._taps, self._plan.places[node]), self._sizes(node.inputs[1:])
        runs, first = [], 0
        for body, plan in zip(sites.bodies(node), self._plan.bodies[node], strict=True):
            own, first = _some(taps, range(first, first + plan.count)), first + plan.count
            runs.append(jax.tree_util.Partial(_run, body, plan, own, operands[1:], sizes))
        shapes = [jax.eval_shape(lambda run=run: run()[1]) for run in runs]

        def branch(taken: int) -> Callable:
            def run() -> tuple[list[Array], list[Kink]]:
                kinks = jax.tree.map(lambda a: jnp.ones(a.shape, a.dtype), shapes)
                kinks = [[k.replace(tol=0 * k.tol, size=0 * k.size) for k in own] for own in kinks]
                outputs, kinks[taken] = runs[taken]()
                return vary_like((outputs, [kink for own in kinks for kink in own]), operands)

            return run

        return lax.switch(operands[0], [branch(i) for i in range(len(runs))])


def _run(
    body: sites.Body, plan: Plan, taps: Taps, inputs: list[Array], sizes: list[Array | None]
) -> tuple[list[Array], list[Kink]]:
    known = [pair for pair in zip(body.inputs, sizes, strict=True) if pair[1] is not None]
    values = Tapped(zip(body.inputs, inputs, strict=True), plan, taps, known)
    values.many(body.effects)
    pairs = zip(values.many(body.outputs), body.outputs, strict=True)
    return [jnp.asarray(value, node.dtype) for value, node in pairs], values.kinks()
