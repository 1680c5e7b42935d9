"""A step away from a saddle, along the negative curvature that the certificate has found.

The convex model is tilted along that direction, so its minimiser respects the kinks in the way.
"""

import jax.numpy as jnp
from jax import Array

from vujax._linalg.arrays import divide
from vujax._solver.model import Model
from vujax._solver.trial import Trial

# Once both sides have failed, the tilt weakens by this factor.
_WEAKER = 4.0
# f is level if it changes by less than this share of the predicted fall.
_LEVEL = 0.01
# Level escapes could go round in circles, so only this many certificates may lead to one.
_LEVEL_ESCAPES = 8


def is_other_side(model: Model, rejections: Array) -> Array:
    """Each length is tried on both sides."""
    return model.escaping & (rejections % 2 == 1)


def damping(model: Model) -> Array:
    """One unit, and enough to flip the curvature along the escape where B could not be modified."""
    direction = model.memory.escape / model.scales.lengths
    curvature = divide(direction @ model.convex.curve(direction), direction @ direction)
    return model.scales.work - 2 * jnp.minimum(curvature, 0)


def tilt(model: Model, rejections: Array) -> Array:
    """The force to add. Damping would shorten the step too, but let it break firm kinks."""
    direction = model.memory.escape / model.scales.lengths
    share = _WEAKER ** -(rejections // 2).astype(direction.dtype)
    force = model.convex.curve(direction) + damping(model) * direction
    return jnp.where(is_other_side(model, rejections), -share, share) * force


def ratio(model: Model, trial: Trial, noise: Array) -> Array:
    """The share of the predicted fall that f shows beyond its noise. A level step passes too.

    Where the multipliers are not unique, others may take over and keep f level, as when two rows of
    discs are jammed in a box. The step has freed one row, and the next escape frees the other.
    """
    predicted = jnp.maximum(trial.predicted, noise)
    # A model that promises a huge fall must not thereby excuse a rise.
    is_level = -trial.actual <= _LEVEL * model.scales.work + noise
    is_level &= model.memory.checks <= _LEVEL_ESCAPES
    return (trial.actual + 2 * jnp.where(is_level, _LEVEL * predicted, -noise)) / predicted
