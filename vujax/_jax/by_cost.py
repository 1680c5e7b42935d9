"""Work whose cost differs from point to point. Under `vmap`, each point pays only its own."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from vujax._jax.chunks import balanced
from vujax._jax.control import cond, fori_loop
from vujax._jax.pytree import T
from vujax._jax.varying import vary_like

V = TypeVar("V")

# The fewest and most points in a group, and the most numbers that they hold. On a CPU a group must
# hide the cost of launching a kernel, and stay in the cache.
_CPU_GROUP = 32, 256, 2**15
_ACCELERATOR_GROUP = 2**10, 2**16, 2**26


def at_one_point(work: Callable[[V, V, int], T], values: V) -> T:
    """The `work` of `by_cost` for a group of one. Under `vmap`, all points pay for the dearest."""
    shared = jax.tree.map(lambda _: False, values)
    return jax.tree.map(lambda a: a[..., 0], work(values, shared, 1))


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
        return cond(cost > 0, lambda: at_one_point(work, values), lambda: zeros(cost))

    @alone.def_vmap
    def in_groups(size: int, batched: list, cost: Array, values: V) -> tuple[T, Any]:
        has_axis, cost = batched[1], jnp.broadcast_to(cost, (size,))
        if jax.export.is_symbolic_dim(size):  # then all points are one group
            results = jax.tree.map(
                lambda a: jnp.moveaxis(a, -1, 0), work(values, has_axis, cost.size)
            )
            return results, jax.tree.map(lambda _: True, results)
        pairs = zip(*map(jax.tree.leaves, (values, has_axis)), strict=True)
        weight = sum(math.prod(a.shape[1:]) for a, own in pairs if own)
        group = balanced(size, _group(weight + sum(a.size for a in jax.tree.leaves(shapes))))

        def fill(order: Array, turn: Array, results: T) -> T:
            # The last group may overlap the one before it.
            members = jax.lax.dynamic_slice_in_dim(order, turn * group, group)

            def put(whole: Array, part: Array) -> Array:
                rows = jnp.moveaxis(part, -1, 0)
                return jax.lax.dynamic_update_slice_in_dim(whole, rows, turn * group, 0)

            taken = jax.tree.map(lambda a, own: _take(a, members) if own else a, values, has_axis)
            return jax.tree.map(put, results, work(taken, has_axis, group))

        def run() -> tuple[T, Array]:
            order = _argsort(-jnp.minimum(cost, size))
            turns = -(-jnp.sum(cost > 0, dtype=jnp.int32) // group)
            return fori_loop(0, turns, functools.partial(fill, order), zeros(cost)), _argsort(order)

        results = zeros(cost)
        if size:
            # A second sort and a gather, since a CPU may scatter only point by point.
            results, places = cond(jnp.any(cost > 0), run, lambda: (zeros(cost), 0 * cost))
            results = jax.tree.map(lambda a: _take(a, places), results)
        return results, jax.tree.map(lambda _: True, results)

    return alone(cost, values)


def _group(weight: int) -> int:
    """How many points, of this many numbers each, to work on at once."""
    fewest, most, budget = _CPU_GROUP if jax.default_backend() == "cpu" else _ACCELERATOR_GROUP
    if jax.export.is_symbolic_dim(weight):
        return fewest
    return min(most, max(fewest, 1 << (budget // weight).bit_length() >> 1))


def _take(array: Array, indices: Array) -> Array:
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _argsort(keys: Array) -> Array:
    """For integers no larger than their number. One key that holds the place too sorts faster."""
    size = len(keys)
    if size * (size + 1) > jnp.iinfo(keys.dtype).max:
        return jnp.argsort(keys).astype(keys.dtype)
    return jnp.sort(keys * size + jnp.arange(size, dtype=keys.dtype), stable=False) % size
