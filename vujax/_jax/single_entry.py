"""A linear function of an array with a single entry, where a product with a matrix is a lookup."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vujax._jax.programs import Marked, bind, interpret, unmarked
from vujax._jax.pytree import T

# If they keep the size, they leave each entry at its place of the flattened array.
_IN_PLACE = {"mul", "div", "neg", "convert_element_type", "reshape", "squeeze", "broadcast_in_dim"}


def at_single_entry(linear: Callable[[Array], T], vector: Array, place: Array) -> T:
    """`linear(vector)`, for a vector that is zero except at this place of its flattened entries."""

    def rule(eqn: Any, operands: list) -> list:
        values, name = list(map(unmarked, operands)), eqn.primitive.name
        side = next((i for i, a in enumerate(operands) if isinstance(a, Marked)), None)
        if side is None:
            return bind(eqn, values)
        if name == "dot_general" and values[side].ndim == 1:
            summed, _ = eqn.params["dimension_numbers"]
            if summed[side]:
                matrix, (axis,) = values[1 - side], summed[1 - side]
                values[side] = jnp.take(values[side], place[None], mode="clip")
                values[1 - side] = jnp.take(matrix, place[None], axis, mode="clip")
                return bind(eqn, values)
        stays = name in _IN_PLACE and eqn.params.get("dimensions") is None
        results = bind(eqn, values)
        return [Marked(a) if stays and a.size == vector.size else a for a in results]

    traced, shapes = jax.make_jaxpr(linear, return_shape=True)(vector)
    results = interpret(traced, [Marked(vector)], rule)
    return jax.tree.unflatten(jax.tree.structure(shapes), map(unmarked, results))
