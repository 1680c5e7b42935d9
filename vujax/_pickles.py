"""Pickles of the first release name classes by their old modules, and lack newer fields."""

import sys
import types
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from vujax._chain_rule.flattening import Flat
from vujax._function import compose, function, outer, stack, status
from vujax._function.taps import Tap
from vujax._geometry.manifold import Manifold
from vujax._geometry.report import Structure
from vujax._jax import layout, static
from vujax._jax.pytree import Packed
from vujax._outer import (
    box,
    group_norm,
    linf_norm,
    max_eigenvalue,
    nuclear_norm,
    psd_cone,
    slopes,
    spectral_norm,
    sum_largest,
)

# For each module of that release, the ones that hold its classes now.
_MOVED = {
    "_function": (function, compose),
    "_stack": (stack, layout),
    "_status": (status,),
    "_outer.protocol": (outer,),
    "_outer.entrywise": (slopes, box),
    "_outer.euclidean": (group_norm,),
    "_outer.maximum": (sum_largest, linf_norm),
    "_outer.eigenvalues": (max_eigenvalue, psd_cone),
    "_outer.singular_values": (nuclear_norm, spectral_norm),
}


@jax.tree_util.register_pytree_node_class
class _Opaque(static.Opaque):
    """Gives way to its successor, whether it was stored as an object or in a tree's structure."""

    def __new__(cls) -> Any:
        return object.__new__(static.Opaque)

    @classmethod
    def tree_unflatten(cls, fields: Any, children: tuple) -> static.Opaque:
        return static.Opaque(*fields)


def _known_as(name: str, classes: dict[str, type]) -> None:
    name = f"vujax.{name}"
    vars(sys.modules.setdefault(name, types.ModuleType(name))).update(classes)


def _upgrade(cls: Any, fields: Callable[[dict], dict]) -> None:
    def restore(self: Any, stored: dict) -> None:
        vars(self).update(fields(stored))

    cls.__setstate__ = restore


def _packed(stored: dict) -> dict:
    if "nodes" in stored:
        return stored
    pairs = zip(stored["data"], stored["rest"], strict=True)
    return vars(Packed.of(stored["treedef"].unflatten(b if a is None else a for a, b in pairs)))


def support_old_pickles() -> None:
    unnested = Flat(None, Tap(passive=True))  # type: ignore[arg-type]
    _upgrade(Packed, _packed)
    _upgrade(Structure, lambda stored: {"_flat": unnested} | stored)
    _upgrade(
        Manifold,
        lambda stored: {"flat": unnested, "has_hessian": np.ones_like(stored["regular"])} | stored,
    )
    _known_as("_pytree", {"_Opaque": _Opaque, "Packed": Packed})
    for name, homes in _MOVED.items():
        for home in homes:
            classes = {k: a for k, a in vars(home).items() if isinstance(a, type)}
            _known_as(name, {k: a for k, a in classes.items() if a.__module__ == home.__name__})
