"""Polyhedral outer functions in one form: a sum of maxima, each of a column of affine pieces."""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array

from vujax._function.outer import Weighted
from vujax._function.protocol import Outer
from vujax._outer.box import EqualsZero, InBox
from vujax._outer.entrywise import like
from vujax._outer.linf_norm import LInfNorm
from vujax._outer.maximum import Max
from vujax._outer.slopes import TwoSlopes

# From a block of Φ and its penalties, a row for each piece. A piece that is absent is −∞.
Pieces: TypeAlias = Callable[[Array, Array], Array]


def _columns(*pieces: Array) -> Array:
    return jnp.stack(pieces).reshape(len(pieces), -1)


def pieces_of(h: Outer) -> Pieces | None:
    """The pieces of h, or of its penalty if it is a constraint. None if it is not polyhedral."""
    if isinstance(h, Weighted):
        inner, weight = pieces_of(h.outer), 1 if h.is_indicator else h.weight
        return inner and (lambda y, penalties: weight * inner(y, penalties))
    if isinstance(h, TwoSlopes):
        return lambda y, _: _columns(*(slope * y for slope in like(y, *h.slopes())))
    if isinstance(h, InBox | EqualsZero):

        def outside(y: Array, penalties: Array) -> Array:
            lower, upper = like(y, *h.bounds())
            return _columns(0 * y, penalties * (lower - y), penalties * (y - upper))

        return outside
    if isinstance(h, LInfNorm):
        return lambda y, _: jnp.append(y, -y)[:, None]
    if isinstance(h, Max):
        if (axis := h.axis) is None:
            return lambda y, _: y.reshape(-1, 1)
        return lambda y, _: jnp.moveaxis(y, axis, 0).reshape(y.shape[axis], -1)
    return None
