"""The update of the damping μ, which does the job of a trust region's radius.

It is the parameter of Levenberg and Marquardt (Nocedal and Wright, section 10.3).
"""

import jax.numpy as jnp
from jax import Array

from vujax._linalg.arrays import divide
from vujax._solver.state import Memory
from vujax._subproblem.operators import Operators

# Ratios of the actual to the predicted decrease, as in a trust-region method.
GOOD, _FAIR = 0.5, 0.25
# Each rejection shortens the step by this factor.
SHORTER = 4
# It lets the first step be a few lengths long.
_FIRST = 0.2
# After a step that the model foresaw exactly, the damping falls by a factor between these.
_STEEPEST, _RELEASE = 1e-4, 0.05
# The factors after a good step at the least, and after a poor one.
_CAUTIOUS, _WARY = 0.5, 3.0


def carried(memory: Memory, work: Array, first_work: Array, reach: Array) -> Array:
    """That with which a step starts, in units of `work`. A first one must go `reach` lengths."""
    # The lengths grow with x. If the steps grew with them too, x would soon overflow.
    earlier = jnp.where(memory.sizes.work > 0, memory.sizes.work, first_work)
    grown = jnp.minimum(memory.damping * work / earlier, _FIRST)
    return jnp.where(memory.damping > 0, jnp.maximum(memory.damping, grown), _FIRST / reach)


def after_rejection(damping: Array, gain: Array, d: Array) -> Array:
    """With the curvature that made d promise `gain`, it shortens the step by `SHORTER`."""
    return SHORTER * damping + (SHORTER - 1) * divide(gain, d @ d)


def after_step(damping: Array, ratio: Array, shrinkage: Array, was_hard: Array) -> Array:
    """Damping covers the model's error. It falls as the next step will, for the quadratic rate.

    `shrinkage` is the step's length over that of the one before.
    """
    error = jnp.maximum(jnp.clip(shrinkage**2, _STEEPEST, _RELEASE), jnp.abs(1 - ratio))
    after_good = jnp.where(was_hard, _CAUTIOUS, jnp.minimum(error, _CAUTIOUS))
    after_poor = jnp.where(ratio > _FAIR, 1, _WARY).astype(damping.dtype)
    return jnp.where(ratio > GOOD, after_good, after_poor) * damping


def missed_curvature(exact: Operators, modified: Operators, d: Array) -> Array:
    """A modified B may lack much of the true one's. Steps then overshoot, unseen in the noise."""
    true, modelled = (d @ operators.curve(d) for operators in (exact, modified))
    return jnp.where(true - modelled > GOOD * jnp.abs(modelled), divide(true - modelled, d @ d), 0)
