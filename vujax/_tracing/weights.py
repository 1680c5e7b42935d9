"""Follow a result back through linear operations, to the weight with which each node enters it.

A weight is a node that does not depend on x. It is a scalar, or has the shape of what it weighs.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from vujax._tracing import algebra
from vujax._tracing.graph import Node, ancestors, apply, scalar
from vujax._tracing.primitives import MOVING, REARRANGING, SUMMING


def is_linear(node: Node) -> bool:
    """Whether the node is affine in those of its inputs that depend on x."""
    varying = [a for a in node.inputs if a.varies]
    if not node.is_real or not all(a.is_real for a in varying):
        return False
    if node.op in ("mul", "dot_general"):
        return len(varying) == 1
    if node.op == "div":
        return not node.inputs[1].varies
    return node.op in MOVING | SUMMING or node.op in ("sub", "neg", "convert_element_type")


def keeps_entries(node: Node) -> bool:
    """Whether the node has exactly the entries of its inputs, in any order."""
    if node.op == "convert_element_type":
        source = node.inputs[0]
        return source.is_real and node.is_real and node.dtype.itemsize > source.dtype.itemsize
    return (node.op in REARRANGING and len(node.results) == 1) or algebra.is_reshape(node)


def times(factor: float, weight: Node) -> Node:
    if weight.number is not None:
        return scalar(factor * weight.number, weight)
    return weight if factor == 1 else apply(lambda w: factor * w, weight)


def plus(a: Node | None, b: Node) -> Node:
    return b if a is None else algebra.uniform(apply(jnp.add, a, b))


def transpose(node: Node, position: int, cotangent: Array, fixed: Sequence[Array]) -> Array:
    """Pull a cotangent back to one input of a linear node, given the inputs that are fixed."""
    rest = iter(fixed)
    values = [jnp.zeros(a.shape, a.dtype) if a.varies else next(rest) for a in node.inputs]

    def run(value: Array) -> Array:
        return node.compute(*values[:position], value, *values[position + 1 :])

    cotangent = jnp.broadcast_to(cotangent, node.shape).astype(node.dtype)
    return jax.vjp(run, values[position])[1](cotangent)[0]


def _through(node: Node, position: int, weight: Node) -> Node:
    operand = node.inputs[position]
    if operand.shape == node.shape:
        if node.op in ("add", "add_any", "sub", "neg"):
            is_negated = node.op == "neg" or (node.op == "sub" and position == 1)
            return times(-1 if is_negated else 1, weight)
        if (pair := algebra.factors(node)) and pair[0].shape in ((), node.shape):
            return algebra.uniform(apply(jnp.multiply, weight, pair[0]))
    if node.op == "convert_element_type":
        return apply(lambda w: w.astype(operand.dtype), weight)
    if not weight.shape and (node.op == "reduce_sum" or keeps_entries(node)):
        return weight
    fixed = [a for a in node.inputs if not a.varies]
    pulled = apply(lambda w, *rest: transpose(node, position, w, rest), weight, *fixed)
    return algebra.uniform(pulled)


def pull_back(root: Node, weight: Node, edges: Callable[[Node], list[Node]]) -> dict[Node, Node]:
    """The weight of each node that the edges lead to. They go to twins, or to linear inputs."""
    weights = {root: weight}
    for node in reversed(ancestors([root], edges)):
        followed = edges(node)
        if node.twin in followed:
            weights[node.twin] = plus(weights.get(node.twin), weights[node])
            continue
        for position, operand in enumerate(node.inputs):
            if operand in followed:
                pulled = _through(node, position, weights[node])
                weights[operand] = plus(weights.get(operand), pulled)
    return weights
