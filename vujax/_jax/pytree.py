"""Frozen dataclasses that are pytrees, and any pytree split into its data and the rest."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from vujax._jax.static import Opaque, Static

PyTree: TypeAlias = Any
T = TypeVar("T")
DATA = jax.Array, np.ndarray, np.number, np.bool_, float, complex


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
        # A structure that an earlier release pickled lacks the fields that have defaults since.
        vars(self).update(zip(fixed + moving, (*structure, *children), strict=False))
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


class _Bound(Module):
    """A `jax.tree_util.Partial`, with its function where the compilation cache can see it."""

    function: Callable
    args: tuple
    keywords: dict

    def __call__(self, *args: Any) -> Any:
        return self.function(*self.args, *args, **self.keywords)


def as_pytree(function: Callable) -> Callable:
    """Make `function` fit to be a field. A callable pytree keeps its arrays as leaves."""
    if not callable(function):
        raise TypeError(f"Expected a function of (x, *args), got {type(function).__name__}.")
    if type(function) is jax.tree_util.Partial:
        return _Bound(Opaque(function.func), function.args, function.keywords)
    return Opaque(function) if jax.tree_util.all_leaves([function]) else function


def is_data(leaf: Any) -> bool:
    """Whether a leaf is traced when it enters compiled code."""
    return isinstance(leaf, DATA)


def has_known_shapes(tree: PyTree) -> bool:
    """Whether no length is a symbol, as it may be under `jax.export`."""
    shapes = map(np.shape, jax.tree.leaves(tree))
    return not any(jax.export.is_symbolic_dim(length) for shape in shapes for length in shape)


def is_static(node: Any) -> bool:
    """Whether a node is one of ours that hides a value from JAX."""
    return type(node) is Static or type(node) is Opaque


class Packed(Module):
    """Any pytree, with only its arrays and floats as leaves."""

    nodes: list
    treedef: Any = static()

    @classmethod
    def of(cls, tree: PyTree) -> "Packed":
        leaves, treedef = jax.tree.flatten(tree, is_static)
        return cls([a if is_data(a) else Static(a) for a in leaves], treedef)

    def unpack(self) -> PyTree:
        return self.treedef.unflatten(a.value if type(a) is Static else a for a in self.nodes)


def select(condition: jax.Array, if_true: T, if_false: T) -> T:
    """`jnp.where` on whole pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def nan_unless(condition: jax.Array, tree: T) -> T:
    """Return `tree`, or NaN in its shape."""
    return jax.tree.map(lambda a: jnp.where(condition, a, jnp.nan), tree)


Leaves: TypeAlias = list[jax.Array]
