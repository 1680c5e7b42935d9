"""Split a scalar node into its outermost convex kinks and the rest."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vujax._jax import control
from vujax._tracing import algebra, sites, terms, weights
from vujax._tracing.graph import Node, ancestors, apply, operation, scalar
from vujax._tracing.plan import switch
from vujax._tracing.terms import Ramp, Term


class Split(NamedTuple):
    """The node is `smooth` plus the terms."""

    smooth: Node
    terms: list[Term]
    inner: list[Node]  # the nonsmooth operations that are left in `smooth` and in the terms' ys
    doubtful: list[Node]  # those that are left only where a weight turns out to be negative
    negative: list[Node]  # where one does


def split(output: Node) -> Split:
    """Find the terms. A kink that lies where an inner one does may cancel, so it is no term."""
    barred: set[Node] = set()
    while True:  # Each turn bars another of the finitely many kinks.
        found, kinks = _split(output, barred)
        inner = [(node, switch(node)) for node in found.inner]
        shared = {
            kink
            for kink, own in zip(kinks, map(switch, kinks), strict=True)
            if any(kink is node or algebra.ratio(own, other) for node, other in inner)
        }
        if not shared:
            return found
        barred |= shared


def _affine_inputs(node: Node) -> list[Node]:
    """The inputs in which the node's value is affine."""
    if node.twin is not None:
        return [node.twin]
    return [a for a in node.inputs if a.varies] if weights.is_linear(node) else []


def _linear_inputs(node: Node) -> list[Node]:
    """The same, but not through a custom rule that must be kept."""
    if node.twin is not None:
        wraps_kink = any(map(terms.curvature, ancestors([node], _affine_inputs)))
        return [node.twin] if wraps_kink and node.equals_twin() else []
    return _affine_inputs(node)


def _split(output: Node, barred: set[Node]) -> tuple[Split, list[Node]]:
    spine: dict[Node, list[Node]] = {}  # the linear paths from the output to kinks
    for node in ancestors([output], _linear_inputs):
        followed = [a for a in _linear_inputs(node) if a in spine]
        if followed or (terms.curvature(node) and node not in barred):
            spine[node] = followed
    weight_of = weights.pull_back(output, scalar(1, output), lambda node: spine.get(node, []))

    rests: dict[Node, Node] = {}  # each node that leads to a term, with the terms taken out
    found: list[Term | Ramp] = []
    kinks, negative, concave_parts = [], [], []
    for node, followed in spine.items():
        node.graph.source = node.source
        if followed:
            if any(a in rests for a in followed):
                rests[node] = _without_terms(node, rests)
            continue
        weight = weights.times(terms.curvature(node), weight_of[node])
        low, high = weight.bounds
        if low >= 0:
            rests[node] = _zeros(node)
        elif high > 0:
            negative.append(apply(lambda w: w < 0, weight))
            rests[node] = _only_where(negative[-1], node)
            concave_parts.append(rests[node])
            weight = apply(lambda w: jnp.where(w < 0, 0, w), weight)
        if high > 0:
            kinks.append(node)
            found += terms.of_kink(node, weight)

    whole = [term for term in found if isinstance(term, Term)]
    whole += terms.of_ramps([ramp for ramp in found if isinstance(ramp, Ramp)])
    smooth = rests.get(output, output)
    roots = [smooth, *(y for term in whole for y in term.ys)]
    inner = sites.find(roots, skipped=set(concave_parts))
    # A weight behind `stop_gradient` may jump.
    inner += [node for node in sites.find([output]) if sites.jumps(node) and node not in inner]
    doubtful = [node for node in sites.find(concave_parts) if node not in inner]
    return Split(smooth, whole, inner, doubtful, negative), kinks


def _zeros(like: Node) -> Node:
    return apply(lambda zero: jnp.broadcast_to(zero, like.shape), scalar(0, like))


def _without_terms(node: Node, rests: dict[Node, Node]) -> Node:
    if node.twin is not None:
        return rests[node.twin]
    rest = node.on([rests.get(a, a) for a in node.inputs])
    return _zeros(rest) if rest.number == 0 else node.graph.respell(rest)


def _only_where(wanted: Node, node: Node) -> Node:
    """The node where it is wanted, and elsewhere zero with derivatives of zero."""
    if node.op in ("spectral", "sum_largest"):
        # A factorisation is worth skipping, and its second derivative is NaN at ties.
        plain = node

        def guarded(y: Array, on: Array) -> Array:
            entries = on.reshape(on.shape + (1,) * (y.ndim - on.ndim))
            y = jnp.where(entries, y, jax.lax.stop_gradient(y))
            zeros = jnp.zeros(plain.shape, plain.dtype)
            return control.cond(on.any(), plain.compute, lambda _: zeros, y)

        node = operation(node.op, guarded, node.inputs[0], wanted, **node.params)
    return apply(lambda on, value: jnp.where(on, value, 0), wanted, node)
