"""Arguments that are not traced, and how the compilation cache tells them apart."""

import enum
import hashlib
import pickle
import types
from collections.abc import Callable, Hashable
from typing import Any

import jax

_PLAIN = frozenset({int, bool, str, bytes})
_CODE = types.FunctionType, types.ModuleType, type


@jax.tree_util.register_static
class Static:
    """Any value as a pytree with no leaves."""

    def __init__(self, value: Any) -> None:
        self.value = value
        self._owners: list = []  # kept alive, so that the ids in the key stay theirs
        self._key = key_of(value, self._owners)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key

    def __reduce__(self) -> tuple:
        return type(self), (self.value,)


@jax.tree_util.register_pytree_node_class
class Opaque:
    """A callable as a pytree with no leaves. As under `jit`, what it closes over is read once."""

    def __init__(self, function: Callable) -> None:
        self.function = function

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)

    def __repr__(self) -> str:
        return repr(self.function)

    def tree_flatten(self) -> tuple[tuple, Callable]:
        # A bound method has a hash even if its object has none.
        function: Any = self.function
        return (), function if _is_hashable(function) else function.__call__

    @classmethod
    def tree_unflatten(cls, function: Callable, children: tuple) -> "Opaque":
        return cls(function)


def key_of(value: Any, owners: list) -> Hashable:
    """A key that changes when `value` does.

    Objects that the key names by their id are appended to `owners`. It does not keep them alive,
    and is void once one of them has died.
    """
    kind: Any = type(value)
    if kind in _PLAIN:
        return kind, value
    if kind is Opaque:
        return Opaque, _key_of_callable(value.function, owners)
    if kind is Static:
        return Static, key_of(value.value, owners)
    if kind is types.MethodType:
        return _by_identity(value.__func__, owners), key_of(value.__self__, owners)
    if _is_read_once(value):
        return _by_identity(value, owners)
    if isinstance(value, enum.Enum) or (kind.__eq__ is not object.__eq__ and _is_hashable(value)):
        return kind, hash(value), value
    return _by_content(value, owners)


def _key_of_callable(function: Any, owners: list) -> Hashable:
    if type(function) is types.MethodType:
        return _by_identity(function.__func__, owners), _key_of_callable(function.__self__, owners)
    if type(function).__eq__ is object.__eq__:
        return _by_identity(function, owners)
    return key_of(function, owners)


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def _is_read_once(value: Any) -> bool:
    """Code, such as a function under `jit`, and JAX's own arrays."""
    if isinstance(value, (*_CODE, jax.Array, jax.Ref)):
        return True
    return callable(value) and hasattr(value, "__wrapped__")


def _by_identity(value: Any, owners: list) -> int:
    owners.append(value)
    return id(value)


class _Digest(pickle.Pickler):
    """Hashes all that can be reached from an object. Nothing is ever unpickled."""

    def __init__(self, owners: list) -> None:
        self.sum, self.owners = hashlib.sha256(), owners
        super().__init__(types.SimpleNamespace(write=self.sum.update), pickle.HIGHEST_PROTOCOL)

    def reducer_override(self, value: Any) -> Any:
        if value is int:
            return NotImplemented
        try:
            state = None if _is_read_once(value) else value.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
        except Exception:  # a lock, a file or a pointer may raise anything
            state = None
        return state if isinstance(state, tuple) else (int, (_by_identity(value, self.owners),))


def _by_content(value: Any, owners: list) -> Hashable:
    digest = _Digest(owners)
    try:
        digest.dump(value)
    except Exception:  # such as a chain too deep to follow
        return _by_identity(value, owners)
    if type(value).__weakrefoffset__:
        owners.append(value)  # its arrays become constants of the program
    return digest.sum.digest()
