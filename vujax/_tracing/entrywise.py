"""Recognise a function of single entries by what it computes, however its operands are laid out.

`vmap` keeps the name of a `jit` while it moves the operands' axes, and `jvp` keeps it while it
changes the body. So a body is compared with the function's own, operation by operation.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from vujax._tracing.equations import body_of, opened
from vujax._tracing.primitives import CUSTOM_RULES, INLINED

# For each axis of an operand, the axis of the result along which it runs. None if of length one.
Placement = tuple[int | None, ...]


class _Formula(NamedTuple):
    number: int  # equal formulas have equal numbers
    placements: frozenset[tuple[int, Placement]]  # of the operands in it


def match(jaxpr: Any, function: Callable) -> list[Placement] | None:
    """Where the operands lie in the last result, if the jaxpr is `function` of their entries."""
    avals = [var.aval for var in opened(jaxpr).invars]
    scalars = [jax.ShapeDtypeStruct((), a.dtype, weak_type=a.weak_type) for a in avals]
    numbers: dict[Any, int] = {}

    def formulas(jaxpr: Any) -> list[_Formula]:
        operands = []
        for i, var in enumerate(opened(jaxpr).invars):
            own = tuple(None if n == 1 else axis for axis, n in enumerate(var.aval.shape))
            operands.append(_Formula(numbers.setdefault(i, len(numbers)), frozenset({(i, own)})))
        return _read(jaxpr, operands, numbers)

    found, wanted = formulas(jaxpr), formulas(jax.make_jaxpr(function)(*scalars))
    if [a.number for a in found] != [a.number for a in wanted]:
        return None
    placements = sorted(found[-1].placements, key=lambda pair: pair[0])
    is_one_each = [i for i, _ in placements] == list(range(len(avals)))
    return [placement for _, placement in placements] if is_one_each else None


def place(operand: Array, placement: Placement, shape: tuple[int, ...]) -> Array:
    """Spread an operand over the shape of the result."""
    axes = [axis for axis in placement if axis is not None]
    if placement == tuple(range(len(shape))):
        return operand
    ordered = jnp.transpose(jnp.squeeze(operand), np.argsort(axes).tolist())
    return jax.lax.broadcast_in_dim(ordered, shape, sorted(axes))


def _read(jaxpr: Any, operands: Sequence[_Formula], numbers: dict[Any, int]) -> list[_Formula]:
    def formula(key: Any, parts: Sequence[_Formula] = ()) -> _Formula:
        number = numbers.setdefault((key, *(a.number for a in parts)), len(numbers))
        return _Formula(number, frozenset().union(*(a.placements for a in parts)))

    def constant(value: Any) -> _Formula:
        is_number = not isinstance(value, jax.core.Tracer) and np.ndim(value) == 0
        return formula(str(np.asarray(value).item()) if is_number else object())

    def read(atom: Any) -> _Formula:
        return constant(atom.val) if isinstance(atom, Literal) else known[atom]

    consts, jaxpr = map(constant, getattr(jaxpr, "consts", ())), opened(jaxpr)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *operands], strict=True))
    for eqn in jaxpr.eqns:
        op, inputs = eqn.primitive.name, list(map(read, eqn.invars))
        if op in INLINED:
            results = _read(body_of(eqn), inputs, numbers)
        elif op in CUSTOM_RULES:
            results = [formula(op, [a]) for a in _read(body_of(eqn), inputs, numbers)]
        elif op == "broadcast_in_dim":
            results = [_moved(inputs[0], eqn.params["broadcast_dimensions"])]
        elif op == "transpose":
            results = [_moved(inputs[0], np.argsort(eqn.params["permutation"]).tolist())]
        elif op == "pvary" or (op == "convert_element_type" and _keeps_dtype(eqn)):
            results = inputs
        else:
            key = op, str(eqn.params.get("new_dtype", eqn.params))
            results = [formula((key, i), inputs) for i in range(len(eqn.outvars))]
        known.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _keeps_dtype(eqn: Any) -> bool:
    return eqn.invars[0].aval.dtype == eqn.outvars[0].aval.dtype


def _moved(formula: _Formula, targets: Sequence[int]) -> _Formula:
    # An axis has no target if it was summed over, and then the formula matches nothing.
    target: dict[int | None, int] = dict(enumerate(targets))
    placements = ((i, tuple(map(target.get, placement))) for i, placement in formula.placements)
    return formula._replace(placements=frozenset(placements))
