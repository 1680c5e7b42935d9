"""The user's pytree as a list of leaves in one working dtype, and back."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vujax._jax.pytree import Leaves, PyTree, is_data


def _is_number_list(node: Any) -> bool:
    return (
        isinstance(node, list)
        and len(node) > 0
        and all(isinstance(item, int | float | complex) or _is_number_list(item) for item in node)
    )


def as_arrays(x: PyTree) -> PyTree:
    """Turn lists of Python numbers into arrays."""
    if isinstance(x, Array):  # on a small problem, walking a tree costs a twentieth of the call
        return x
    return jax.tree.map(
        lambda node: np.asarray(node) if isinstance(node, list) else node,
        x,
        is_leaf=_is_number_list,
    )


class Layout(NamedTuple):
    """How a list of leaves in one working dtype maps to the user's pytree."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]

    @classmethod
    def of(cls, x: PyTree) -> Layout:
        found, treedef = jax.tree.flatten_with_path(x)
        for path, leaf in found:
            kind = jnp.result_type(leaf) if is_data(leaf) else type(leaf).__name__
            if not is_data(leaf) or not jnp.issubdtype(kind, jnp.floating):
                raise TypeError(
                    f"x{jax.tree_util.keystr(path)} has type {kind}, but x must be real floating "
                    "point. Convert integers with jnp.asarray(x, float), split complex numbers "
                    "into real and imaginary parts, and pass anything else in args."
                )
        leaves = [leaf for _, leaf in found]
        if not any(map(np.size, leaves)):
            raise ValueError("x is empty. It needs at least one entry.")
        return cls(treedef, tuple(map(np.shape, leaves)), tuple(map(jnp.result_type, leaves)))

    @property
    def dtype(self) -> Any:
        """The working dtype: the widest in x, and at least float32."""
        return np.dtype("float64" if np.dtype("float64") in self.dtypes else "float32")

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def flatten(self, tree: PyTree) -> Leaves:
        """The leaves of something shaped like x."""
        if jax.tree.structure(tree) != self.treedef:
            tree = as_arrays(tree)
        treedef: Any
        leaves, treedef = jax.tree.flatten(tree)
        shapes = tuple(map(np.shape, leaves))
        if (treedef, shapes) != (self.treedef, self.shapes):
            raise ValueError(
                f"Expected something shaped like x, {self.treedef.unflatten(self.shapes)}, "
                f"but got the shape {treedef.unflatten(shapes)}."
            )
        return [jnp.asarray(leaf).astype(self.dtype) for leaf in leaves]

    def unflatten(self, leaves: Sequence[Array]) -> PyTree:
        return self.treedef.unflatten(a.astype(t) for a, t in zip(leaves, self.dtypes, strict=True))
