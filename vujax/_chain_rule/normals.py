"""The normals of a block's active kinks, pulled back through Jᵀ, and their rounding."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function.linearization import Linearization
from vujax._function.local_model import LocalModel, largest_of_each
from vujax._jax.pytree import Leaves
from vujax._jax.single_entry import at_single_entry
from vujax._linalg.arrays import divide, largest, norm, probe
from vujax._linalg.row_space import Row

# Up to this length, a row's norm is within a factor of 8 of its largest entry.
_SHORT = 64


def normal(model: LocalModel, place: Array) -> Array:
    """The gradient of the equation at this place of the flattened `enforced`, or zero past it."""
    places = jnp.arange(model.enforced.size, dtype=place.dtype).reshape(model.enforced.shape)
    values, pull = jax.vjp(model.equations, model.point)
    return pull((places == place).astype(values.dtype))[0]


def families(model: LocalModel) -> int:
    """How many sets of rows share a scale: one for each summand, unless each row has its own."""
    if model.is_coordinatewise or model.subtracted(model.subgradient) is not None:
        return 0
    return math.prod(model.subgradient.shape[: model._stack_axes])


def _size(row: Leaves) -> Array:
    """The norm, or for a short row the largest entry, which is cheaper and near enough."""
    return largest(row) if sum(leaf.size for leaf in row) <= _SHORT else norm(row)


def pulled_back(
    at: Linearization, block: int, model: LocalModel, gradient: Leaves, place: Array
) -> Row:
    """Jᵀ times a normal. `gradient` is Jᵀ times the model's subgradient.

    A coordinate's row is a row of J, accurate at any size. Other rows are differences, which may
    be nothing but the rounding of the larger gradients that cancel in them.
    """
    direction = normal(model, place)
    if model.is_coordinatewise:
        row = at_single_entry(lambda s: at.pull({block: s}), direction, place)
    else:
        row = at.pull({block: direction})
    size, own = _size(row), jnp.asarray(True)
    if (piece := model.subtracted(direction)) is not None:
        size = jnp.maximum(size, _size(at.pull({block: piece})))
    elif not model.is_coordinatewise:
        if model._stack_axes:
            own = largest_of_each(model, direction) > 0
            gradient = at.pull({block: jnp.where(own, model.subgradient, 0)})
        total = jnp.sum(jnp.abs(jnp.where(own, model.subgradient, 0)))
        size = jnp.maximum(size, divide(_size(gradient), total))
        if (conditioning := model.conditioning()) is not None:
            conditioning = jnp.max(jnp.where(own.ravel(), jnp.ravel(conditioning), 0))
            anywhere = jnp.where(own, probe([model.subgradient])[0], 0)
            drift = divide(conditioning * _size(at.pull({block: anywhere})), norm(anywhere))
            size = jnp.maximum(size, drift)
    return Row(row, size, jnp.argmax(own).astype(jnp.int32))
