"""V as an operator. No array in it is larger than x times the number of pulled-back normals."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from vujax._function.local_model import LocalModel
from vujax._function.stack import Pick
from vujax._jax.pytree import Leaves, Module, select, static
from vujax._linalg.arrays import count
from vujax._linalg.gram_schmidt import reject


class Subspace(Module):
    """An orthogonal sum of coordinates, of V-spaces of terms on x itself, and of dense rows."""

    masks: list[Array | None]  # for each leaf, the coordinates that lie in V
    models: list[LocalModel]  # each alone on the leaves that its pick names
    picks: tuple[Pick, ...] = static()
    basis: Leaves | None  # orthonormal rows, then zero rows
    dim: Array

    def project_out(self, w: Leaves) -> Leaves:
        """The part of w that is orthogonal to the subspace."""
        w = [
            a if mask is None else jnp.where(mask, 0, a)
            for a, mask in zip(w, self.masks, strict=True)
        ]
        for model, pick in zip(self.models, self.picks, strict=True):
            block = pick.take(w)
            w = pick.put(w, block - model.project_v(block))
        return w if self.basis is None else reject(self.basis, w)


class Either(Module):
    """One of two subspaces, whose arrays differ in shape."""

    is_first: Array
    first: Any
    second: Any

    def project_out(self, w: Leaves) -> Leaves:
        return select(self.is_first, self.first.project_out(w), self.second.project_out(w))


def direct_subspace(
    x: Leaves, models: dict[int, LocalModel], picks: Sequence[Pick | None]
) -> tuple[Subspace, list[int]]:
    """The span of those blocks on x itself that need no rows, and which blocks these are.

    Their projections must commute: masks do, and so do projections on different leaves.
    """
    candidates = [(i, model, pick) for i, model in models.items() if (pick := picks[i])]
    masks: list[Array | None] = [None] * len(x)
    direct, alone = [], []
    taken: set[int] = set()
    for i, model, pick in sorted(candidates, key=lambda block: not block[1].is_coordinatewise):
        if model.is_coordinatewise:
            flags = pick.put(x, model.enforced)
            for leaf in pick.indices:
                mask = masks[leaf]
                masks[leaf] = flags[leaf] if mask is None else mask | flags[leaf]
        elif taken.isdisjoint(pick.indices):
            alone.append((model, pick))
        else:
            continue
        direct.append(i)
        taken.update(pick.indices)
    flags = [mask for mask in masks if mask is not None] + [model.enforced for model, _ in alone]
    dim = sum(map(count, flags), jnp.int32(0))
    return Subspace(masks, [m for m, _ in alone], tuple(p for _, p in alone), None, dim), direct
