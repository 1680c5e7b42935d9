"""Frozen dataclasses that are pytrees, and any pytree split into its data and the rest."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

PyTree: TypeAlias = Any
T = TypeVar("T")
_DATA = jax.Array, np.ndarray, np.number, np.bool_, float, complex


def static(**options: Any) -> Any:
    """Declare a field that belongs to a pytree's structure, such as an axis.

    It must be hashable, and changing it recompiles. `options` go to `dataclasses.field`.

    Examples:
        >>> class Top(vu.OuterFunction):
        ...     k: int = vu.static(default=1)
    """
    return dataclasses.field(metadata={"static": True}, **options)


@functools.cache
def _register(cls: type) -> None:
    fields = dataclasses.fields(cls)
    fixed = [field.name for field in fields if field.metadata.get("static")]
    moving = [field.name for field in fields if field.name not in fixed]

    def flatten(self: Any) -> tuple[list, tuple]:
        return [getattr(self, name) for name in moving], tuple(getattr(self, n) for n in fixed)

    def with_keys(self: Any) -> tuple[list, tuple]:
        children, structure = flatten(self)
        return list(zip(map(jax.tree_util.GetAttrKey, moving), children, strict=True)), structure

    def unflatten(structure: tuple, children: Any) -> Any:
        # JAX rebuilds pytrees around placeholders, which a constructor would reject.
        self: Any = object.__new__(cls)
        vars(self).update(zip(fixed + moving, (*structure, *children), strict=True))
        return self

    with contextlib.suppress(ValueError):  # its author has registered it
        jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static))
class Module:
    """Every subclass is a frozen dataclass and a pytree, also if its author makes it one again."""

    def __init_subclass__(cls) -> None:
        declared = {k: v for k, v in vars(cls).items() if isinstance(v, dataclasses.Field)}
        dataclasses.dataclass(frozen=True, eq=False, init="__init__" not in vars(cls))(cls)
        # A second `dataclass` decorator must find the fields, and no guards of its own kind.
        del cls.__setattr__, cls.__delattr__
        for name, field in declared.items():
            if field.init:
                setattr(cls, name, field)

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        # Not at the definition, since JAX would then refuse a decorator that registers it.
        own: type = cls
        _register(own)
        return super().__new__(cls)

    def __setattr__(self, name: str, value: Any) -> None:
        raise dataclasses.FrozenInstanceError(
            f"Cannot set {name}: {type(self).__name__} is a frozen dataclass. Annotate its "
            "parameters as fields in place of writing __init__, and change them with .replace()."
        )

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **changes)
        return copy


def public_fields(result: Module) -> str:
    """A `__repr__` that shows the values of the public fields."""
    shown = (f"{name}={value}" for name, value in vars(result).items() if name[0] != "_")
    return f"{type(result).__name__}({', '.join(shown)})"


class _Opaque(Module):
    """A callable as a pytree with no leaves, compared by identity if it has no hash."""

    function: Callable = static()

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)


def as_pytree(function: Callable) -> Callable:
    """Make `function` fit to be a field. A callable pytree keeps its arrays as leaves."""
    if not callable(function):
        raise TypeError(f"Expected a function of (x, *args), got {type(function).__name__}.")
    if not jax.tree_util.all_leaves([function]):
        return function
    return _Opaque(function if function.__hash__ is not None else function.__call__)


def is_data(leaf: Any) -> bool:
    """Whether a leaf is traced when it enters compiled code."""
    return isinstance(leaf, _DATA)


class _ById:
    """Stands in for an unhashable argument in the compilation cache."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ById) and other.value is self.value


class Packed(Module):
    """Any pytree, with everything but its arrays and floats moved into the structure."""

    data: list
    rest: tuple = static()
    treedef: Any = static()

    @classmethod
    def of(cls, tree: PyTree) -> "Packed":
        leaves, treedef = jax.tree.flatten(tree)
        data = [a if is_data(a) else None for a in leaves]
        pairs = zip(leaves, data, strict=True)
        rest = (None if a is kept else a if a.__hash__ else _ById(a) for a, kept in pairs)
        return cls(data, tuple(rest), treedef)

    def unpack(self) -> PyTree:
        rest = (a.value if isinstance(a, _ById) else a for a in self.rest)
        leaves = [b if a is None else a for a, b in zip(self.data, rest, strict=True)]
        return self.treedef.unflatten(leaves)


def select(condition: jax.Array, if_true: T, if_false: T) -> T:
    """`jnp.where` on whole pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def nan_unless(condition: jax.Array, tree: T) -> T:
    """Return `tree`, or NaN in its shape."""
    return jax.tree.map(lambda a: jnp.where(condition, a, jnp.nan), tree)


Leaves: TypeAlias = list[jax.Array]
