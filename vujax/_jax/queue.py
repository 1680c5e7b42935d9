"""A `while_loop` in which, under `vmap`, no member of the batch waits for the slowest."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vujax._jax.control import while_loop
from vujax._jax.programs import hoisted
from vujax._jax.pytree import T
from vujax._jax.varying import in_shard_map

# How many members take a turn together: on a CPU, enough to hide the cost of launching a kernel.
_CPU_SEATS, _ACCELERATOR_SEATS = 32, 2**12


def queued_while(cond_fun: Callable[[T], Array], body_fun: Callable[[T], T], init_val: T) -> T:
    """As `jax.lax.while_loop`, without derivatives. `cond_fun` must close over no traced value.

    A large batch shares a few seats, and a member that is done leaves its seat to the next.
    """
    if in_shard_map() or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return while_loop(cond_fun, body_fun, init_val)
    turn, values = hoisted(jax.jit(body_fun), init_val)  # one equation, so traced just once

    def alone(closed_over: list, state: T) -> T:
        return jax.lax.while_loop(cond_fun, lambda state: turn(closed_over, state), state)

    if turn.uses_named_axes:
        return alone(values, init_val)

    def in_batch(size: int, batched: list, closed_over: list, states: T) -> tuple[T, Any]:
        def spread(a: Array, has_axis: bool) -> Array:
            return a if has_axis else jnp.broadcast_to(a, (size, *jnp.shape(a)))

        states, axes = (
            jax.tree.map(spread, states, batched[1]),
            [0 if b else None for b in batched[0]],
        )
        seats = _CPU_SEATS if jax.default_backend() == "cpu" else _ACCELERATOR_SEATS
        if size <= seats:
            states = jax.vmap(alone, (axes, 0))(closed_over, states)
        else:
            states = _take_turns(
                cond_fun, jax.vmap(turn, (axes, 0)), seats, batched[0], closed_over, states
            )
        return states, jax.tree.map(lambda _: True, states)

    loop = jax.custom_batching.custom_vmap(alone)
    loop.def_vmap(in_batch)
    return loop(values, init_val)


def _take_turns(
    cond_fun: Callable,
    turn: Callable,
    seats: int,
    batched: list[bool],
    closed_over: list,
    states: T,
) -> T:
    waiting = jax.vmap(cond_fun)(states)
    size = len(waiting)
    # The members that have work, and then `size`, which stands for an empty seat.
    queue = jnp.nonzero(waiting, size=size + seats, fill_value=size)[0].astype(jnp.int32)

    def advance(carry: tuple[T, Array, Array]) -> tuple[T, Array, Array]:
        states, seated, called = carry
        # An empty seat repeats the work of another, which then prolongs no inner loop.
        members = jnp.where(seated < size, seated, seated.min())
        own = [
            a[members] if has_axis else a for a, has_axis in zip(closed_over, batched, strict=True)
        ]
        new = turn(own, jax.tree.map(lambda a: a[members], states))
        states = jax.tree.map(lambda a, b: a.at[seated].set(b, mode="drop"), states, new)
        leaving = ~jax.vmap(cond_fun)(new) & (seated < size)
        places = called + jnp.cumsum(leaving, dtype=jnp.int32)
        return states, jnp.where(leaving, queue[places - 1], seated), places[-1]

    def is_busy(carry: tuple[T, Array, Array]) -> Array:
        return (carry[1].min() < size) & (carry[2] < size + seats)

    return jax.lax.while_loop(is_busy, advance, (states, queue[:seats], jnp.int32(seats)))[0]
