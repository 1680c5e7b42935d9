"""A `jit` that lets any argument through, and frees a program with the functions in it."""

import contextvars
import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any, Generic, ParamSpec

import jax
import jax.numpy as jnp

from vujax._jax.pytree import DATA, T, is_static
from vujax._jax.settings import CONFIG
from vujax._jax.static import key_of

P = ParamSpec("P")

# The static arguments of the call in progress. Passed to `jax.jit`, they would stay in its cache.
_STATIC: contextvars.ContextVar[list] = contextvars.ContextVar("static")


class Jit(Generic[P, T]):
    """`function` compiled, with arrays and floats traced and all other leaves held fixed.

    Each combination of functions and other objects among the arguments has its own `jax.jit`,
    which is dropped when one of them dies. `options` go to `jax.jit`.
    """

    def __init__(self, function: Callable[P, T], **options: Any) -> None:
        self._function, self._options = function, options
        self._programs: dict[tuple[int, ...], tuple[Any, list]] = {}

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> T:
        program, key, data, static = self._prepare((args, kwargs))
        if CONFIG.jax_disable_jit:
            # Like `jit`, give each leaf an array of its own: leaves are told apart by identity.
            data = list(map(jnp.array, data))
        token = _STATIC.set(static)
        try:
            return program(key, *data)
        finally:
            _STATIC.reset(token)

    def _prepare(self, arguments: tuple) -> tuple[Any, Hashable, list, list]:
        leaves, treedef = jax.tree.flatten(arguments, is_static)
        data, static = [], []
        owners: list = []
        keys: list[Hashable] = []
        for leaf in leaves:
            if isinstance(leaf, DATA):
                data.append(leaf)
                keys.append(None)
            else:
                static.append(leaf)
                keys.append(key_of(leaf, owners))
        ids = tuple(map(id, owners))
        program, _ = self._programs.get(ids) or self._add(ids, owners)
        return program, (treedef, tuple(keys)), data, static

    def _add(self, ids: tuple[int, ...], owners: list) -> tuple[Any, list]:
        function, programs = self._function, self._programs

        @functools.wraps(function, updated=(), assigned=("__name__", "__qualname__"))
        def run(key: tuple, *data: Any) -> T:
            (treedef, keys), moving, fixed = key, iter(data), iter(_STATIC.get())
            args, kwargs = treedef.unflatten(next(moving if k is None else fixed) for k in keys)
            return function(*args, **kwargs)

        def watch(owner: Any) -> Any:
            # An object that cannot be watched is kept, so that its id is not used again.
            if not type(owner).__weakrefoffset__:
                return owner
            return weakref.ref(owner, lambda _: programs.pop(ids, None))

        del run.__wrapped__  # `jax.jit` would read the signature from it
        programs[ids] = jax.jit(run, static_argnums=0, **self._options), list(map(watch, owners))
        return programs[ids]
