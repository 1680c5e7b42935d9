"""Exact zeros and exact bounds, which the steps only converge to."""

import jax
import jax.numpy as jnp
from jax import Array

from vujax._linalg.arrays import join, split
from vujax._solver import merit
from vujax._solver.curvature import UNITS
from vujax._solver.problem import Problem
from vujax._solver.state import State

# An entry within this many last steps of zero may be converging to it, if only linearly.
_STEPS_LEFT = 10


def _onto_kinks(problem: Problem, state: State, x: Array, noise: Array, tiny: Array) -> Array:
    """Apply the prox of each term on x itself, where it moves an entry by less than `tiny`."""
    blocks, shapes, (lengths, work, _) = (
        problem.blocks,
        problem.layout.shapes,
        state.resolution.scales,
    )
    leaves, steps = split(x, shapes), split(tiny * lengths / work, shapes)
    noises, limits = split(noise, shapes), split(tiny, shapes)
    terms = zip(blocks.outers, blocks.picks, blocks.split(state.memory.multipliers), strict=True)
    # Coordinates come last, since they alone can be exact.
    for h, pick, s in sorted(terms, key=lambda term: (term[0].is_entrywise, term[0].is_indicator)):
        if pick is not None:
            before, step = pick.take(leaves), pick.take(steps)
            step = step if h.is_entrywise else step.mean()
            after = h.prox(before + step * s, step)
            stays = (before == 0) & (jnp.abs(after) <= pick.take(noises))
            stays |= jnp.abs(after - before) > pick.take(limits)
            leaves = pick.put(leaves, jnp.where(stays, before, after))
    return join(leaves)


def polish(problem: Problem, state: State, tol: Array | float) -> Array:
    """The most exact point near x that does no harm."""
    (x, smooth, y), memory, resolution = state.point, state.memory, state.resolution
    scale = resolution.scales.typical + memory.sizes.extent
    noise, tiny = UNITS * problem.eps * scale, problem.eps**0.5 * scale
    unresolved = jnp.clip(_STEPS_LEFT * jnp.abs(memory.last_step), tol * scale, tiny + tol * scale)
    # At a minimiser like that of x⁴, rounding in B stops the steps long before x is that small.
    unresolved = jnp.where(memory.checks > 0, problem.eps**0.25 * scale, unresolved)

    def candidate(limits: Array) -> tuple[Array, Array]:
        zeroed = jnp.where(jnp.abs(x) <= limits, 0, x)
        new, slope, finite = problem.visit(
            _onto_kinks(problem, state, zeroed, noise, tiny), memory.multipliers
        )
        terms = jax.vmap(lambda y: merit.kinked(problem.blocks, y, memory.penalties).total)
        before, after = terms(jnp.stack([y, new.y]))
        rise = (new.smooth - smooth) + (after - before)
        # The noise may be that of a large variable. A rise that the slope accounts for is real.
        is_real = jnp.abs(slope @ (new.x - x) / 2 - rise) < rise / 4
        allowed = jnp.where(is_real, tol * jnp.abs(smooth + before), jnp.inf)
        return new.x, finite & (rise <= jnp.minimum(UNITS * resolution.noise, allowed))

    points, harmless = jax.vmap(candidate)(jnp.stack([unresolved, noise]))
    return jnp.where(harmless[0], points[0], jnp.where(harmless[1], points[1], x))
