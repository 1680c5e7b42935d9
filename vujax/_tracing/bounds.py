"""Intervals that hold every entry of an operation's result, whatever x and the arguments are.

They give the sign of a weight, the value of a constant, and kinks that cannot be reached.
"""

import math
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vujax._tracing.equations import is_reference
from vujax._tracing.primitives import MOVING, SUMMING

Interval = tuple[float, float]
ANY: Interval = (-math.inf, math.inf)

_NONNEGATIVE = {"abs", "exp", "exp2", "logistic", "cosh", "rsqrt", "norm"}
_LARGEST_SCANNED = 2**22


def readable(value: Any) -> np.ndarray | None:
    """A constant's entries, if they are real, at hand and not too many."""
    if isinstance(value, jax.core.Tracer) or is_reference(jax.typeof(value)):
        return None
    if not getattr(value, "is_fully_addressable", True):
        return None
    dtype = jax.typeof(value).dtype
    is_real = any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool))
    if not (is_real and 0 < np.size(value) <= _LARGEST_SCANNED):
        return None
    with jax.transfer_guard("allow"):
        return np.asarray(value, dtype)


def of_constant(entries: np.ndarray) -> Interval:
    entries = entries.astype(float)
    low, high = float(entries.min()), float(entries.max())
    return (low, high) if low <= high else ANY


def of_operation(op: str, inputs: Sequence[Any], params: dict, index: int, dtype: Any) -> Interval:
    if op in ("lt", "le", "gt", "ge") and None not in (numbers := [a.number for a in inputs]):
        holds = float(getattr(operator, op)(*numbers))
        return holds, holds
    if dtype == np.dtype(bool) and op != "broadcast_in_dim":
        return 0.0, 1.0
    if op in MOVING:
        data = inputs[1:] if op == "select_n" else [a for a in inputs if a.dtype == dtype]
        fill = params.get("fill_value")
        ends = [end for a in data for end in a.bounds]
        ends += [] if fill is None or math.isnan(fill) else [float(fill)]
        return (min(ends), max(ends)) if ends else ANY
    if dtype is None or not jnp.issubdtype(dtype, jnp.floating):
        return ANY
    with np.errstate(all="ignore"):
        low, high = np.array(_arithmetic(op, inputs, params, index)).astype(dtype).astype(float)
    return (float(low), float(high)) if low <= high else ANY


def _product(a: Interval, b: Interval) -> Interval:
    corners = [p * q if p and q else 0.0 for p in a for q in b]
    return min(corners), max(corners)


def _signs(*intervals: Interval) -> Interval:
    """Bounds on any sum of numbers from these intervals."""
    return (
        0.0 if all(low >= 0 for low, _ in intervals) else -math.inf,
        0.0 if all(high <= 0 for _, high in intervals) else math.inf,
    )


def _arithmetic(op: str, inputs: Sequence[Any], params: dict, index: int) -> Interval:
    if not inputs:
        return ANY
    a, b = inputs[0].bounds, inputs[-1].bounds
    is_square = (op == "mul" and inputs[0] is inputs[1]) or (
        op == "integer_pow" and params["y"] % 2 == 0
    )
    is_singular_value = (op == "svd" and index == 0) or (op == "spectral" and params["of"] == "svd")
    if op == "square" or (op == "integer_pow" and params["y"] == 2):
        low, high = _product(a, a)
        return max(low, 0.0), high
    if op in _NONNEGATIVE or is_square or is_singular_value:
        return 0.0, math.inf
    match op:
        case "convert_element_type" | "stop_gradient":
            return a
        case "reduce_max" | "reduce_min" if inputs[0].size:
            return a
        case "neg":
            return -a[1], -a[0]
        case "add" | "add_any":
            return a[0] + b[0], a[1] + b[1]
        case "sub":
            return a[0] - b[1], a[1] - b[0]
        case "mul":
            return _product(a, b)
        case "div" if b[0] > 0 or b[1] < 0:
            return _product(a, (1 / b[1], 1 / b[0]))
        case "div" if b[0] == 0:
            return _product(a, (0.0, math.inf))
        case "max":
            return max(a[0], b[0]), max(a[1], b[1])
        case "min":
            return min(a[0], b[0]), min(a[1], b[1])
        case "sqrt":
            return math.sqrt(max(a[0], 0)), math.sqrt(max(a[1], 0))
        case "reduce_sum":
            number = math.prod(inputs[0].shape[axis] for axis in params["axes"])
            return _product(a, (number, number))
        case "dot_general":
            return (0.0, math.inf) if squared_axes(inputs, params) else _signs(_product(a, b))
    return _signs(a, b) if op in SUMMING else ANY


def squared_axes(inputs: Sequence[Any], params: dict) -> tuple[int, ...] | None:
    """The axes over which a `dot_general` sums the squares of one array, if it does."""
    (summed, other_summed), (kept, other_kept) = params["dimension_numbers"]
    same = inputs[0] is inputs[1] and (summed, kept) == (other_summed, other_kept)
    rest = [axis for axis in range(len(inputs[0].shape)) if axis not in summed]
    return tuple(summed) if same and list(kept) == rest else None
