"""The share of its move that each variable takes, when a step leaves the domain of f.

Damping would shorten the step too. But it drowns the curvature of a logarithm or an entropy, which
is all that the model knows of their domain, and the steps then jam against its boundary.
"""

import jax.numpy as jnp
from jax import Array

from vujax._solver.trial import Trial

# The share of the way to a bound on which f is not finite that a step takes. It gains a digit.
_TO_BOUNDARY = 0.9
# A step that is still outside at this share of its length needs another direction.
_LEAST = 1e-3


def _is_spent(shares: Array) -> Array:
    return jnp.any(shares < _LEAST)


def taken(shares: Array) -> Array:
    """Once backtracking is spent, the damping takes over."""
    return jnp.where(_is_spent(shares), _TO_BOUNDARY, shares)


def is_too_near(shares: Array, trial: Trial) -> Array:
    """Whether a trial has all but met the boundary, which a large penalty hides from the ratio."""
    return trial.steep & jnp.any(shares < _TO_BOUNDARY) & ~_is_spent(shares)


def helps(shares: Array, trial: Trial) -> Array:
    """Whether a failed trial is to be cut. Uneven shares may have spoilt its direction."""
    is_uneven = shares.min() < shares.max()
    return (~trial.usable | is_too_near(shares, trial) | is_uneven) & ~_is_spent(shares)


def cut(shares: Array, trial: Trial) -> Array:
    """Cut the variables that the trial found outside or, without any, those that were cut least."""
    culprits = jnp.where(trial.outside.any(), trial.outside, shares == shares.max())
    return jnp.where(culprits, jnp.where(shares == 1, _TO_BOUNDARY, shares / 2), shares)
