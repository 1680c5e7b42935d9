"""Outer functions as sums over columns, each a maximum or a norm of affine pieces."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from vujax._function.outer import Weighted
from vujax._function.protocol import Outer
from vujax._jax.pytree import Leaves
from vujax._outer.box import EqualsZero, InBox
from vujax._outer.entrywise import like
from vujax._outer.euclidean import L2Norm
from vujax._outer.linf_norm import LInfNorm
from vujax._outer.maximum import Max
from vujax._outer.slopes import TwoSlopes
from vujax._subproblem.blocks import Blocks
from vujax._subproblem.cones import Cone, Maxima, Norms

# With this many coupled kinks an interior path beats the active set, unless that is nearly known.
_MANY_KINKS = 128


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


def _form_of(h: Outer) -> Form | None:
    """The form of h, or of its penalty if it is a constraint. None if it has none."""
    if not type(h).__module__.startswith("vujax."):  # a subclass may have another formula
        return None
    if isinstance(h, Weighted):
        inner, weight = _form_of(h.outer), 1 if h.is_indicator else h.weight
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


def is_polyhedral(blocks: Blocks) -> bool:
    """Whether the outer functions are known to have no curvature of their own."""
    return all((form := _form_of(h)) and form.cone is Maxima for h in blocks.outers)


def many_kinks(blocks: Blocks, variables: int) -> list[Form]:
    """The forms of all blocks, if they have forms and many coupled kinks. Otherwise none."""
    if min(blocks.size, 4 * variables) < _MANY_KINKS or blocks.is_direct:
        return []
    forms = [form for h in blocks.outers if (form := _form_of(h))]
    return forms if len(forms) == len(blocks.outers) else []


class Conic(NamedTuple):
    """The kinks of a model problem, with a penalty in the place of each constraint."""

    cones: list[type[Cone]]
    pieces: Callable[[Array], Leaves]  # for each cone, from Φ
    inside: Array  # Φ, projected on the constraints
    holds: Array  # the penalties of the constraints, and zero elsewhere

    @classmethod
    def of(cls, blocks: Blocks, forms: list[Form], penalties: Array, inside: Array) -> Self:
        def pieces(y: Array) -> Leaves:
            parts = zip(forms, blocks.split(y), blocks.split(penalties), strict=True)
            return [form.pieces(part, penalty) for form, part, penalty in parts]

        holds = jnp.where(blocks.is_constraint, penalties, 0)
        return cls([form.cone for form in forms], pieces, inside, holds)
