"""Run code that knows nothing of meshes on arrays that are sharded over explicit axes.

On such axes JAX wants every reshape, join and factorisation to say how its result is sharded.
Here that is left to the compiler, and only the final results are placed.
"""

import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.sharding import NamedSharding, PartitionSpec

T = TypeVar("T")


def _is_split(sharding: NamedSharding) -> bool:
    return bool(sharding.mesh.explicit_axes) and any(sharding.spec)


def explicit_mesh(tree: Any) -> Any:
    """The mesh over whose explicit axes some array of the pytree is split, or None."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and _is_split(sharding := jax.typeof(leaf).sharding):
            placed: Any = sharding if isinstance(leaf, jax.core.Tracer) else leaf.sharding
            return placed.mesh
    return None


def in_either_mode(function: Callable[[Any], T], argument: Any) -> T:
    """Call a user's function, which may insist on the explicit axes that `sharded_like` hides.

    It does if it names them or closes over arrays on them. It then gets a whole argument.
    """
    try:
        return function(argument)
    except ValueError:
        if not (axes := jax.sharding.get_abstract_mesh().auto_axes):
            raise
    return jax.sharding.explicit_axes(function, axes=axes, in_sharding=PartitionSpec())(argument)


def _common_ending(first: tuple, second: tuple) -> int:
    pairs = zip(reversed(first), reversed(second), strict=False)
    return len(list(itertools.takewhile(lambda pair: pair[0] == pair[1], pairs)))


def sharded_like(
    inputs: list[tuple[tuple, Any]], function: Callable[[Any], T]
) -> Callable[[Any], T]:
    """Return `function`, with each result sharded like the input that it has the shape of.

    `inputs` are its arrays with their key paths. Of several with one shape, the one whose path
    ends like the result's counts. A stack of arrays of an input's shape is sharded like it too.
    """
    if (mesh := explicit_mesh([leaf for _, leaf in inputs])) is None:
        return function
    types, once = [(path, jax.typeof(leaf)) for path, leaf in inputs], jax.jit(function)

    def placement(path: tuple, result: jax.ShapeDtypeStruct) -> NamedSharding:
        def likeness(candidate: tuple[tuple, Any]) -> tuple:
            own, kind = candidate
            return kind.ndim, _common_ending(own, path), _is_split(kind.sharding)

        alike = [
            (own, kind) for own, kind in types if kind.shape in (result.shape, result.shape[1:])
        ]
        spec = max(alike, key=likeness)[1].sharding.spec if alike else ()
        return NamedSharding(mesh, PartitionSpec(*[None] * (result.ndim - len(spec)), *spec))

    def with_results(shardings: Any) -> Callable[[Any], T]:
        return jax.sharding.auto_axes(once, axes=mesh.explicit_axes, out_sharding=shardings)

    def run(argument: Any) -> T:
        shapes = jax.eval_shape(with_results(NamedSharding(mesh, PartitionSpec())), argument)
        return with_results(jax.tree.map_with_path(placement, shapes))(argument)

    return run
