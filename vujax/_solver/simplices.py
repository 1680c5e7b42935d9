"""A simplex on x itself, opened into bounds and one equation.

Its prox takes one step for all entries, whatever their units, and it has no interior path. Bounds
have both. Only a solve without a matrix is better served by the prox.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from vujax._function.outer import Weighted
from vujax._function.protocol import Outer
from vujax._function.stack import Stack
from vujax._jax.pytree import Leaves
from vujax._outer.box import InBox
from vujax._outer.simplex import InSimplex
from vujax._subproblem.blocks import Blocks, KeptEquation


def _bounds(h: Outer) -> Outer | None:
    """Those of a simplex. A subclass may have another formula."""
    if isinstance(h, Weighted):
        inner = _bounds(h.outer)
        return inner and h.replace(outer=inner)
    return InBox(lower=0.0) if type(h) is InSimplex else None


def is_bounds(h: Outer) -> bool:
    """Whether the faces of a set are those on which entries meet their bounds."""
    return h.is_entrywise or _bounds(h) is not None


def opened(at: Stack) -> Stack:
    blocks = []
    for h, y, pick in zip(at.outers, at.ys, at.picks, strict=True):
        if bounds := pick and _bounds(h):
            blocks += [(bounds, y, pick), (KeptEquation(), jnp.sum(y)[None] - 1, None)]
        else:
            blocks.append((h, y, pick))
    outers, ys, picks = ([block[i] for block in blocks] for i in range(3))
    return at.replace(outers=outers, ys=ys, picks=tuple(picks))


def closed(outers: Sequence[Outer], multipliers: Sequence[Array]) -> Leaves:
    """The blocks' multipliers, with that of each simplex's equation added to its bounds'."""
    result: Leaves = []
    for h, s in zip(outers, multipliers, strict=True):
        result.append(result.pop() + s[0] if isinstance(h, KeptEquation) else s)
    return result


def converted(multipliers: Array, old: Blocks, new: Blocks) -> Array:
    """A first guess at the multipliers of one form, from those of the other."""
    whole = iter(closed(old.outers, old.split(multipliers)))
    kept = [isinstance(h, KeptEquation) for h in new.outers]
    return new.map(lambda i: 0.0 if kept[i] else next(whole))
