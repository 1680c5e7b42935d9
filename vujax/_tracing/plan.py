"""Which of the kinks that are left in Φ can be tapped, and which of those are one and the same."""

from collections.abc import Sequence
from typing import NamedTuple

from vujax._tracing import algebra, sites, terms
from vujax._tracing.graph import Node, ancestors
from vujax._tracing.primitives import WRAPPING

ENTRYWISE = frozenset({"abs", "max", "min"})
_CONVEX = ENTRYWISE | {"reduce_max", "reduce_min", "cummax", "cummin"} | sites.OUR_KINKS
_LOOPS = "scan", "cond"


class Share(NamedTuple):
    """An entrywise operation whose switch is `ratio` times that of another.

    The other is a node of its own kind, or a selection of entries of x.
    """

    of: Node
    ratio: float


def switch(node: Node) -> algebra.Affine:
    """What is zero at the kink of an operation on single entries."""
    if node.op in ENTRYWISE or node.op in ("sign", "lt", "le", "gt", "ge"):
        return algebra.combination(*zip((1.0, -1.0), node.inputs, strict=False))
    return {}


def _on_x(node: Node) -> Share | None:
    """The selection of x that the switch is a multiple of, if there is one."""
    operands = [(sign, a) for sign, a in zip((1, -1), node.inputs, strict=False) if a.number != 0]
    lines = [(sign, *algebra.unscaled(a.bare)) for sign, a in operands]
    ratio, base = sum(sign * factor for sign, factor, _ in lines), lines[0][2]
    is_one_line = ratio and base is lines[-1][2]
    return Share(base, ratio) if is_one_line and terms.selects_x(base) else None


def _body_of(call: Node) -> set[Node]:
    twins = [call.twin] if call.twin else []
    found = ancestors(twins, lambda a: () if a in call.inputs else sites.moving_inputs(a))
    return set(found).difference(call.inputs)


class Plan:
    """
    Attributes:
        places: For each node that makes kinks, the range of their numbers. It is an operation, the
            first result of a loop, or a leaf of x.
        shares: The entrywise operations that make none of their own.
        bodies: For each loop, the plans of its bodies.
        opened: The first results of the calls that give way to their bodies.
        left: The operations that no tap reaches, and the loops that hold some.
    """

    def __init__(self, found: Sequence[Node], roots: Sequence[Node]) -> None:
        self.places: dict[Node, range] = {}
        self.shares: dict[Node, Share] = {}
        self.bodies: dict[Node, list[Plan]] = {}
        self.opened: set[Node] = set()
        self.left: list[Node] = []
        self.count = 0
        self._switches: dict[tuple, list[Node]] = {}
        hidden = self._open_calls({a for a in found if a.op in _CONVEX or a.op in _LOOPS}, roots)
        for node in found:
            if node in hidden or not self._add(node):
                self.left.append(node)

    def _open_calls(self, candidates: set[Node], roots: Sequence[Node]) -> set[Node]:
        """Return the candidates that lie under a custom rule which must be kept."""
        hidden: set[Node] = set()
        for call in ancestors(roots, sites.moving_inputs) if candidates else ():
            if call.op in WRAPPING and (inside := candidates & _body_of(call)):
                if call.equals_twin():
                    self.opened.add(call.results[0])
                else:
                    hidden |= inside
        return hidden

    def _number(self, node: Node, count: int = 1) -> None:
        if count and node not in self.places:
            self.places[node] = range(self.count, self.count + count)
            self.count += count

    def _add(self, node: Node) -> bool:
        """Whether the taps reach all of the node's kinks."""
        if node.op in _LOOPS and node.params.get("length") != 0:
            plans = [Plan(body.sites, body.outputs) for body in sites.bodies(node)]
            self.bodies[node.results[0]] = plans
            self._number(node.results[0], sum(plan.count for plan in plans))
            return not any(plan.left for plan in plans)
        if node.op not in _CONVEX or not (node.is_real and node.size and node.inputs[0].is_real):
            return False
        if node.op not in ENTRYWISE:
            self._number(node)
        elif (share := _on_x(node)) is not None:
            self.shares[node] = share
            for leaf in terms.selected_leaves(share.of):
                self._number(leaf)
        else:
            self._add_entrywise(node)
        return True

    def _add_entrywise(self, node: Node) -> None:
        own = switch(node)
        alike = self._switches.setdefault((frozenset(own), node.shape, node.dtype), [])
        for other in alike:
            if ratio := algebra.ratio(own, switch(other)):
                self.shares[node] = Share(other, ratio)
                return
        alike.append(node)
        self._number(node)
