"""Loops and branches that stay cheap under `vmap`."""

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_batching.custom_vmap
def batch_max(value: Array) -> Array:
    """Return `value`, or under `vmap` its maximum over the batch, as one unbatched number.

    A loop or a branch that it steers stays a plain one under `vmap`. JAX would otherwise run
    both branches, and copy a loop's whole state at each turn to hold finished points still.
    """
    return value


@batch_max.def_vmap
def _batch_max_rule(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return batch_max(jnp.max(value, 0, initial=0) if batched[0] else value), False
