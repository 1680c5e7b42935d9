"""Proximal gradient steps with the lengths of Barzilai and Borwein, for terms on x itself.

Each costs one product with B and may change the whole active set, where a Newton step on many
variables costs many products and may change little of it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vujax._jax.control import while_loop
from vujax._jax.pytree import select
from vujax._linalg.arrays import epsilon, largest
from vujax._subproblem.newton import Iterate, Subproblem

_MAX_STEPS = 300


class _Position(NamedTuple):
    d: Array
    gradient: Array
    multipliers: Array


class _Descent(NamedTuple):
    at: _Position
    length: Array
    first_residual: Array
    converged: Array
    steps_left: Array


def descend(
    problem: Subproblem, start: Iterate, length: Array, share: Callable[[Array], Array]
) -> Iterate:
    """From d = 0, cut the residual to `share(d)` of its first value. If that works, it is finished.

    J must only pick and scale entries of d: each at most once, and alike within a block unless
    its function is entrywise.
    """
    operators, eps = problem.operators, epsilon(length.dtype)
    units = operators.push(jnp.ones_like(start.d))

    def step(state: _Descent) -> _Descent:
        at, length = state.at, state.length
        ahead = problem.y + operators.push(at.d - length * at.gradient)
        multipliers, _ = problem.dual(ahead, length * units**2)
        residual = at.gradient + operators.pull(multipliers)
        image = operators.curve(residual) + start.damping * residual
        curvature = residual @ image / (residual @ residual)
        new = _Position(at.d - length * residual, at.gradient - length * image, multipliers)

        first = jnp.where(state.first_residual > 0, state.first_residual, largest(residual))
        rounding = 4 * eps * (largest(problem.y / units) / length + largest(at.gradient))
        descends = ~(length * curvature > 1.9)
        converged = descends & (largest(residual) <= share(new.d) * first + rounding)
        steps_left = jnp.where(converged | ~(curvature > 0), 0, state.steps_left - 1)
        return _Descent(select(descends, new, at), 1 / curvature, first, converged, steps_left)

    origin = _Position(jnp.zeros_like(start.d), problem.gradient, start.multipliers)
    first = _Descent(origin, length, 0 * length, jnp.bool(False), jnp.int32(_MAX_STEPS))
    last = while_loop(lambda state: state.steps_left > 0, step, first)
    found = start._replace(
        d=last.at.d, multipliers=last.at.multipliers, finished=start.finished | last.converged
    )
    return select(last.converged | (last.length > 0), found, start)
