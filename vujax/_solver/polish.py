"""What the steps cannot reach: exact zeros, exact bounds, and a fall of high order."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from vujax._linalg.arrays import join, probe, split
from vujax._solver import merit
from vujax._solver.examined import accuracy
from vujax._solver.problem import Problem
from vujax._solver.state import State
from vujax._subproblem.precision import UNITS

# An entry within this many last steps of zero may be converging to it, if only linearly.
_STEPS_LEFT = 10
# A step aside, as a share of x. It is long enough to show a slope of high order.
_ASIDE = 0.1


def way_aside(x: Array) -> Array:
    """A step in general position, away from zero."""
    (shares,) = probe([x], signed=False)
    return _ASIDE * shares * jnp.where(x == 0, 1, x)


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
            units = problem.units_on(h, pick)
            before, step = pick.take(leaves), pick.take(steps) * units**2
            step = step if h.is_entrywise else step.mean()
            after = h.prox(before * units + step * s, step) / units
            stays = (before == 0) & (jnp.abs(after) <= pick.take(noises))
            stays |= jnp.abs(after - before) > pick.take(limits)
            leaves = pick.put(leaves, jnp.where(stays, before, after))
    return join(leaves)


def _effect(problem: Problem, state: State, tol: Array | float, x: Array) -> tuple[Array, Array]:
    """Whether a move to x lowers f at no cost to the constraints, and whether it does no harm."""
    old, memory, noise = state.point, state.memory, state.resolution.noise
    new, slope, finite, pull = problem.visit(x, memory.multipliers)
    terms = jax.vmap(lambda y: merit.kinked(problem.blocks, y, memory.penalties))
    both = terms(jnp.stack([old.y, new.y]))
    change = (new.smooth - old.smooth) + (both.finite[1] - both.finite[0])
    cost = both.penalty[1] - both.penalty[0]
    rise = change + cost
    # The noise may be that of a large variable. A rise that the slope mostly accounts for is real.
    is_real = jnp.abs(slope @ (x - old.x) / 2 - rise) < rise / 2
    small = accuracy(problem, tol) * jnp.abs(old.smooth + both.total[0])
    allowed = jnp.where(is_real, small, jnp.inf)
    falls = (change < -UNITS * noise) & (cost <= 0)
    harmless = rise <= jnp.minimum(noise, allowed)
    if problem.blocks.constrained:  # one that bears no force has too small a penalty to object
        near = problem.blocks.map(problem.blocks.magnitude, memory.best.tolerances)
        strays = both.distances[1] > jnp.maximum(both.distances[0], near)
        harmless &= ~(memory.best.is_feasible & jnp.any(strays))
    if problem.may_pin:  # beside a pole, a move that costs nothing may turn a slope around
        free = pull(1, jnp.where(problem.blocks.is_set_on_x, 0, memory.multipliers))
        back = free * jnp.sign(x - old.x)
        harmless &= ~jnp.any(back > problem.precision.quarter * memory.sizes.forces)
    return finite & falls, finite & harmless


def polish(problem: Problem, state: State, tol: Array | float) -> Array:
    """A lower point beside x, or else the most exact one that does no harm."""
    x, memory, resolution = state.point.x, state.memory, state.resolution
    scale = resolution.scales.typical + memory.sizes.extent
    noise, tiny = UNITS * problem.eps * scale, problem.precision.half * scale
    unresolved = jnp.clip(_STEPS_LEFT * jnp.abs(memory.last_step), tol * scale, tiny + tol * scale)
    # At a minimiser like that of x⁴, rounding in B stops the steps long before x is that small.
    unresolved = jnp.where(memory.checks > 0, problem.precision.quarter * scale, unresolved)

    def cleaned(limits: Array) -> Array:
        return _onto_kinks(problem, state, jnp.where(jnp.abs(x) <= limits, 0, x), noise, tiny)

    # f may fall along variables that have shown no slope and no curvature, as x³ does at 0.
    # One of at most eps may stand in for NaN.
    is_idle = (memory.sizes.forces == 0) & (memory.sizes.curvatures <= problem.eps)
    way = jnp.where(is_idle, way_aside(x), 0)
    aside = jax.vmap(problem.into_sets)(jnp.stack([x + way, x - way]))
    points = jnp.concatenate([aside, jax.vmap(cleaned)(jnp.stack([unresolved, noise]))])
    falls, harmless = jax.vmap(functools.partial(_effect, problem, state, tol))(points)
    return jnp.select([*falls[:2], *harmless[2:]], list(points), x)
