"""How far the inputs of a nonsmooth operation are from its kinks."""

import functools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array, lax

from vujax._linalg.arrays import add, epsilon, rounding
from vujax._linalg.svd import singular_values
from vujax._tracing import algebra
from vujax._tracing.graph import Node
from vujax._tracing.primitives import COMPARING, MOVING, SMOOTH_ENTRYWISE, SUMMING
from vujax._tracing.values import Values

Gap = tuple[Array, Array]  # a distance, and the size of the numbers that were rounded in it

# Among more entries than this, float32's usual tolerance would catch some by chance.
_FEW = 1024
_PRODUCTS = {"dot_general", "conv_general_dilated"}
_GROWING = MOVING | SUMMING | _PRODUCTS | {"norm", "cummax"}
_CHOOSING = {"max", "min", "reduce_max", "reduce_min"}
_WINDOW = "window_dimensions", "window_strides", "padding", "base_dilation", "window_dilation"


def band(y: Array) -> float:
    """The share of its size within which a nested kink counts as active."""
    return rounding(y.dtype) if y.dtype == jnp.float64 or y.size <= _FEW else 2 * epsilon(y.dtype)


class Point:
    """The values of nodes, and their sizes: what the values would be if no sum cancelled."""

    def __init__(self, values: Values, sizes: Iterable[tuple[Node, Array]] = ()) -> None:
        self.values = values
        self._given = dict(sizes)
        self._sizes: dict[tuple[Node, bool], Array] = {}

    def value(self, node: Node) -> Array:
        return jnp.asarray(self.values(node), node.dtype)

    def size(self, node: Node, depth: int = algebra.DEPTH, in_product: bool = False) -> Array:
        if node in self._given:
            return self._given[node]
        if (node, in_product) not in self._sizes:
            self._sizes[node, in_product] = self._size(node, depth - 1, in_product)
        return self._sizes[node, in_product]

    def _size(self, node: Node, depth: int, in_product: bool) -> Array:
        data, value = [a for a in node.inputs if a.is_inexact], self.value(node)
        # One product is enough, and each costs as much as the function's own.
        is_last = depth < 0 or (in_product and node.op in _PRODUCTS)
        if is_last or not (node.varies and node.is_real and data and data[0].is_real):
            return jnp.abs(value)

        def size(a: Node) -> Array:
            return self.size(a, depth, in_product or node.op in _PRODUCTS)

        if node.twin is not None:
            return size(node.twin)
        if node.op == "mul":
            a, b = node.inputs
            return jnp.maximum(size(a) * jnp.abs(self.value(b)), size(b) * jnp.abs(self.value(a)))
        if node.op in _GROWING:
            return jnp.abs(
                node.compute(*(size(a) if a.is_real else self.value(a) for a in node.inputs))
            )
        if node.op in ("sub", "neg", "abs", "convert_element_type"):
            return add(*map(size, data)).astype(node.dtype)
        if node.op == "div":
            return size(data[0]) / jnp.abs(self.value(data[1]))
        if node.op in _CHOOSING:
            primals = tuple(map(self.value, data))
            return jax.jvp(node.compute, primals, tuple(map(size, data)))[1]
        if node.op in SMOOTH_ENTRYWISE and len(node.inputs) == 1:
            move = jax.jvp(node.compute, (self.value(data[0]),), (size(data[0]),))[1]
            return jnp.fmax(jnp.abs(value), jnp.abs(move))
        return jnp.abs(value)


def gap(node: Node, at: Point) -> Gap:
    """For each entry of the node where that makes sense, or else in any shape."""
    op, params = node.op, node.params
    y, size = at.value(node.inputs[0]), at.size(node.inputs[0])
    if op in COMPARING or op in ("max", "min"):
        return jnp.abs(y - at.value(node.inputs[1])), size + at.size(node.inputs[1])
    if op.endswith("min"):
        y = -y
    match op:
        case "norm":
            return at.value(node), jnp.max(size, params["axes"])
        case "sqrt" | "pow" if node.is_real and (op == "sqrt" or algebra.power(node)):
            return jnp.maximum(y, 0), size  # Below zero, too, it makes a gradient NaN.
        case "floor" | "ceil":
            return jnp.abs(y - jnp.round(y)), size
        case "convert_element_type" if node.dtype != jnp.bool:
            # Truncation is continuous at zero.
            return jnp.abs(jnp.abs(y) - jnp.maximum(jnp.round(jnp.abs(y)), 1)), size
        case "round":
            return jnp.abs(y - jnp.floor(y) - 0.5), size
        case "rem":
            divisor = jnp.abs(at.value(node.inputs[1]))
            turns = jnp.maximum(jnp.round(jnp.abs(y) / divisor), 1)
            return jnp.abs(jnp.abs(y) - turns * divisor), size
        case "atan2" | "atan2pi":
            return jnp.abs(y) + jnp.maximum(at.value(node.inputs[1]), 0), size
        case "asin" | "acos" | "asinpi" | "acospi" | "acosh":
            return jnp.abs(jnp.abs(y) - 1), size
        case "reduce_max" | "reduce_min" | "argmax" | "argmin":
            axes = tuple(params["axes"])
            top = y.max(axes, keepdims=True)
            second = jnp.where(y == top, -jnp.inf, y).max(axes, keepdims=True)
            second = jnp.where((y == top).sum(axes, keepdims=True) > 1, top, second)
            return (top - second).squeeze(axes), jnp.where(y >= second, size, 0).max(axes)
        case "cummax" | "cummin":
            y, size = (jnp.moveaxis(a, params["axis"], 0) for a in (y, size))
            y, size = (y[::-1], size[::-1]) if params["reverse"] else (y, size)
            return jnp.abs(y[1:] - lax.cummax(y)[:-1]).ravel(), lax.cummax(size)[1:].ravel()
        case "reduce_window_max" | "reduce_window_min":
            return _pooled(y, size, [params[name] for name in _WINDOW])
        case "scatter-max" | "scatter-min":
            return _scattered(node, y, at)
        case "sort":
            return _sorted(node, at)
        case "top_k" | "sum_largest":
            axis, k = params.get("axis", -1), params["k"]
            y, size = (jnp.moveaxis(a, axis, -1) for a in (y, size))
            top, places = lax.top_k(y, min(k + 1, y.shape[-1]))
            size = jnp.take_along_axis(size, places, -1)
            if op == "sum_largest":
                return top[..., k - 1] - top[..., k], size[..., k - 1] + size[..., k]
            return jnp.moveaxis(_apart(top)[..., :k], -1, axis), jnp.moveaxis(
                size[..., :k], -1, axis
            )
        case "eigh" | "svd" | "spectral":
            return _spectrum(node, y, size)
    return jnp.abs(y), size


def _apart(values: Array) -> Array:
    """The distance of each of the sorted values from its nearest neighbour."""
    steps = jnp.abs(jnp.diff(values))
    steps = jnp.pad(steps, [(0, 0)] * (values.ndim - 1) + [(1, 1)], constant_values=jnp.inf)
    return jnp.fmin(steps[..., :-1], steps[..., 1:])


def _sorted(node: Node, at: Point) -> Gap:
    axis, keys = node.params["dimension"], node.inputs[: node.params["num_keys"]]
    deciding = [i for i, key in enumerate(keys) if key.moves and key.is_inexact]
    operands = [*map(at.value, keys), add(*(at.size(keys[i]) for i in deciding))]
    *values, size = lax.sort(operands, axis, num_keys=len(keys))
    gaps = (jnp.moveaxis(_apart(jnp.moveaxis(values[i], axis, -1)), -1, axis) for i in deciding)
    return functools.reduce(jnp.minimum, gaps), size


def _spectrum(node: Node, y: Array, size: Array) -> Gap:
    size = size.sum(-1).max(-1, keepdims=True)
    if node.params.get("of", node.op) == "eigh":
        values = jnp.linalg.eigvalsh(y)
        gaps, largest = _apart(values), -1
    else:
        values = singular_values(y)
        gaps, largest = jnp.minimum(_apart(values), values), 0
    if node.op == "spectral":
        return values[..., -1] if node.params["summed"] else gaps[..., largest], size[..., 0]
    is_values = node.index == (node.op == "eigh") and node.shape == gaps.shape
    size = jnp.broadcast_to(size, gaps.shape)
    return (gaps, size) if is_values else (gaps.ravel(), size.ravel())


def _pooled(y: Array, size: Array, window: list) -> Gap:
    def best_two(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        second = lax.max(lax.min(a[0], b[0]), lax.max(a[1], b[1]))
        return lax.max(a[0], b[0]), second, lax.max(a[2], b[2])

    lowest = jnp.array(-jnp.inf, y.dtype)
    operands = y, jnp.full_like(y, lowest), jnp.where(size < jnp.inf, size, 0)
    top, second, size = lax.reduce_window(operands, (lowest,) * 3, best_two, *window)
    return top - second, size


def _scattered(node: Node, start: Array, at: Point) -> Gap:
    indices, updates = map(at.value, node.inputs[1:])
    updates = updates if node.op == "scatter-max" else -updates
    options = {"dimension_numbers": node.params["dimension_numbers"], "mode": node.params["mode"]}

    def summed(values: Array) -> Array:
        return lax.scatter_add(jnp.zeros_like(start), indices, values, **options)

    def without(level: Array, values: Array) -> Array:
        return jnp.where(values == level, -jnp.inf, values)

    top = lax.scatter_max(start, indices, updates, **options)
    (own_top,) = jax.vjp(summed, updates)[1](top)
    ties = summed((updates == own_top).astype(top.dtype)) + (start == top).astype(top.dtype)
    second = lax.scatter_max(without(top, start), indices, without(own_top, updates), **options)
    size = lax.scatter_max(jnp.abs(top), indices, at.size(node.inputs[2]), **options)
    return jnp.where((ties > 1) & jnp.isfinite(top), 0, top - second), size
