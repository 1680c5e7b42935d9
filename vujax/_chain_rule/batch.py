"""The chain rule at many points."""

from typing import Any

import jax
from jax import Array
from jax.sharding import Mesh

from vujax._chain_rule.decomposition import Decomposition
from vujax._chain_rule.kernel import decompose
from vujax._function.function import Function
from vujax._jax.batch import batch_map
from vujax._jax.pytree import PyTree


def _decompose(f: Function, options: dict[str, Any], x: PyTree, *args: Any) -> Decomposition:
    return decompose(f, x, *args, **options)


def batch_decompose(
    f: Function,
    xs: PyTree,
    *args: Any,
    in_axes: Any = None,
    tol: Array | float | None = None,
    max_active: int | None = None,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Decomposition:
    """Decompose f at each point of a batch. The options are those of `decompose` and `batch_map`.

    The result holds a basis of V for each point. To keep less, give `batch_map` a function that
    returns only the fields that you need.

    Examples:
        >>> xs = jnp.array([[1.0, 0.0, 0.0], [1.0, 1.0, 0.0], [1.0, 1.0, 1.0]])
        >>> print(vu.batch_decompose(vu.Max(), xs).dim_u)
        [3 2 1]
    """
    fn = jax.tree_util.Partial(_decompose, f, {"tol": tol, "max_active": max_active})
    return batch_map(
        fn, xs, *args, in_axes=in_axes, chunk_size=chunk_size, mesh=mesh, progress=progress
    )
