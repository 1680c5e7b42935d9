"""Many points at once."""

from typing import Any

import jax
import jax.numpy as jnp

from vujax._chain_rule.decomposition import Decomposition
from vujax._chain_rule.kernel import decompose
from vujax._function import Function
from vujax._pytree import PyTree, compiled


@compiled
def batch_decompose(
    f: Function,
    xs: PyTree,
    *args: Any,
    in_axes: Any = None,
    tol: Any = None,
    max_active: int | None = None,
    chunk_size: int | None = None,
) -> Decomposition:
    """Decompose f at each point of a batch, in chunks that fit the cache."""
    axes = in_axes or (0, *[None] * len(args))
    count = len(jax.tree.leaves(xs)[0])
    size = min(chunk_size or 256, count)
    mapped = jax.jit(jax.vmap(lambda *a: decompose(f, *a, tol=tol, max_active=max_active), axes))

    def chunk(start: Any) -> Decomposition:
        return mapped(
            *(
                a
                if axis is None
                else jax.tree.map(lambda b: jax.lax.dynamic_slice_in_dim(b, start, size), a)
                for a, axis in zip((xs, *args), axes, strict=True)
            )
        )

    def fill(turn: Any, result: Decomposition) -> Decomposition:
        start = jnp.minimum(turn * size, count - size)
        return jax.tree.map(
            lambda a, b: jax.lax.dynamic_update_slice_in_dim(a, b, start, 0), result, chunk(start)
        )

    empty = jax.tree.map(
        lambda a: jnp.zeros((count, *a.shape[1:]), a.dtype), jax.eval_shape(chunk, 0)
    )
    return jax.lax.fori_loop(0, -(-count // size), fill, empty)
