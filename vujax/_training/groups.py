"""The prox of a sum of Euclidean norms in a diagonal metric.

The z that minimises ‖z‖ + Σ (zᵢ − yᵢ)² / (2 tᵢ) over a box is clip(yᵢ r / (r + tᵢ)), where r is
its own norm. So each group needs the root of one equation, ‖z(r)‖ / r = 1, whose left side falls
as r grows. If it starts at or below 1, the group is zero.
"""

import jax
import jax.numpy as jnp
from jax import Array

from vujax._jax.control import while_loop
from vujax._linalg.arrays import divide, rounding
from vujax._outer.entrywise import clip
from vujax._outer.euclidean import SumOfNorms
from vujax._training.entrywise import Box

# A handful is usual. At worst r grows by half in each turn, until rounding hides the error.
_MAX_TURNS = 100


def shrink_groups(h: SumOfNorms, y: Array, steps: Array, box: Box | None) -> Array:
    """The prox of h plus the box, with one step an entry, but for a last projection on the box."""
    grouped = h.spread(jnp.ones_like(h.sums(y)), y.shape) > 0
    steps = jnp.where(grouped, steps, 0)
    if box is not None:
        blocked = ((y > 0) & (box.upper <= 0)) | ((y < 0) & (box.lower >= 0))
        y = jnp.where(blocked, 0, y)
    radii, low, high = _search(h, *jax.lax.stop_gradient((y, steps, box)))

    # One more Newton step, outside the loop, carries the root's derivative.
    correction = _newton(h, y, steps, box, radii)[1]
    fixed = jax.lax.stop_gradient(correction)
    radii = h.spread(jnp.clip(radii + fixed, low, high) + (correction - fixed), y.shape)
    return jnp.where(steps == 0, y, y * divide(radii, radii + steps))


def _newton(
    h: SumOfNorms, y: Array, steps: Array, box: Box | None, radii: Array
) -> tuple[Array, Array]:
    """Each group's ‖z(r)‖ / r − 1, and Newton's correction to r for r / ‖z(r)‖ = 1.

    That form is linear if a group's steps are equal, and without a box it is concave, so that
    the iterates rise to the root.
    """
    r = h.spread(radii, y.shape)
    numerator, denominator = y, r + steps
    if box is not None:
        z = y * divide(r, denominator)
        clipped = (z < box.lower) | (z > box.upper)
        numerator = jnp.where(clipped, clip(z, *box), numerator)
        denominator = jnp.where(clipped, r, denominator)
    squares = divide(numerator, denominator) ** 2
    total = h.sums(squares)
    zero = (radii == 0) & (total <= 1)
    excess = jnp.sqrt(jnp.where(zero, 1, total)) - 1
    return excess, excess * divide(total, h.sums(divide(squares, denominator)))


def _search(h: SumOfNorms, y: Array, steps: Array, box: Box | None) -> tuple[Array, Array, Array]:
    """Each group's norm, and a bracket of it. Where Newton's method leaves that, it is halved."""
    tol = rounding(y.dtype)

    def inside(z: Array) -> Array:
        return z if box is None else clip(z, *box)

    def turn(state: tuple) -> tuple:
        radii, low, high, turns, _ = state
        excess, correction = _newton(h, y, steps, box, radii)
        low, high = jnp.where(excess > 0, radii, low), jnp.where(excess < 0, radii, high)
        unsettled = (jnp.abs(excess) > tol) & (high - low > tol * high)
        trial = radii + correction
        trial = jnp.where((low < trial) & (trial < high), trial, (low + high) / 2)
        return jnp.where(unsettled, trial, radii), low, high, turns + 1, jnp.any(unsettled)

    # The norm is at least each entry of the L1 prox. From there on, no square exceeds 1.
    low = h.maxima(jnp.abs(inside(y - clip(y, -steps, steps))))
    high = 2 * h.sums(jnp.abs(inside(y)))
    start = low, low, high, jnp.int32(0), jnp.asarray(True)
    return while_loop(lambda s: s[4] & (s[3] < _MAX_TURNS), turn, start)[:3]
