"""A linear function that reads only a few columns of its wide matrices, such as a design matrix."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vujax._jax.programs import Marked, bind, interpret, unmarked
from vujax._jax.pytree import has_known_shapes


def _run(traced: Any, inputs: Sequence, product: Callable[[Any, list, int], list]) -> list:
    """Evaluate a program, and mark what depends on the marked inputs.

    `product` takes each product with a constant, and that one's place.
    """

    def rule(eqn: Any, operands: list) -> list:
        varies, values = [isinstance(a, Marked) for a in operands], list(map(unmarked, operands))
        if eqn.primitive.name == "dot_general" and sum(varies) == 1:
            return list(map(Marked, product(eqn, values, varies.index(False))))
        return [Marked(a) if any(varies) else a for a in bind(eqn, values)]

    return interpret(traced, inputs, rule)


def _axes(eqn: Any, side: int) -> tuple[int, tuple[int, ...]]:
    """The matrix's long axis, and the other operand's axis that it is summed with, if any."""
    shape, (summed, _) = eqn.invars[side].aval.shape, eqn.params["dimension_numbers"]
    axis = int(shape[-1:] > shape[:1])
    return axis, summed[1 - side] if axis in summed[side] else ()


class Narrowed:
    """`linear` for vectors that are zero where `support` is, and right only on that support.

    Each wide matrix keeps the `room` columns that the support meets. If one is multiplied by other
    columns too, the result is only an estimate.

    Attributes:
        kept: The columns, by the length of the matrices' long axis. Empty if none is wide.
        fits: Whether there was room for them.
    """

    def __init__(self, linear: Callable[[Array], Array], support: Array, room: int) -> None:
        self._traced, self._room, self._size = jax.make_jaxpr(linear)(support), room, len(support)
        self.kept: dict[int, Array] = {}
        self.fits = jnp.bool(True)
        self._matrices: list[Array | None] = []
        _run(self._traced, [Marked(support)], self._choose)

    def __call__(self, vector: Array) -> Array:
        matrices = iter(self._matrices)
        (result,) = _run(self._traced, [Marked(vector)], lambda *a: self._times(next(matrices), *a))
        return unmarked(result)

    def _choose(self, eqn: Any, operands: list, side: int) -> list:
        own, shared = eqn.params["dimension_numbers"]
        matrix, other, narrow = operands[side], operands[1 - side], None
        if matrix.ndim == 2 and len(own[0]) == 1 and not shared[0] and has_known_shapes(matrix):
            axis, summed = _axes(eqn, side)
            length = matrix.shape[axis]
            if summed and 2 * self._room <= length <= self._size and length not in self.kept:
                met = jnp.any(jnp.moveaxis(other != 0, summed[0], 0).reshape(length, -1), 1)
                self.kept[length] = jnp.nonzero(met, size=self._room, fill_value=length)[0]
                self.fits &= jnp.sum(met) <= self._room
            if length in self.kept:
                narrow = jnp.take(matrix, self.kept[length], axis, fill_value=0)
        self._matrices.append(narrow)
        return self._times(narrow, eqn, operands, side)

    def _times(self, narrow: Array | None, eqn: Any, operands: list, side: int) -> list:
        if narrow is None:
            return bind(eqn, operands)
        axis, summed = _axes(eqn, side)
        kept, other = self.kept[operands[side].shape[axis]], operands[1 - side]
        if summed:
            other = jnp.take(other, kept, summed[0], fill_value=0)
        (result,) = bind(eqn, [other, narrow] if side else [narrow, other])
        if summed:
            return [result]
        whole = jnp.zeros(eqn.outvars[0].aval.shape, result.dtype)
        return [whole.at[(..., kept) if side else kept].set(result, mode="drop")]
