"""A lower point away from a pole of the curvature, such as an entropy has at the end of its domain.

Beside one, the curvature excuses any slope, but holds over next to no length. So each steep
variable moves as far as its slope alone would need for a fall, and that slope is read again.
"""

import jax.numpy as jnp
from jax import Array

from vujax._jax.control import while_loop
from vujax._linalg.arrays import divide, largest
from vujax._solver.examined import Examined, accuracy

# A move promises this many worthwhile falls, since its slope fades along the way.
_FALLS = 4
# Where the slope is a power of the distance, as a root's is, each move cuts the orders of magnitude
# that are left by a fixed share. For a square root that is half.
_MAX_MOVES = 20
# Flatter variables than this share of the steepest would move so far as to disturb its slope.
_STEEP = 1e-3


def lower_point(at: Examined) -> Array:
    """A point at which the Lagrangian is lower by a fall worth having, or else x."""
    problem, (x, smooth, y) = at.problem, at.point
    is_excused = at.operators.curvatures() > at.scales.work / 2
    # A slope that all but cancels would move x too far for the Lagrangian to stand for f.
    is_excused &= jnp.abs(at.residual) > accuracy(problem, at.tol) ** 0.5 * at.forces
    first = jnp.where(is_excused, at.residual / at.scales.lengths, 0)
    first = jnp.where(jnp.abs(first) > _STEEP * largest(first), first, 0)

    def move(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        reached, slopes, moves = state
        ahead = jnp.where(slopes == 0, reached, x - divide(_FALLS * at.worthwhile, slopes))
        new = problem.visit(ahead, at.multipliers).slope
        kept = divide(new, slopes)
        # A slope that fades with distance, as a logarithm's does, would otherwise lead anywhere.
        holds = (kept > 0) & (kept <= 1) & (jnp.abs(ahead - x) <= jnp.maximum(largest(x), 1))
        return jnp.where(holds, ahead, reached), jnp.where(holds & (kept < 0.5), new, 0), moves + 1

    start = x, first, jnp.int32(0)
    new = problem.evaluate(
        while_loop(lambda s: jnp.any(s[1] != 0) & (s[2] < _MAX_MOVES), move, start)[0]
    )
    fall = (smooth - new.smooth) + at.multipliers @ (y - new.y)
    return jnp.where(fall > at.worthwhile, new.x, x)
