"""The reach of a step that restores curved constraints.

With no objective to hold it, such a step would mend all of the violation by its tangents. It then
moves a variable of little effect by millions of times its size, onto a plateau.
"""

import jax.numpy as jnp
from jax import Array

from vujax._solver.state import Memory

# Rows count by the lengths that would mend them. Past this many times the nearest row's, a tangent
# says no more than that its row is level, and the rounding of that row would hide the others.
_LEVEL = 100.0


def applies(memory: Memory) -> Array:
    """To every other try, since from a plateau only a long step finds a slope."""
    return memory.is_restoring & (memory.tries % 2 == 1)


def lengths(usual: Array, radii: Array) -> Array:
    """Damping then holds each variable in proportion to its radius, which is zero for none."""
    return jnp.where(radii > 0, jnp.minimum(usual, radii), usual)


def is_left(move: Array, radii: Array) -> Array:
    return jnp.any((radii > 0) & (jnp.abs(move) > radii))


def least_row_norms(row_norms: Array, distances: Array) -> Array:
    nearest = jnp.min(distances / row_norms, where=distances > 0, initial=jnp.inf)
    return distances / (_LEVEL * jnp.maximum(nearest, 1))
