"""What the rest of the library may ask of an outer function, and of any function at a point."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
from jax import Array

from vujax._function.local_model import LocalModel
from vujax._function.taps import Taps
from vujax._jax.pytree import Module, PyTree
from vujax._jax.settings import precise_methods


class Outer(Module):
    """The hooks of an outer function. `OuterFunction` adds the algebra of a `Function`."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        precise_methods(cls)

    @property
    def is_indicator(self) -> bool:
        return False

    @property
    def is_entrywise(self) -> bool:
        """Whether h is a sum of functions of one entry. Then `prox` takes one step an entry."""
        return False

    def value(self, y: Array) -> Array:
        """h(y)."""
        raise NotImplementedError(f"{type(self).__name__} must define value(y).")

    def prox(self, y: Array, step: Array | float) -> Array:
        """The z that minimises h(z) + ‖z − y‖² / (2 step), with a derivative that holds at ties."""
        raise NotImplementedError(f"{type(self).__name__} must define prox(y, step).")

    def local_model(self, y: Array, tol: Array) -> LocalModel:
        """The model at y. `tol`, shaped like y, is how far from a kink an entry counts as on it."""
        raise NotImplementedError(f"{type(self).__name__} must define local_model(y, tol).")

    def envelope_gradient(self, y: Array, step: Array | float) -> Array:
        """(y − prox(y)) / step, a subgradient at the prox. An override avoids cancellation."""
        return (y - self.prox(y, step)) / step

    def check_shape(self, shape: tuple[int, ...]) -> None:
        """Raise an error if h cannot take an array of this shape."""

    def is_valid(self) -> Array | bool:
        """Whether the parameters, which may be traced, are in range."""
        return True

    def contains(self, y: Array, tol: Array) -> Array | bool:
        """Whether h is finite within `tol` of y."""
        return True

    def blocks(self, y: PyTree) -> list[tuple[Outer, list]]:
        """Split h on a pytree into summands, each a function and the leaves that it runs over."""
        leaves = jax.tree.leaves(y)
        return [(self, [leaf]) for leaf in leaves] if self.is_entrywise else [(self, leaves)]

    def weighted(self, weight: Array | float) -> Outer:
        raise NotImplementedError


class Parts(NamedTuple):
    """A function at one point: `smooth` + Σ h(y) over the pairs (h, y) in `terms`."""

    smooth: Array | float = 0.0
    terms: tuple[tuple[Outer, PyTree], ...] = ()
    inner_kink: Array | bool = False  # whether the point sits on a kink that no tap reaches
    aux: tuple = ()  # one entry for each Φ declared with `has_aux`
    kinks: tuple = ()  # the nested ones, if they were tapped
    nested: tuple[tuple[Outer, Array], ...] = ()  # further summands, one for each of those


class HasParts(Module):
    """What evaluating a function needs of it. `Function` adds the algebra."""

    def parts(self, x: PyTree, *args: Any) -> Parts:
        raise NotImplementedError

    def _tapped(self, taps: Taps | None, x: PyTree, *args: Any) -> Parts:
        """`parts`, with the nested kinks listed, and differentiated as the taps say."""
        return self.parts(x, *args)
