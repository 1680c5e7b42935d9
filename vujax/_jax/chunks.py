"""`vmap` a chunk of points at a time, so that the intermediate results stay in the cache."""

import functools
import math
from collections.abc import Callable, Sequence
from itertools import compress, filterfalse
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from vujax._jax.control import fori_loop
from vujax._jax.programs import hoisted, interpret
from vujax._jax.pytree import PyTree, T

CACHE = 2**18  # numbers that stay in the cache of a CPU core
# The most points in a chunk, and the most numbers that they hold together.
# A CPU's chunk should stay in its cache; an accelerator's should fill the device.
_CPU_CHUNK = 512, CACHE
_ACCELERATOR_CHUNK = 2**16, 2**26
_LINE = 8  # numbers in a line of the cache


def fitting_chunk(traced: Any, backend: str) -> int:
    """How many points to take at once, given the program of one.

    A point weighs as its inputs and results, or as its largest intermediate array if that is more.
    """
    sizes: list = []
    mark = object()

    def rule(eqn: Any, operands: list) -> list:
        if not any(a is mark for a in operands):
            return [None] * len(eqn.outvars)
        sizes.extend(getattr(var.aval, "size", 0) for var in eqn.outvars)
        return [mark] * len(eqn.outvars)

    interpret(traced, [mark] * len(traced.in_avals), rule)
    ends = *traced.in_avals, *traced.out_avals
    sizes.append(sum(math.prod(aval.shape) for aval in ends))
    weight = max([1, *filterfalse(jax.export.is_symbolic_dim, sizes)])
    most, budget = _CPU_CHUNK if backend == "cpu" else _ACCELERATOR_CHUNK
    return min(most, 1 << max((budget // weight).bit_length() - 1, 0))


def balanced(count: int, size: int) -> int:
    """About `size`, such that the last chunk of `count` points hardly overlaps the one before."""
    even = -(-count // max(-(-count // size), 1))
    if even < _LINE:
        return even
    lines = -(-even // _LINE)
    # Rows whose length is a power of two compete for the same places in the cache.
    return min(count, _LINE * (lines + (lines % _LINE == 0)))


def padded(a: Array, multiple: int) -> Array:
    """Repeat the last point, which unlike zeros is known to be fit for the function."""
    missing = -len(a) % multiple
    return jnp.concatenate([a, jnp.broadcast_to(a[-1:], (missing, *a.shape[1:]))]) if missing else a


def of_flagged(function: Callable[[list], T], values: Sequence, flags: Sequence) -> Callable:
    """The function of the flagged values alone."""

    def call(chosen: list) -> T:
        new = iter(chosen)
        return function([next(new) if flag else a for a, flag in zip(values, flags, strict=True)])

    return call


def differentiated_as(plain: Callable[[list], T], fast: Callable[[list], T], values: list) -> T:
    """`fast(values)`, with the derivatives of `plain`, which gives the same results."""

    def derivative(primals: tuple, tangents: tuple) -> tuple[T, T]:
        moving = [not isinstance(t, SymbolicZero) for t in tangents]
        at, along = (list(compress(a, moving)) for a in (primals, tangents))
        return jax.jvp(of_flagged(plain, primals, moving), [at], [along])

    run = jax.custom_jvp(lambda *values: fast(list(values)))
    run.defjvp(derivative, symbolic_zeros=True)
    return run(*values)


def in_chunks(function: Callable[[list[Array]], PyTree], batch: list[Array], size: int) -> PyTree:
    """`vmap(function)(batch)`, `size` points at a time."""
    count, own = len(batch[0]), len(batch)
    if count <= size:
        return jax.vmap(function)(batch)
    turns = -(-count // size)
    first = [a[:size] for a in batch]
    pure, shared = hoisted(jax.vmap(function), first)
    chunk = jax.jit(pure)
    traced = chunk.trace(shared, first)

    def in_place(values: list) -> PyTree:
        def fill(turn: Array, results: PyTree) -> PyTree:
            start = jnp.minimum(turn * size, count - size)
            points = [jax.lax.dynamic_slice_in_dim(a, start, size) for a in values[:own]]
            put = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
            return jax.tree.map(put, results, chunk(values[own:], points))

        blank = jax.tree.map(lambda a: jnp.zeros((count, *a.shape[1:]), a.dtype), traced.out_info)
        return fori_loop(0, turns, fill, blank)

    def by_copies(values: list) -> PyTree:
        """The transpose of a slice is as large as the batch, but not that of a scanned axis."""
        chunks = [padded(a, size).reshape(turns, size, *a.shape[1:]) for a in values[:own]]
        results = jax.lax.map(functools.partial(chunk, values[own:]), chunks)
        return jax.tree.map(lambda a: a.reshape(turns * size, *a.shape[2:])[:count], results)

    # A custom rule may have no effects, and the blank results are neither weak nor sharded.
    kinds = traced.jaxpr.out_avals
    if traced.jaxpr.effects or any(kind.weak_type or any(kind.sharding.spec) for kind in kinds):
        return by_copies([*batch, *shared])
    return differentiated_as(by_copies, in_place, [*batch, *shared])
