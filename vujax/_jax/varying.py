"""Under `shard_map`, a value's type names the mesh axes along which it may differ."""

from collections.abc import Callable
from typing import Any

import jax

from vujax._jax.pytree import T


def in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_axes(tree: Any) -> frozenset:
    """The axes along which some array of the pytree may differ."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return frozenset().union(*(jax.typeof(a).manual_axis_type.varying for a in arrays))


def vary(tree: T, axes: frozenset) -> T:
    """The same numbers, each typed as varying along at least `axes`."""

    def cast(leaf: Any) -> Any:
        missing = axes - varying_axes(leaf)
        return jax.lax.pcast(leaf, tuple(sorted(missing)), to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def vary_like(tree: T, other: Any) -> T:
    """`tree`, varying wherever `other` does. A cotangent must vary like its primal."""
    return vary(tree, varying_axes(other)) if in_shard_map() else tree


def linearized(function: Callable, x: Any, has_aux: bool = False) -> tuple:
    """`jax.linearize`, but a tangent may vary less than x, as a constant does."""
    output, linear, *aux = jax.linearize(function, x, has_aux=has_aux)  # type: ignore[call-overload]
    return output, lambda tangent: linear(vary_like(tangent, x)), *aux
