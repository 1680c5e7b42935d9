"""Outer functions as sums over columns, each a maximum or a norm of affine pieces."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vujax._function.outer import Weighted
from vujax._function.protocol import Outer
from vujax._outer.box import EqualsZero, InBox
from vujax._outer.entrywise import like
from vujax._outer.euclidean import L2Norm
from vujax._outer.linf_norm import LInfNorm
from vujax._outer.maximum import Max
from vujax._outer.slopes import TwoSlopes
from vujax._subproblem.cones import Cone, Maxima, Norms


class Form(NamedTuple):
    cone: type[Cone]
    # From a block of Φ and its penalties, a row for each piece. A piece that is absent is −∞.
    pieces: Callable[[Array, Array], Array]


def _columns(*pieces: Array) -> Array:
    return jnp.stack(pieces).reshape(len(pieces), -1)


def _along(axis: int | tuple[int, ...] | None, y: Array) -> Array:
    axes = list(range(y.ndim) if axis is None else np.atleast_1d(axis))
    rows = int(np.prod([y.shape[k] for k in axes]))
    return jnp.moveaxis(y, axes, range(len(axes))).reshape(rows, -1)


def form_of(h: Outer) -> Form | None:
    """The form of h, or of its penalty if it is a constraint. None if it has none."""
    if isinstance(h, Weighted):
        inner, weight = form_of(h.outer), 1 if h.is_indicator else h.weight
        return inner and Form(inner.cone, lambda y, penalty: weight * inner.pieces(y, penalty))
    if isinstance(h, TwoSlopes):
        return Form(Maxima, lambda y, _: _columns(*(slope * y for slope in like(y, *h.slopes()))))
    if isinstance(h, EqualsZero):
        return Form(Maxima, lambda y, penalty: _columns(-penalty * y, penalty * y))
    if isinstance(h, InBox):

        def outside(y: Array, penalty: Array) -> Array:
            lower, upper = like(y, *h.bounds())
            return _columns(0 * y, penalty * (lower - y), penalty * (y - upper))

        return Form(Maxima, outside)
    if isinstance(h, LInfNorm):
        return Form(Maxima, lambda y, _: jnp.append(y, -y)[:, None])
    if isinstance(h, Max):
        return Form(Maxima, lambda y, _: _along(h.axis, y))
    if isinstance(h, L2Norm):
        return Form(Norms, lambda y, _: jnp.pad(_along(h.axis, y), ((1, 0), (0, 0))))
    return None
