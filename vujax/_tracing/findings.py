"""What was last found in each traced function, for printing.

Compiled code sees copies of a function, so a field would not do. Nothing here keeps one alive.
"""

import types
import weakref
from collections.abc import Callable
from typing import Any

import jax

_FINDINGS: weakref.WeakKeyDictionary[Any, dict[str, list[str]]] = weakref.WeakKeyDictionary()


def findings(fun: Callable) -> list[str]:
    """The lines for this callable pytree and its copies. The caller may change the list."""
    code: Any = fun
    for wrapped in ("function", "function", "__func__"):  # a partial, its wrapper, a method
        code = getattr(code, wrapped, code)
    owner = code if isinstance(code, types.FunctionType) else type(code)
    return _FINDINGS.setdefault(owner, {}).setdefault(str(jax.tree.structure(fun)), [])
