"""The reach of a step that restores curved constraints.

With no objective to hold it, such a step would mend all of the violation by its tangents. It then
moves a variable of little effect by millions of times its size, onto a plateau.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vujax._solver.state import Memory

# Rows count by the lengths that would mend them. Past this many times the nearest row's, a tangent
# says no more than that its row is level, and the rounding of that row would hide the others.
_LEVEL = 100.0


class Region(NamedTuple):
    applies: Array
    radii: Array  # zero for a variable that may move any way

    @classmethod
    def of(cls, memory: Memory, extent: Array, escaping: Array) -> "Region":
        """No variable may more than double, unless it started at zero.

        That holds in every other try, since from a plateau only a long step finds a slope.
        """
        applies = memory.is_restoring & (memory.tries % 2 == 1) & ~escaping
        return cls(applies, jnp.where(applies & (memory.has_unit > 0), extent, 0))

    def lengths(self, usual: Array) -> Array:
        """Damping then holds each variable in proportion to its radius."""
        return jnp.where(self.radii > 0, jnp.minimum(usual, self.radii), usual)

    def row_norms(self, usual: Array, distances: Array) -> Array:
        nearest = jnp.min(distances / usual, where=distances > 0, initial=jnp.inf)
        least = distances / (_LEVEL * jnp.maximum(nearest, 1))
        return jnp.where(self.applies, jnp.maximum(usual, least), usual)

    def is_left(self, move: Array) -> Array:
        return jnp.any((self.radii > 0) & (jnp.abs(move) > self.radii))
