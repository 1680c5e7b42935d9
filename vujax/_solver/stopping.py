"""When the steps stop. Only the certificate can then say OK."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vujax._linalg.arrays import count, largest
from vujax._solver.acceptance import Search
from vujax._solver.certificate import accuracy
from vujax._solver.model import Model
from vujax._solver.state import Feasible

# Steps that gain nothing still sharpen x while each is at most this share of the last.
_SHRINKING = 0.9
# One futile step that does not shrink may be chance. This many in a row are rounding.
_FUTILE_STEPS = 3
# Past this size x counts as infinite. In float32, its square must not overflow first.
_FAR = {"float64": 1e30, "float32": 1e15}
# And so does f below this, a thousandth of where its square would overflow.
_DEEP = {"float64": 1e151, "float32": 1e16}


class Stop(NamedTuple):
    futile_steps: Array
    rests: Array
    runs: Array
    unbounded: Array


def judge(model: Model, found: Search, moved: Array, best: Feasible, tol: Array | float) -> Stop:
    problem, x, step = model.problem, model.point.x, found.step
    lengths, work, typical = model.scales
    hidden = model.noise + problem.rounding**2 * work
    is_futile = step.predicted <= hidden + accuracy(problem, tol) * model.terms
    # The size of a large variable can hide what the small ones gain. What f itself shows is real.
    is_damped = 2 * step.damping * (step.d @ step.d) > step.predicted
    gains = step.foreseen & ~is_damped & (step.predicted > problem.eps * hidden + tol * model.terms)
    stuck = largest(moved / lengths) > _SHRINKING * model.last_length
    futile_steps = jnp.where(is_futile & ~gains, model.memory.futile_steps + count(stuck), 0)
    # A step that heavy damping has made short says nothing of the distance that is left.
    is_held = found.accepted & is_damped & (step.damping > problem.eps**0.5 * work)
    arrived = jnp.all(jnp.abs(moved) <= tol * typical) & ~gains & ~is_held
    rests = arrived | (futile_steps >= _FUTILE_STEPS)
    if x.dtype == jnp.float64:  # in float32, a further step still sharpens x
        rests |= model.is_f & found.accepted & (step.damping <= problem.rounding * work)
    if problem.blocks.constrained:
        rests &= ~(found.accepted & model.limits.yielding(found.penalties, step.multipliers)[1])

    # x may also run away while f levels off, as 1/x does. Then the steps' gains dwindle.
    is_far = (largest(x) > _FAR[x.dtype.name]) | (best.value < -_DEEP[x.dtype.name])
    runs = is_far & (largest(moved) > largest(x) / 4)
    falls = step.predicted > problem.eps**0.5 * (best.first_value - best.value)
    is_feasible = jnp.all(best.x == x) & (best.value < jnp.inf)
    unbounded = is_feasible & ((runs & falls) | (step.ratio == jnp.inf))
    return Stop(futile_steps, rests | step.blocked, runs, unbounded)
