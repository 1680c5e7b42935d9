"""What was last found in each traced function, for printing.

Compiled code sees copies of a function, so a field would not do. Nothing here keeps one alive.
"""

import types
import weakref
from collections.abc import Callable
from typing import Any

import jax

from vujax._tracing import sites
from vujax._tracing.graph import Node, ancestors
from vujax._tracing.plan import Plan
from vujax._tracing.source import locate
from vujax._tracing.split import Split
from vujax._tracing.terms import describe

_FINDINGS: weakref.WeakKeyDictionary[Any, dict[str, list[str]]] = weakref.WeakKeyDictionary()


def findings(fun: Callable) -> list[str]:
    """The lines for this callable pytree and its copies. The caller may change the list."""
    code: Any = fun
    for wrapped in ("function", "function", "__func__"):  # a partial, its wrapper, a method
        code = getattr(code, wrapped, code)
    owner = code if isinstance(code, types.FunctionType) else type(code)
    return _FINDINGS.setdefault(owner, {}).setdefault(str(jax.tree.structure(fun)), [])


def _place(source: Any) -> str:
    return "({}:{})".format(*locate(source))


def _nested(roots: list[Node], plan: Plan, seen: set[Node]) -> list[str]:
    """A line for each nested kink behind the roots, with those behind it indented below it."""

    def is_kink(node: Node) -> bool:
        return node in plan.shares or (node.results[0] in plan.places and node.op != "input")

    lines, behind = [], ancestors(roots, lambda a: () if is_kink(a) else sites.moving_inputs(a))
    pending = [(0, node) for node in behind[::-1]]
    while pending:
        depth, node = pending.pop()
        if not is_kink(node) or (first := node.results[0]) in seen:
            continue
        seen.add(first)
        own = [f"nested: {sites.kind(node)}  {_place(node.source)}"]
        if first in plan.bodies:
            for body, inner in zip(sites.bodies(node), plan.bodies[first], strict=True):
                own += [f"  {line}" for line in _nested(body.outputs, inner, set())]
        lines += ["  " * depth + line for line in own]
        further = ancestors(node.inputs, lambda a: () if is_kink(a) else sites.moving_inputs(a))
        pending += [(depth + 1, a) for a in further[::-1]]
    return lines


def _left(plan: Plan) -> list[Node]:
    found: list[Node] = []
    for node in plan.left:
        plans = plan.bodies.get(node.results[0])
        found += [a for inner in plans for a in _left(inner)] if plans else sites.flattened([node])
    return found


def summary(found: Split, plan: Plan, names: dict[Node, str]) -> list[str]:
    """The terms, each with the kinks that are nested in it, and then what no tap reaches."""
    summands = [(f"{describe(t, names)}  {_place(t.source)}", t.ys) for t in found.terms]
    if found.smooth.number != 0 or not summands:
        summands.append(("a smooth term" if found.smooth.varies else "a constant", [found.smooth]))
    lines: list[str] = []
    for text, roots in summands:
        nested = _nested(roots, plan, set())
        text = "a function of" if nested and roots[0] is found.smooth else text
        lines += [f"  {'+' if lines else ' '} {text}", *(f"      {line}" for line in nested)]
    left = (f"  left in Φ: {sites.kind(a)}  {_place(a.source)}" for a in _left(plan))
    return [*lines, *dict.fromkeys(left)]
