"""Sort a penalty's terms by the leaves that they act on, and refuse sums with no exact prox."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vujax._function.function import Function
from vujax._function.outer import Weighted
from vujax._function.protocol import Outer, Parts
from vujax._function.stack import Pick, Stack
from vujax._jax.layout import Layout
from vujax._jax.pytree import Leaves, PyTree
from vujax._outer.box import EqualsZero, InBox
from vujax._outer.euclidean import SumOfNorms
from vujax._outer.mapped import Mapped
from vujax._outer.slopes import TwoSlopes
from vujax._training.entrywise import Box, Entrywise

_INSTEAD = (
    "add that term to the loss and take the gradient with vu.value_and_prox_grad, or solve with "
    "vu.minimize."
)


class Visible(Function):
    """A penalty without its terms on leaves that `optax.masked` or a filter has hidden."""

    penalty: Function

    def parts(self, x: PyTree, *args: Any) -> Parts:
        parts = self.penalty.parts(x, *args)
        terms = tuple((h, y) for h, y in parts.terms if jax.tree.leaves(y))
        if parts.terms and not terms:
            raise ValueError(
                "The penalty picks none of this optimiser's parameters, only None or leaves that "
                "optax.masked or optax.partition hides. Give it to the optimiser of those leaves."
            )
        return parts._replace(terms=terms)


def _unweighted(h: Outer) -> tuple[Array | float, Outer]:
    if not isinstance(h, Weighted):
        return 1.0, h
    weight, outer = _unweighted(h.outer)
    return h.weight * weight, outer


def _name(h: Outer) -> str:
    return type(h.outer if isinstance(h, Mapped) else h).__name__


def _same(first: Outer, second: Outer) -> bool:
    treedef: Any
    leaves, treedef = jax.tree.flatten(first)
    return not leaves and treedef == jax.tree.structure(second)


def _disjoint(norms: list[SumOfNorms], shape: tuple[int, ...]) -> bool:
    with jax.ensure_compile_time_eval():
        covered = [np.asarray(h.spread(h.maxima(jnp.ones(shape)), shape)) for h in norms]
    return bool(np.all(np.sum(covered, 0) <= 1))


class Terms:
    """The nonsmooth terms of a penalty.

    Attributes:
        entrywise: By leaf, the sum of its entrywise terms other than bounds.
        boxes: By leaf, the intersection of its bounds.
        coupled: By set of leaves, the other terms with their weights: sums of norms over disjoint
            groups, or else one function, which then has those leaves to itself.
    """

    def __init__(self, at: Stack, layout: Layout) -> None:
        self.entrywise: dict[int, Entrywise] = {}
        self.boxes: dict[int, Box] = {}
        self.coupled: dict[Pick, list[tuple[Array | float, Any]]] = {}
        self._layout = layout
        self._blocks: list[tuple[Outer, Pick]] = []
        for weighted, y, pick in zip(at.outers, at.ys, at.picks, strict=True):
            weight, h = _unweighted(weighted)
            if pick is None:
                raise ValueError(
                    f"The penalty's {_name(h)} acts on something computed from the "
                    "parameters, but it may only pick whole leaves, as in lambda p: p['w']. "
                    "Return several as a list, not flattened or joined. To scale, reshape or leave "
                    "entries out, use weights, an axis or groups. Otherwise " + _INSTEAD
                )
            self._blocks.append((h, pick))
            if h.is_entrywise and len(pick.indices) == 1:
                self._add_entrywise(weight, h, pick.indices[0], y)
            else:
                self._add_coupled(weight, h, pick, y)
        for pick, members in self.coupled.items():
            for i in pick.indices:
                custom = self.entrywise.get(i, Entrywise()).other is not None
                shared = i in self.entrywise or i in self.boxes
                if custom or (shared and not isinstance(members[0][1], SumOfNorms)):
                    raise self._overlap(i)

    @property
    def leaves(self) -> set[int]:
        """The indices of the leaves that any term acts on."""
        return {i for _, pick in self._blocks for i in pick.indices}

    def box(self, pick: Pick, x: Leaves) -> Box | None:
        """The bounds on a block, if any of its leaves has some."""
        if not any(i in self.boxes for i in pick.indices):
            return None
        free = (Box(jnp.full_like(a, -jnp.inf), jnp.full_like(a, jnp.inf)) for a in x)
        boxes = [self.boxes.get(i, box) for i, box in enumerate(free)]
        return Box(*map(pick.take, zip(*boxes, strict=True)))

    def _add_entrywise(self, weight: Array | float, h: Outer, i: int, y: Array) -> None:
        def spread(pair: tuple) -> Leaves:
            return [jnp.broadcast_to(jnp.asarray(a, y.dtype), y.shape) for a in pair]

        total = self.entrywise.get(i, Entrywise())
        if isinstance(h, InBox | EqualsZero):
            self.boxes[i] = Box(*spread(h.bounds())).intersect(self.boxes.get(i))
        elif isinstance(h, TwoSlopes):
            low, high = (weight * slope for slope in spread(h.slopes()))
            self.entrywise[i] = total._replace(low=total.low + low, high=total.high + high)
        elif total.other is None:
            self.entrywise[i] = total._replace(other=h.weighted(weight))
        else:
            raise self._overlap(i)

    def _add_coupled(self, weight: Array | float, h: Outer, pick: Pick, y: Array) -> None:
        for other in self.coupled:
            if other != pick and (shared := set(other.indices) & set(pick.indices)):
                raise self._overlap(min(shared))
        members = self.coupled.setdefault(pick, [])
        for k, (earlier, twin) in enumerate(members):
            if _same(twin, h):
                members[k] = earlier + weight, h
                return
        members.append((weight, h))
        outers = [outer for _, outer in members]
        are_norms = all(isinstance(outer, SumOfNorms) for outer in outers)
        if len(outers) > 1 and not (are_norms and _disjoint(outers, y.shape)):
            raise self._overlap(pick.indices[0])

    def _overlap(self, i: int) -> ValueError:
        numbered = self._layout.treedef.unflatten(range(len(self._layout.shapes)))
        path = jax.tree_util.keystr(jax.tree.leaves_with_path(numbered)[i][0])
        names = " and ".join(_name(h) for h, pick in self._blocks if i in pick.indices)
        return ValueError(
            f"The penalty has {names} on params{path}, and no exact prox for their sum. Only "
            "L1Norm, Hinge, Pinball, bounds and groups that do not overlap can share a leaf. "
            "Take one term out of the penalty, then " + _INSTEAD
        )
