"""Find the nonsmooth operations on which some nodes depend, also within loops and branches."""

import functools
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from vujax._tracing import algebra
from vujax._tracing.graph import Graph, Node, ancestors
from vujax._tracing.primitives import COMPARING, JUMPING, KINKED, LOOPING, SUPPORTED
from vujax._tracing.source import name_in_jax, unsupported

OUR_KINKS = {"norm", "power", "spectral", "sum_largest"}
_OURS = {"input", "smooth_call", *OUR_KINKS}
_KINDS = {
    **dict.fromkeys(COMPARING, "comparison"),
    "max": "maximum",
    "min": "minimum",
    "reduce_max": "max",
    "reduce_min": "min",
    "reduce_window_max": "max pooling",
    "reduce_window_min": "min pooling",
    "convert_element_type": "cast to integer",
    "sum_largest": "sum of largest",
}


class Body(NamedTuple):
    """A jaxpr within a loop or a branch."""

    inputs: list[Node]
    outputs: list[Node]
    sites: list[Node]
    effects: list[Node]


def kind(node: Node) -> str:
    if node.op == "spectral":
        if node.params["of"] == "eigh":
            return "largest eigenvalue"
        return "nuclear norm" if node.params["summed"] else "spectral norm"
    if node.op == "max":
        if any(a.number == 0 for a in node.inputs):
            return "relu"
        (p, a), (q, b) = map(algebra.unscaled, node.inputs)
        if a is b and p == -q:
            return "abs"
    return _KINDS.get(node.op, node.op)


def jumps(node: Node) -> bool:
    if node.op == "convert_element_type":
        return not node.is_inexact
    return node.op in JUMPING or (node.op in KINKED and not node.is_inexact)


def moving_inputs(node: Node) -> list[Node]:
    return [a for a in (node.inputs if node.twin is None else [node.twin]) if a.moves]


def _has_slope(node: Node) -> bool:
    return node.is_inexact and (not jumps(node) or node.op in ("rem", "atan2", "atan2pi"))


def differentiated_inputs(node: Node) -> list[Node]:
    """The inputs whose derivatives reach the node."""
    inputs = moving_inputs(node) if node.varies and _has_slope(node) else []
    return [a for a in inputs if a.varies and a.is_inexact]


def _is_nonsmooth(node: Node, sliding: set[Node]) -> bool:
    if node.op not in JUMPING and node.op not in KINKED and node.op not in OUR_KINKS:
        return False
    deciding = node.inputs[: node.params["num_keys"]] if node.op == "sort" else node.inputs
    if not any(a in sliding and a.size for a in deciding):
        return False
    first, last = node.inputs[0], node.inputs[-1]
    if node.op in COMPARING:
        apart = first.bounds[0] > last.bounds[1] or first.bounds[1] < last.bounds[0]
        return not (
            apart or first is last or math.inf in (abs(a.number or 0) for a in (first, last))
        )
    if node.op == "pow" and not float(algebra.power(node) or last.number or 0.5) % 1:
        return False
    if node.op in ("sqrt", "cbrt", "pow", "sign"):
        return first in sliding and first.bounds[0] <= 0
    return node.op != "convert_element_type" or not jnp.issubdtype(node.dtype, jnp.inexact)


def find(roots: Sequence[Node], skipped: Collection[Node] = ()) -> list[Node]:
    """The nonsmooth operations behind the roots, and the loops that contain some.

    A continuous one counts only if its derivative is used: behind a comparison or `stop_gradient`,
    its kink is lost. A jump always counts, as in x · stop_gradient(sign(x)).
    """

    def behind(edges: Callable[[Node], list[Node]]) -> list[Node]:
        return ancestors(roots, lambda node: () if node in skipped else edges(node))

    varying = set(behind(lambda node: moving_inputs(node) if node.varies else []))
    sloped = set(behind(differentiated_inputs))
    found: list[Node] = []
    sliding: set[Node] = set()  # they depend on x, and not by steps alone
    for node in behind(moving_inputs):
        is_start = node.op == "input" or node in skipped
        if _has_slope(node) and (is_start or sliding.intersection(moving_inputs(node))):
            sliding.add(node)
        is_read = node.varies and node in varying
        if is_read and node.op not in SUPPORTED and node.op not in _OURS:
            raise unsupported(node.op, node.source)
        if is_read and node.op in LOOPING:
            is_new = all(other.results is not node.results for other in found)
            found += [node] * (is_new and any(body.sites for body in bodies(node)))
        elif _is_nonsmooth(node, sliding) and (jumps(node) or (is_read and node in sloped)):
            found.append(node)
    return found


def flattened(sites: Sequence[Node]) -> list[Node]:
    """Replace each loop by the operations within it."""
    return [
        inner
        for node in sites
        for inner in (
            flattened([a for body in bodies(node) for a in body.sites])
            if node.op in LOOPING
            else [node]
        )
    ]


def scan_layout(node: Node) -> tuple[int, int]:
    """The numbers of constants and carries, read off the shapes: the others gain an axis."""
    body = node.params["jaxpr"]
    whole = sum(a.shape == b.shape for a, b in zip(node.inputs, body.in_avals, strict=True))
    carries = sum(a.shape == b.shape for a, b in zip(node.results, body.out_avals, strict=True))
    return whole - carries, carries


def bodies(node: Node) -> list[Body]:
    """The branches of a `cond`, the test and the step of a `while`, or the one body of the rest."""
    first = node.results[0]
    if first.bodies is None:
        first.bodies = _read_bodies(node)
    return first.bodies


def _read_bodies(node: Node) -> list[Body]:
    params, varies = node.params, [a.varies for a in node.inputs]
    if node.op == "cond":
        return [_body(node, branch, varies[1:]) for branch in params["branches"]]
    if node.op == "scan":
        return [_loop_body(node, params["jaxpr"], varies, *scan_layout(node))]
    if node.op == "while":
        tests, steps = params["cond_nconsts"], params["body_nconsts"]
        step = _loop_body(node, params["body_jaxpr"], varies[tests:], steps, len(node.results))
        carried = [a.varies for a in step.inputs[steps:]]
        return [_body(node, params["cond_jaxpr"], varies[:tests] + carried), step]
    # A linear solve is as smooth as its matrix, whatever the solver does.
    closed_over = varies[: params["const_lengths"].matvec]
    product = params["jaxprs"].matvec
    return [_body(node, product, closed_over + [True] * (len(product.in_avals) - len(closed_over)))]


def _body(node: Node, jaxpr: Any, varies: Sequence[bool]) -> Body:
    # The body runs as it is written, so even a squared norm has a NaN for its derivative at zero.
    graph = Graph(functools.partial(node.graph.respell, drop=False))
    graph.source = node.source
    inputs = [graph.input(*pair) for pair in zip(jaxpr.in_avals, varies, strict=True)]
    outputs = graph.inline(
        jaxpr, inputs, keep_source=name_in_jax(jaxpr) not in (None, "scanned_fun")
    )
    return Body(inputs, outputs, find(outputs), graph.effects)


def _loop_body(node: Node, jaxpr: Any, varies: list[bool], start: int, carries: int) -> Body:
    """A carry depends on x if it does so at the start or after any step."""
    while True:  # Each turn marks another carry.
        body, before = _body(node, jaxpr, varies), list(varies)
        for i, output in enumerate(body.outputs[:carries]):
            varies[start + i] |= output.varies
        if varies == before:
            return body
