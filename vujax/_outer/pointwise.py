"""The pointwise maximum of functions that have kinks of their own."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function.function import Constant, Function, Nesting, require_function, total
from vujax._function.protocol import Outer, Parts
from vujax._function.taps import Taps
from vujax._jax.control import batched_somehow
from vujax._jax.pytree import Leaves, PyTree, is_data
from vujax._linalg.arrays import join, reach, rounding, secant
from vujax._outer.kink import Kink
from vujax._outer.maximum import Max


def _blocks(parts: Parts) -> list[tuple[Outer, Array]]:
    blocks = []
    for h, output in parts.terms:
        if h.is_indicator:
            raise TypeError("vu.maximum takes no constraints. Add them to its result.")
        for outer, members in h.blocks(output):
            y = (
                jnp.asarray(members[0])
                if len(members) == 1
                else join(list(map(jnp.asarray, members)))
            )
            outer.check_shape(y.shape)
            blocks.append((outer, y))
    return blocks


def _moves(f: Function, x: PyTree, args: tuple) -> Leaves:
    """How far the input of each of f's kinks moves when x moves by its own size."""
    leaves, treedef = jax.tree.flatten(x)
    leaves = jax.lax.stop_gradient(list(map(jnp.asarray, leaves)))

    def outputs(leaves: Leaves) -> Leaves:
        return [y for _, y in _blocks(f.parts(jax.tree.unflatten(treedef, leaves), *args))]

    slope = functools.partial(secant, outputs, leaves)
    return reach(functools.partial(batched_somehow, slope), leaves)


def _piece(f: Function, taps: Taps | None, x: PyTree, args: tuple) -> Parts:
    """f with its value as the smooth term, and its own terms as nested kinks."""
    parts = f._tapped(taps, x, *args)
    blocks = _blocks(parts)
    values, kinks = [jnp.where(h.is_valid(), h.value(y), jnp.nan) for h, y in blocks], []
    if taps is not None and blocks:
        for i, ((h, y), move) in enumerate(zip(blocks, _moves(f, x, args), strict=True)):
            kink = Kink.of(h, y.ndim, y, jnp.abs(y) + move, rounding(y.dtype), tap := taps.one())
            kinks.append(kink.replace(rising=True))
            values[i] = values[i] if tap.passive else kink.value
    with jax.numpy_dtype_promotion("standard"):
        value = sum(values, parts.smooth)
    return parts._replace(smooth=value, terms=(), kinks=(*parts.kinks, *kinks))


class Maximum(Nesting):
    functions: tuple[Function, ...]

    def _tapped(self, taps: Taps | None, x: PyTree, *args: Any) -> Parts:
        pieces = [_piece(f, taps, x, args) for f in self.functions]
        with jax.numpy_dtype_promotion("standard"):
            values = jnp.stack([piece.smooth for piece in pieces])
        return total(pieces)._replace(smooth=0.0, terms=((Max(), values),))


def maximum(*functions: Function | Array | float) -> Function:
    """Return x ↦ the largest of the functions' values. Each may have kinks, or be a number.

    Examples:
        >>> f = vu.maximum(vu.L2Norm(), vu.smooth(lambda x: x[0] - x[1]))
        >>> d = vu.decompose(f, jnp.array([3.0, 0.0]))
        >>> print(d.value, d.dim_v, d.u_grad)
        3.0 1 [1. 0.]
    """
    if not functions:
        raise TypeError("vu.maximum needs at least one function.")
    pieces: list = [Constant(0.0) + f if is_data(f) or isinstance(f, int) else f for f in functions]
    for f in pieces:
        require_function(f, "Each argument of maximum")
    return Maximum(tuple(pieces))
