"""Equal outer functions on equal shapes as one block, so that many compile as fast as one."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function.stack import Stack
from vujax._jax.pytree import Leaves
from vujax._outer.mapped import Mapped


def _groups(at: Stack) -> list[list[int]]:
    groups: dict[object, list[int]] = {}
    for i, (h, y, pick) in enumerate(zip(at.outers, at.ys, at.picks, strict=True)):
        parameters, kind = jax.tree.flatten(h)
        alone = pick or parameters or h.is_entrywise or isinstance(h, Mapped) or not y.ndim
        groups.setdefault(i if alone else (kind, y.shape), []).append(i)
    return list(groups.values())


def merged(at: Stack) -> Stack:
    outers, ys, picks = [], [], []
    for first, *others in _groups(at):
        h, y = at.outers[first], at.ys[first]
        outers.append(Mapped(h, y.ndim) if others else h)
        ys.append(jnp.stack([y, *(at.ys[i] for i in others)]) if others else y)
        picks.append(at.picks[first])
    return at.replace(outers=outers, ys=ys, picks=tuple(picks))


def unmerged(at: Stack, blocks: Sequence[Array]) -> Leaves:
    """From one array for each block of `merged(at)`, one for each block of `at`."""
    found: dict[int, Array] = {}
    for group, block in zip(_groups(at), blocks, strict=True):
        found.update(zip(group, jnp.unstack(block) if group[1:] else [block], strict=True))
    return [found[i] for i in sorted(found)]
