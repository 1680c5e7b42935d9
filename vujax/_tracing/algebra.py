"""Reading nodes as multiples, affine combinations, chains and sums of squares."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from vujax._tracing.bounds import squared_axes
from vujax._tracing.graph import Node, apply, scalar

Affine = dict[Node | None, float]  # each node's coefficient, and the constant under None
Axes = tuple[int, ...]

# How many operations a pattern looks through. A kink that lies deeper stays in Φ.
DEPTH = 10


def is_reshape(node: Node) -> bool:
    """Whether the node has the entries of its input, in their order."""
    if node.op == "broadcast_in_dim":
        return node.size == node.inputs[0].size and _keeps_order(node)
    return node.op == "squeeze" or (node.op == "reshape" and node.params["dimensions"] is None)


def _keeps_order(broadcast: Node) -> bool:
    """A `broadcast_in_dim` may also transpose."""
    axes = list(broadcast.params["broadcast_dimensions"])
    return axes == sorted(axes)


def uniform(node: Node) -> Node:
    """The scalar of which the node is a broadcast, or else the node."""
    if node.number is not None:
        return scalar(node.number, node)
    source = node
    while source.op == "broadcast_in_dim" or is_reshape(source):
        source = source.inputs[0]
    return node if source.shape else source


def _unbroadcast(node: Node) -> Node:
    """The least array of the node's rank that broadcasts to it, however that was spelled."""
    source, axes = node, tuple(range(len(node.shape)))
    while source.op == "broadcast_in_dim" and _keeps_order(source):
        axes = tuple(axes[axis] for axis in source.params["broadcast_dimensions"])
        source = source.inputs[0]
    lengths = dict(zip(axes, source.shape, strict=True))
    shape = tuple(lengths.get(axis, 1) for axis in range(len(node.shape)))
    return source if shape == source.shape else apply(lambda a: a.reshape(shape), source)


def factors(node: Node) -> tuple[Node, Node] | None:
    """Write the node as c · r, where r has the node's shape and c does not depend on x."""
    if node.op not in ("mul", "div") or not node.is_real:
        return None
    rest, factor = node.inputs
    if node.op == "mul" and factor.varies:
        rest, factor = factor, rest
    if factor.varies or not rest.varies or rest.shape != node.shape:
        return None
    factor = uniform(factor)
    return (apply(lambda c: 1 / c, factor) if node.op == "div" else factor), rest


def unscaled(node: Node) -> tuple[float, Node]:
    """Write the node as c · r with a known number c."""
    total = 1.0
    while True:
        if node.op == "neg":
            total, node = -total, node.inputs[0]
        elif node.op in ("mul", "div") and node.is_real:
            a, b = node.inputs
            a, b = (b, a) if node.op == "mul" and b.varies else (a, b)
            if not b.number or not math.isfinite(b.number) or a.shape != node.shape:
                return total, node
            total, node = total * (b.number if node.op == "mul" else 1 / b.number), a
        else:
            return total, node


def combination(*terms: tuple[float, Node], depth: int = DEPTH) -> Affine:
    """Σ c · node, expanded through sums and known multiples."""
    total: Affine = {}
    for outer, term in terms:
        factor, node = unscaled(_unbroadcast(uniform(term.bare)))
        if node.number is not None:
            part: Affine = {None: node.number}
        elif node.op in ("add", "sub") and depth:
            signs = 1.0, 1.0 if node.op == "add" else -1.0
            part = combination(*zip(signs, node.inputs, strict=True), depth=depth - 1)
        else:
            part = {node: 1.0}
        for atom, coefficient in part.items():
            total[atom] = total.get(atom, 0.0) + outer * factor * coefficient
    return {atom: coefficient for atom, coefficient in total.items() if coefficient}


def ratio(a: Affine, b: Affine) -> float | None:
    """The c with a = c · b, if there is one."""
    if not a or a.keys() != b.keys():
        return None
    first, *others = (a[atom] / b[atom] for atom in a)
    return first if all(math.isclose(first, c, rel_tol=1e-15) for c in [first, *others]) else None


def chain(node: Node) -> list[Node]:
    """The operands of a repeated binary operation, such as a Python `sum`."""
    operands, pending, opened = [], [node], set()
    while pending:
        top = pending.pop()
        if top.bare.op == node.op and top.varies and top.bare not in opened:
            opened.add(top.bare)
            pending.extend(reversed(top.bare.inputs))
        else:
            operands.append(top)
    return operands


def rows(node: Node, axes: Axes, shape: tuple[int, ...]) -> Node:
    """Merge these axes into a last one, after the others in the given shape."""

    def merge(a: Array) -> Array:
        ordered = sorted(axes)
        moved = jnp.moveaxis(a, ordered, range(a.ndim - len(axes), a.ndim))
        return moved.reshape(*shape, math.prod(a.shape[axis] for axis in axes))

    return apply(merge, node)


def side_by_side(nodes: Sequence[Node]) -> Node:
    return nodes[0] if len(nodes) == 1 else apply(lambda *a: jnp.concatenate(a, -1), *nodes)


def squares(node: Node, depth: int = DEPTH) -> list[tuple[Node, Axes]] | None:
    """Arrays whose squares, each summed over its axes, add up to the node's entries in order."""
    node = node.bare
    if not (depth and node.varies and node.is_real and node.size):
        return None
    first = node.inputs[0] if node.inputs else node
    if power(node) == 2:
        return [(first, ())]
    if node.op == "dot_general":
        axes = squared_axes(node.inputs, node.params)
        return None if axes is None or first.dtype != node.dtype else [(first, axes)]
    if is_reshape(node):
        return squares(first, depth - 1)
    if node.op == "add":
        found = [squares(a, depth - 1) if a.shape == node.shape else None for a in chain(node)]
        return [part for parts in found for part in parts or ()] if all(found) else None
    if node.op == "reduce_sum" and (inner := squares(first, depth - 1)):
        summed = tuple(node.params["axes"])
        return [
            (base, summed)
            if not axes and base.shape == first.shape
            else (rows(base, axes, first.shape), (*summed, len(first.shape)))
            for base, axes in inner
        ]
    if (pair := factors(node)) and pair[0].bounds[0] >= 0:
        weight, inner = pair[0], squares(pair[1], depth - 1)
        if inner and (not weight.shape or all(b.shape == node.shape and not a for b, a in inner)):
            return [(apply(lambda w, b: jnp.sqrt(w) * b, weight, b), axes) for b, axes in inner]
    return None


def power(node: Node) -> float | None:
    """The known exponent to which the node raises its first input."""
    if node.op == "square" or (node.op == "mul" and node.inputs[0] is node.inputs[1]):
        return 2
    if node.op == "pow" and node.shape == node.inputs[0].shape:
        return node.inputs[1].number
    return node.params["y"] if node.op == "integer_pow" else None
