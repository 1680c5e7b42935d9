"""Recognise the first, the last and sums of sorted entries, eigenvalues and singular values.

Two operations result. `sum_largest` adds the k largest entries on the last axis. `spectral` is the
largest eigenvalue, or the largest or the sum of the singular values, of the last two axes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vujax._linalg.svd import singular_values
from vujax._tracing import algebra
from vujax._tracing.graph import Node, apply, operation


class Window(NamedTuple):
    """Some of the values that `source` sorts along `axis`. Rank 0 is the largest of `total`."""

    source: Node
    axis: int
    ranks: range
    total: int


def _window(node: Node) -> Window | None:
    node = node.bare
    params, last = node.params, len(node.shape) - 1
    if not node.inputs or not node.inputs[0].is_real or not node.size:
        return None
    if node.op in ("slice", "rev") and (inner := _window(node.inputs[0])):
        axis = inner.axis
        if node.op == "rev":
            turned = tuple(params["dimensions"]) == (axis,)
            return inner._replace(ranks=inner.ranks[::-1]) if turned else None
        if any(n != node.inputs[0].shape[i] for i, n in enumerate(node.shape) if i != axis):
            return None
        step = params["strides"][axis] if params["strides"] else 1
        cut = slice(params["start_indices"][axis], params["limit_indices"][axis], step)
        return inner._replace(ranks=inner.ranks[cut])
    if params.get("subset_by_index") is not None:
        return None
    match node.op, node.index:
        case "sort", 0:
            count = node.shape[params["dimension"]]
            return Window(node, params["dimension"], range(count)[::-1], count)
        case "top_k", 0:
            axis = params["axis"] % len(node.shape)
            return Window(node, axis, range(params["k"]), node.inputs[0].shape[axis])
        case "eigh", 1 if params["sort_eigenvalues"]:
            return Window(node, last, range(node.shape[-1])[::-1], node.shape[-1])
        case "svd", 0:
            return Window(node, last, range(node.shape[-1]), node.shape[-1])
    return None


def _symmetrised(eigh: Node) -> Node | None:
    """The a of which the input is (a + aᵀ) / 2."""
    factor, total = algebra.unscaled(eigh.inputs[0])
    if factor == 0.5 and total.op == "add" and total.inputs[0].shape == total.shape:
        for a, b in (total.inputs, total.inputs[::-1]):
            swap = (*range(len(a.shape) - 2), len(a.shape) - 1, len(a.shape) - 2)
            if b.op == "transpose" and b.inputs[0] is a and tuple(b.params["permutation"]) == swap:
                return a
    return None


def _matrix(eigh: Node) -> Node:
    """A matrix whose symmetric part has these eigenvalues."""

    def mirror(a: Array) -> Array:
        lower = a if eigh.params["lower"] else a.mT
        return jnp.tril(lower) + jnp.tril(lower, -1).mT

    return _symmetrised(eigh) or apply(mirror, eigh.inputs[0])


def _spectral(matrix: Node, of: str, summed: bool = False) -> Node:
    def run(a: Array) -> Array:
        if of == "eigh":
            return jnp.linalg.eigvalsh(a)[..., -1]
        values = singular_values(a)
        return values.sum(-1) if summed else values[..., 0]

    return operation("spectral", run, matrix, of=of, summed=summed)


def _sum(window: Window) -> Node | None:
    """The sum over the window, without its axis, if that is convex or concave."""
    source, axis, ranks, count = window
    k, y = len(ranks), source.inputs[0]
    is_top, is_bottom = max(ranks) == k - 1, min(ranks) == count - k
    if source.op == "svd":
        return _spectral(y, "svd", summed=k > 1) if is_top and k in (1, count) else None
    if source.op == "eigh":
        y = _matrix(source)
        if k == count:
            return apply(lambda a: jnp.trace(a, axis1=-2, axis2=-1), y)
    elif k == count:
        return apply(lambda a: a.sum(axis), y)
    if not (is_top or is_bottom) or (source.op == "eigh" and k > 1):
        return None
    y = y if is_top else apply(jnp.negative, y)
    if source.op == "eigh":
        top = _spectral(y, "eigh")
    elif k == 1:
        top = apply(lambda a: a.max(axis), y)
    else:
        y = apply(lambda a: jnp.moveaxis(a, axis, -1), y)
        top = operation("sum_largest", lambda a: jax.lax.top_k(a, k)[0].sum(-1), y, k=k)
    return top if is_top else apply(jnp.negative, top)


def _others(axes: tuple[int, ...], axis: int) -> tuple[int, ...]:
    return tuple(other - (other > axis) for other in axes if other != axis)


def _of_magnitudes(y: Node, axes: tuple[int, ...], summed: bool) -> Node | None:
    """The magnitudes of all eigenvalues are the singular values."""
    window = _window(y.inputs[0]) if y.op == "abs" else None
    if window is None or window.source.op != "eigh":
        return None
    if len(window.ranks) < window.total or axes != (window.axis,):
        return None
    return _spectral(window.source.inputs[0], "svd", summed) if _is_symmetrised(window) else None


def _is_symmetrised(window: Window) -> bool:
    return _symmetrised(window.source) is not None


def end(node: Node) -> Node | None:
    """A slice that takes the largest or the smallest value, or a squeeze that leaves it."""
    window = _window(node.inputs[0] if node.op == "squeeze" else node)
    return _sum(window) if window and len(window.ranks) == 1 else None


def total(node: Node) -> Node | None:
    """A sum of the k largest or smallest values."""
    y, axes = node.inputs[0], tuple(node.params["axes"])
    pair = algebra.factors(y) if any(map(_window, y.inputs)) else None
    if pair and not pair[0].shape:
        return apply(lambda c, a: c * a.sum(axes), *pair)
    if (window := _window(y)) is None or window.axis not in axes:
        return _of_magnitudes(y, axes, summed=True)
    inner = _sum(window)
    return inner and apply(lambda a: a.sum(_others(axes, window.axis)), inner)


def extreme(node: Node) -> Node | None:
    """The maximum or the minimum of sorted values."""
    y, axes, is_max = node.inputs[0], tuple(node.params["axes"]), node.op == "reduce_max"
    if (window := _window(y)) is None or window.axis not in axes:
        return _of_magnitudes(y, axes, summed=False) if is_max else None
    rank = min(window.ranks) if is_max else max(window.ranks)
    inner = _sum(window._replace(ranks=range(rank, rank + 1)))
    reduce = jnp.max if is_max else jnp.min
    return inner and apply(lambda a: reduce(a, _others(axes, window.axis)), inner)
