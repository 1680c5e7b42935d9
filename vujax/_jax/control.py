"""Loops and branches that work under `shard_map` and `disable_jit`, and stay cheap under `vmap`.

Under `shard_map`, `jax.lax` wants a carry to start out varying as the body leaves it, and branches
to vary alike. These functions take the arguments of their namesakes, and see to that.

A large loop's condition should read two entries of the carry, such as a flag and a count. With one,
XLA takes that for a counter and copies the body many times over to prove it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vujax._jax.pytree import T
from vujax._jax.varying import in_shard_map, vary, varying_axes


class _VariesMore(Exception):
    """A body closes over a value that varies along further axes."""


def _uniformly(run: Callable[[Callable], T], inputs: Any) -> T:
    """Call `run` with a function that makes pytrees vary along one set of axes, the least one.

    The inputs' axes nearly always suffice. Finding out first would trace each body twice, and a
    body within four loops sixteen times.
    """
    if not in_shard_map():
        return run(lambda tree: tree)
    axes = varying_axes(inputs)

    def alike(tree: Any) -> Any:
        nonlocal axes
        if further := varying_axes(tree) - axes:
            axes |= further
            raise _VariesMore
        return vary(tree, axes)

    while True:
        try:
            return run(alike)
        except _VariesMore:
            continue


def while_loop(cond_fun: Callable[[T], Any], body_fun: Callable[[T], T], init_val: T) -> T:
    def run(alike: Callable) -> T:
        return jax.lax.while_loop(
            lambda carry: alike(cond_fun(carry)),
            lambda carry: alike(body_fun(carry)),
            alike(init_val),
        )

    return _uniformly(run, init_val)


def fori_loop(
    lower: Any, upper: Any, body_fun: Callable[[Array, T], T], init_val: T, **options: Any
) -> T:
    def run(alike: Callable) -> T:
        def body(i: Array | int, carry: T) -> T:
            # Under `disable_jit` the index is a Python int.
            return alike(body_fun(jnp.asarray(i), carry))

        return jax.lax.fori_loop(lower, upper, body, alike(init_val), **options)

    return _uniformly(run, (lower, upper, init_val))


def scan(
    f: Callable[[T, Any], tuple[T, Any]], init: T, xs: Any = None, *args: Any, **options: Any
) -> tuple[T, Any]:
    def run(alike: Callable) -> tuple[T, Any]:
        def body(carry: T, x: Any) -> tuple[T, Any]:
            carry, y = f(carry, x)
            return alike(carry), y

        return jax.lax.scan(body, alike(init), xs, *args, **options)

    return _uniformly(run, (init, xs))


def cond(pred: Any, true_fun: Callable[..., T], false_fun: Callable[..., T], *operands: Any) -> T:
    def run(alike: Callable) -> T:
        return jax.lax.cond(
            pred, lambda *a: alike(true_fun(*a)), lambda *a: alike(false_fun(*a)), *operands
        )

    return _uniformly(run, (pred, operands))


def batched_somehow(function: Callable[[Any], T], argument: Any) -> T:
    """`function(argument)`, which under `vmap` is a loop if it must be, as for a host callback."""
    try:
        return function(argument)
    except NotImplementedError:
        return jax.custom_batching.sequential_vmap(lambda a: function(a))(argument)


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
