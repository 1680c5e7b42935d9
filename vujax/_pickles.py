"""A pickle names each class by its module. This keeps the first release's names alive."""

import sys
import types

from vujax._function import compose, function, outer, stack, status
from vujax._jax import layout, static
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


def _known_as(name: str, classes: dict[str, type]) -> None:
    name = f"vujax.{name}"
    vars(sys.modules.setdefault(name, types.ModuleType(name))).update(classes)


def keep_old_names() -> None:
    _known_as("_pytree", {"_Opaque": static.Opaque})
    for name, homes in _MOVED.items():
        for home in homes:
            classes = {k: a for k, a in vars(home).items() if isinstance(a, type)}
            _known_as(name, {k: a for k, a in classes.items() if a.__module__ == home.__name__})
