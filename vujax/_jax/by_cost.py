"""Work whose cost differs from point to point. Under `vmap`, each point pays only its own."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from vujax._jax.control import cond, fori_loop
from vujax._jax.pytree import T
from vujax._jax.varying import vary_like

V = TypeVar("V")

# The fewest and most points in a group, and the most numbers that they hold. On a CPU a group must
# hide the cost of launching a kernel, and stay in the cache.
_CPU_GROUP = 32, 256, 2**15
_ACCELERATOR_GROUP = 2**10, 2**16, 2**26


def by_cost(work: Callable[[V, V, int], T], cost: Array, values: V, like: T) -> T:
    """The result of `work` at one point. It is shaped like `like`, and all zeros if `cost` is 0.

    Under `vmap`, the points are sorted by cost and worked on in groups, and those of cost 0 not at
    all. `work` gets a group's values, whether each has a leading axis of points, and the number of
    points. Its results have the points on their last axis. There is no derivative.
    """
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), like)

    def zeros(cost: Array) -> T:
        blank = jax.tree.map(lambda a: jnp.zeros((*cost.shape, *a.shape), a.dtype), shapes)
        return vary_like(blank, cost)

    @jax.custom_batching.custom_vmap
    def alone(cost: Array, values: V) -> T:
        def run() -> T:
            shared = jax.tree.map(lambda _: False, values)
            return jax.tree.map(lambda a: a[..., 0], work(values, shared, 1))

        return cond(cost > 0, run, lambda: zeros(cost))

    @alone.def_vmap
    def in_groups(size: int, batched: list, cost: Array, values: V) -> tuple[T, Any]:
        has_axis, cost = batched[1], jnp.broadcast_to(cost, (size,))
        pairs = zip(*map(jax.tree.leaves, (values, has_axis)), strict=True)
        weight = sum(math.prod(a.shape[1:]) for a, own in pairs if own)
        group = min(size, _group(weight + sum(a.size for a in jax.tree.leaves(shapes))))
        order = _descending(cost)

        def fill(turn: Array, results: T) -> T:
            # The last group may overlap the one before it.
            members = jax.lax.dynamic_slice_in_dim(order, turn * group, group)

            def take(whole: Array, own: bool) -> Array:
                return whole.at[members].get(mode="promise_in_bounds") if own else whole

            def put(whole: Array, part: Array) -> Array:
                rows = jnp.moveaxis(part, -1, 0)
                return whole.at[members].set(rows, mode="promise_in_bounds", unique_indices=True)

            found = work(jax.tree.map(take, values, has_axis), has_axis, group)
            return jax.tree.map(put, results, found)

        results = zeros(cost)
        if size:
            results = fori_loop(0, -(-jnp.sum(cost > 0, dtype=jnp.int32) // group), fill, results)
        return results, jax.tree.map(lambda _: True, results)

    return alone(cost, values)


def _group(weight: int) -> int:
    """How many points, of this many numbers each, to work on at once."""
    fewest, most, budget = _CPU_GROUP if jax.default_backend() == "cpu" else _ACCELERATOR_GROUP
    return min(most, max(fewest, 1 << (budget // weight).bit_length() >> 1))


def _descending(cost: Array) -> Array:
    """Like `argsort`, but one key that holds the place too sorts several times faster."""
    size, places = max(len(cost), 1), jnp.arange(len(cost), dtype=jnp.int32)
    keys = jnp.minimum(cost, (2**31 - 1) // size - 1) * size + places
    return cond(jnp.any(cost > 0), lambda: jnp.sort(keys, stable=False)[::-1] % size, lambda: keys)
