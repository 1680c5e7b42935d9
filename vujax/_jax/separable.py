"""The whole Jacobian from one backward pass, where each output has work of its own.

If output i is the loss on scenario i, then slice i of each cotangent belongs to that output, until
a sum over the scenarios gives the gradient. Without that sum, the same pass gives every row.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import jaxprs_in_params

from vujax._jax.chunks import CACHE
from vujax._jax.programs import ENTRYWISE_LINEAR, MOVING, Marked, bind, interpret, unmarked
from vujax._jax.pytree import Leaves

# The rows may cost this share of a backward pass more, which is less than any one use saves.
_SURCHARGE = 0.5
# They leave an axis in its place, and do not mix along it unless its length changes.
_TRIMMING = {"slice", "pad", "split", "concatenate"}
# With any other, a backward pass of the user's own may not be linear, as one that clips is not.
_LINEAR = {*ENTRYWISE_LINEAR, *MOVING, "dot_general", "reduce_sum", "scatter-add"}


@dataclasses.dataclass
class _Sliced(Marked):
    """A cotangent that is cut into equal slices along the axis, one for each output."""

    axis: int


class _Rows(Marked):
    """One cotangent for each output, along a new leading axis."""


class _Mixed(Exception):
    """The outputs share too much of their work."""


def _entries(eqn: Any) -> int:
    return sum(getattr(var.aval, "size", 0) for var in eqn.outvars)


def _work(eqn: Any) -> int:
    """The number of arithmetic operations, roughly."""
    if inner := [e for jaxpr in jaxprs_in_params(eqn.params) for e in jaxpr.eqns]:
        return eqn.params.get("length", 1) * sum(map(_work, inner))
    if eqn.primitive.name != "dot_general":
        return _entries(eqn)
    (summed, _), _ = eqn.params["dimension_numbers"]
    return _entries(eqn) * math.prod(eqn.invars[0].aval.shape[k] for k in summed)


def _summed_with(eqn: Any, side: int, axis: int) -> tuple[int, ...] | None:
    """If the equation sums over this axis of one operand, that axis of each."""
    if eqn.primitive.name == "reduce_sum" and axis in eqn.params["axes"]:
        return (axis,)
    if eqn.primitive.name == "dot_general":
        pairs = zip(*eqn.params["dimension_numbers"][0], strict=True)
        return next((pair for pair in pairs if pair[side] == axis), None)
    return None


def _new_axis(eqn: Any, count: int, side: int, axis: int) -> int:
    """The axis of the results that this axis of one operand becomes."""
    name, options = eqn.primitive.name, eqn.params
    before, after = eqn.invars[side].aval.shape, eqn.outvars[0].aval.shape
    if name == "dot_general":
        summed, shared = (axes[side] for axes in options["dimension_numbers"])
        if axis in shared:
            return shared.index(axis)
        free = [k for k in range(len(before)) if k not in (*summed, *shared)]
        return free.index(axis) + (len(after) - len(free) if side else len(shared))
    if name == "broadcast_in_dim":
        return options["broadcast_dimensions"][axis]
    if name == "transpose":
        return options["permutation"].index(axis)
    if name == "reduce_sum":
        return axis - sum(k < axis for k in options["axes"])
    if name == "squeeze" or (name == "reshape" and options["dimensions"] is None):
        for k, length in enumerate(after):
            if length % count == 0 and math.prod(after[:k]) == math.prod(before[:axis]):
                return k
    is_shifted = name == "pad" and any(options["padding_config"][axis])
    is_trimmed = name in _TRIMMING and after[axis] == before[axis] and not is_shifted
    if name in ENTRYWISE_LINEAR or (is_trimmed and options.get("axis") != axis):
        return axis
    raise _Mixed


def _each(eqn: Any, values: list, axes: list) -> list:
    return jax.vmap(lambda own: bind(eqn, own), (axes,))(values)


def _by_slices(eqn: Any, count: int, operands: list) -> list:
    places = [(side, a.axis) for side, a in enumerate(operands) if isinstance(a, _Sliced)]
    values = list(map(unmarked, operands))
    if (axes := _summed_with(eqn, *places[0])) is not None:
        pairs = zip(values, axes, strict=True)
        cut = [
            a.reshape(*a.shape[:k], count, a.shape[k] // count, *a.shape[k + 1 :]) for a, k in pairs
        ]
        return list(map(_Rows, _each(eqn, cut, list(map(int, axes)))))
    axis, *others = {_new_axis(eqn, count, *place) for place in places}
    if others:
        raise _Mixed
    return [_Sliced(a, axis) for a in bind(eqn, values)]


def _as_rows(found: Any, count: int) -> Array:
    if isinstance(found, _Rows):
        return found.value
    if not isinstance(found, _Sliced):
        return jnp.broadcast_to(found, (count, *jnp.shape(found)))
    shape = count, *found.value.shape
    rows, places = (jax.lax.broadcasted_iota(jnp.int32, shape, k) for k in (0, found.axis + 1))
    return jnp.where(rows == places // (shape[found.axis + 1] // count), found.value[None], 0)


def separable_jacobian(
    pullback: Callable[[Array], Leaves], ones: Array, variables: int
) -> Leaves | None:
    """The pullback of each unit vector, stacked, if that costs little more than that of `ones`."""
    count, entries = len(ones), len(ones) * variables
    if jax.export.is_symbolic_dim(entries) or count < 2:
        return None
    traced = jax.make_jaxpr(pullback)(ones)
    work = sum(map(_work, traced.eqns))
    if jax.export.is_symbolic_dim(work):
        return None
    # The rows are written and read, unless they take the place of an array as large as they are.
    extra = entries * (entries > max(map(_entries, traced.eqns), default=0))
    spare = _SURCHARGE * work - 2 * extra

    def rule(eqn: Any, operands: list) -> list:
        nonlocal spare
        kinds, values = set(map(type, operands)), list(map(unmarked, operands))
        if _Rows not in kinds:
            return _by_slices(eqn, count, operands) if _Sliced in kinds else bind(eqn, values)
        spare -= (count - 1) * _work(eqn)
        if _Sliced in kinds or spare < 0 or eqn.primitive.name not in _LINEAR:
            raise _Mixed
        axes = [0 if isinstance(a, _Rows) else None for a in operands]
        return list(map(_Rows, _each(eqn, values, axes)))

    def rows() -> Leaves:
        return [_as_rows(leaf, count) for leaf in interpret(traced, [_Sliced(ones, 0)], rule)]

    # Beyond the cache, writing further memory takes longer than computing.
    if spare < 0 or extra > CACHE or traced.effects:
        return None
    try:
        return jax.jit(rows, inline=True)()  # so that a failure leaves nothing behind
    except _Mixed:
        return None
