"""Flatten nested maxima, magnitudes and their shifts and multiples into one maximum."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vujax._tracing import algebra
from vujax._tracing.algebra import DEPTH, Axes
from vujax._tracing.graph import Node, apply
from vujax._tracing.primitives import SELECTING

# A sum of two maxima is a maximum over all pairs of their pieces, if there are at most this many.
_MOST_PAIRS = 16


class Piece(NamedTuple):
    """Competitors along an added last axis. If `absolute`, their magnitudes compete."""

    node: Node
    absolute: bool = False

    def map(self, function: Callable[..., Array], *others: Node) -> "Piece":
        return Piece(apply(function, self.node, *others), self.absolute)


def signed(pieces: list[Piece]) -> Node:
    """All competitors side by side. Those that do not depend on x count as one."""
    nodes = [piece.node for piece in pieces]
    nodes += [apply(jnp.negative, piece.node) for piece in pieces if piece.absolute]
    varying = [node for node in dict.fromkeys(nodes) if node.varies]
    if fixed := [node for node in nodes if not node.varies]:
        varying.append(apply(lambda a: a.max(-1, keepdims=True), algebra.side_by_side(fixed)))
    return algebra.side_by_side(varying)


def _pieces(node: Node, sign: int, depth: int) -> list[Piece]:
    return flatten(node, sign, depth) or _single(node, sign)


def _single(node: Node, sign: int) -> list[Piece]:
    return [Piece(apply(lambda a: (a if sign > 0 else -a).reshape(*a.shape, 1), node))]


def _spread(pieces: list[Piece], shape: tuple[int, ...]) -> list[Piece]:
    return [
        piece
        if piece.node.shape[:-1] == shape
        else piece.map(lambda a: jnp.broadcast_to(a, (*shape, a.shape[-1])))
        for piece in pieces
    ]


def flatten(node: Node, sign: int, depth: int = DEPTH) -> list[Piece] | None:
    """Pieces whose maximum is sign · node, or None if it is no maximum."""
    node, depth = node.bare, depth - 1
    if depth < 0 or not (node.varies and node.is_real and node.size and node.inputs):
        return None
    first, extreme = node.inputs[0], "max" if sign > 0 else "min"
    if node.op == extreme:
        operands = dict.fromkeys(algebra.chain(node))
        return _spread([p for a in operands for p in _pieces(a, sign, depth)], node.shape)
    if node.op == f"reduce_{extreme}":
        axes = tuple(node.params["axes"])
        found = _reduce(first, axes, node.shape, sign, depth)
        return found or _merge(_single(first, sign), axes, node.shape)
    if node.op == "abs" and sign > 0:
        return [Piece(_single(first, 1)[0].node, absolute=True)]
    if node.op == "neg":
        return flatten(first, -sign, depth)
    if node.op in SELECTING and len(node.inputs) == 1:
        found = flatten(first, sign, depth)
        return found and [piece.map(jax.vmap(node.compute, -1, -1)) for piece in found]
    if node.op in ("add", "sub"):
        return _add(node, sign, depth)
    if pair := algebra.factors(node):
        low, high = pair[0].bounds
        found = (
            flatten(pair[1], sign if low >= 0 else -sign, depth) if low >= 0 or high <= 0 else []
        )
        return [p.map(lambda a, c: a * jnp.abs(c)[..., None], pair[0]) for p in found or ()] or None
    return None


def _add(node: Node, sign: int, depth: int) -> list[Piece] | None:
    operands = list(zip(node.inputs, (sign, sign if node.op == "add" else -sign), strict=True))
    found = [flatten(a, s, depth) for a, s in operands]
    if not any(found):
        return None
    a, b = (signed(own or _single(*pair)) for own, pair in zip(found, operands, strict=True))
    if all(found) and a.shape[-1] * b.shape[-1] > _MOST_PAIRS:
        return None
    return [
        Piece(apply(lambda a, b: (a[..., None] + b[..., None, :]).reshape(*node.shape, -1), a, b))
    ]


def _merge(pieces: list[Piece], axes: Axes, shape: tuple[int, ...]) -> list[Piece]:
    return [
        Piece(algebra.rows(node, (*axes, len(node.shape) - 1), shape), absolute)
        for node, absolute in pieces
    ]


def _reduce(
    node: Node, axes: Axes, shape: tuple[int, ...], sign: int, depth: int
) -> list[Piece] | None:
    """The pieces of a maximum over these axes, if the competitors are maxima themselves."""
    node = node.bare
    while len(axes) == len(node.shape) and algebra.is_reshape(node):
        node = node.inputs[0].bare
        axes = tuple(range(len(node.shape)))
    joined = node.params.get("dimension", node.params.get("axis"))
    if node.op not in ("concatenate", "stack") or joined not in axes or not depth:
        found = flatten(node, sign, depth)
        return found and _merge(found, axes, shape)
    if node.op == "stack":
        axes = tuple(axis - (axis > joined) for axis in axes if axis != joined)
    parts = [a for a in node.inputs if a.size]
    opened = [_reduce(a, axes, shape, sign, depth - 1) for a in parts]
    if not any(opened):
        return None
    pairs = zip(opened, parts, strict=True)
    return [piece for own, a in pairs for piece in own or _merge(_single(a, sign), axes, shape)]
