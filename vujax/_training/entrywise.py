"""The prox of all entrywise terms on one leaf, and updates that respect its bounds exactly."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function.protocol import Outer
from vujax._linalg.arrays import epsilon
from vujax._outer.entrywise import clip


class Box(NamedTuple):
    lower: Array
    upper: Array

    def intersect(self, other: Self | None) -> "Box":
        if other is None:
            return self
        return Box(jnp.maximum(self.lower, other.lower), jnp.minimum(self.upper, other.upper))

    def update(self, x: Array, target: Array, dtype: Any) -> Array:
        """The move from x to the projection of `target`, such that the sum in `dtype` is inside.

        Both the bounds and the difference may round outward, and are then taken one number back.
        """

        def rounded(a: Array) -> Array:
            # Unlike a cast there and back, the compiler may not skip this.
            return jax.lax.reduce_precision(a, jnp.finfo(a.dtype).nexp, jnp.finfo(dtype).nmant)

        def pulled_in(a: Array, landing: Array) -> Array:
            # Over half a unit in the last place: `nextafter`, but with a derivative.
            unit = 0.625 * epsilon(dtype) * jnp.abs(a)
            below, above = landing < self.lower, landing > self.upper
            return rounded(jnp.where(below, a + unit, jnp.where(above, a - unit, a)))

        target = rounded(clip(target, *self))
        move = rounded(pulled_in(target, target) - x)
        return pulled_in(move, rounded(x + move))


class Entrywise(NamedTuple):
    """Σ max(low · zᵢ, high · zᵢ) + other(z), the sum of a leaf's entrywise terms but its box."""

    low: Array | float = 0.0
    high: Array | float = 0.0
    other: Outer | None = None

    def prox(self, y: Array, steps: Array) -> Array:
        # On either side of zero the kink is a linear term, which only shifts y.
        right, left = y - steps * self.high, y - steps * self.low
        if self.other is not None:
            right, left = self.other.prox(right, steps), self.other.prox(left, steps)
        return jnp.where(right > 0, right, jnp.where(left >= 0, 0, left))
