"""Where the next try at the constraints starts."""

import jax.numpy as jnp
from jax import Array

from vujax._jax.control import batch_max, fori_loop
from vujax._jax.pytree import select
from vujax._linalg.arrays import probe
from vujax._solver import merit
from vujax._solver.problem import Problem
from vujax._solver.state import State

# Starts lie this much nearer zero too, where a sigmoid has a slope, and further, for a product.
_SPREAD = 10.0
# With one variable to redraw and one to keep, each of the four decades gets over a dozen samples.
_SAMPLES = 256
# A variable is drawn from this many times below the size at which it started to as many above.
_SPAN = 100.0
# The shares of the variables that a sample draws anew, and of those that change their sign.
_REDRAWN, _FLIPPED = 0.5, 0.25


def scattered(origin: Array, tries: Array, keeps_signs: Array) -> Array:
    """A quasi-random point, in proportion to the origin."""
    (strides,), turn = probe([origin]), tries.astype(origin.dtype)
    shares = 2 * (turn**2 * strides % 1)
    shares = jnp.where(keeps_signs, shares, 2 * (shares - 1))
    return _SPREAD ** (1 - (turn + 1) % 3) * shares * jnp.where(origin == 0, 1, origin)


def beside(problem: Problem, x: Array, multipliers: Array, way: Array) -> Array:
    """x moved along this way or against it, within the constraints on x itself."""
    ahead = problem.into_sets(x + way)
    new = problem.into_sets(jnp.where(ahead == x, x - way, ahead))
    return jnp.where(problem.visit(new, multipliers).usable, new, x)


def less_violated(problem: Problem, state: State, x: Array, wanted: Array) -> Array:
    """x, or a point with a lower penalty. Each sample redraws a part of the best one so far.

    Where an exponential or a sigmoid has saturated, the violation is level to rounding. That passes
    for a minimum, since no derivative shows the way off the plateau. Samples on many scales do.
    """
    origin, penalties, tries = state.origin, state.memory.penalties, state.memory.tries
    strides, sizes = jnp.stack(probe([x] * 3)), jnp.where(origin == 0, 1, origin)
    gain = 1 - problem.precision.quarter

    def cost(x: Array) -> Array:
        point = problem.evaluate(x)
        total = merit.kinked(problem.blocks, point.y, penalties).penalty
        return jnp.where(jnp.isfinite(point.smooth), total, jnp.inf)

    def sample(i: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        which, sign, scale = (tries * _SAMPLES + i).astype(x.dtype) * strides % 1
        drawn = jnp.where(sign < _FLIPPED, -sizes, sizes) * _SPAN ** (2 * scale - 1)
        new = problem.into_sets(jnp.where(which < _REDRAWN, drawn, best[0]))
        new = jnp.where(i == 0, x, new)  # so that Φ is compiled just once
        return select(wanted & ((value := cost(new)) < gain * best[1]), (new, value), best)

    turns = batch_max(jnp.where(wanted, _SAMPLES, 0))
    return fori_loop(0, turns, sample, (x, jnp.full((), jnp.inf, x.dtype)))[0]
