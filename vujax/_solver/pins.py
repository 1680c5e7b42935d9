"""Variables on a bound at which the slope is infinite, as that of √x is at 0.

Such a slope outweighs any other force if it pushes outward. No model can hold it, so the variable
counts as a constant. With any other slope that is not finite, it starts again from just inside.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vujax._linalg.arrays import epsilon, largest
from vujax._subproblem.precision import FEW_UNITS, Precision

# The operations that can have a finite value and no finite slope. A custom rule may hide one.
STEEP = "sqrt", "cbrt", "pow", "log", "asin", "acos", "custom_vjp"


class Pins(NamedTuple):
    x: Array
    inward: Array  # the sign of the way into the set; zero for a variable that is free

    @classmethod
    def at(cls, into_sets: Callable[[Array], Array], x: Array, slopes: Array) -> "Pins":
        """The variables that lie on a bound, and have no finite slope."""
        push = jnp.where(jnp.isfinite(slopes), 0, 1 + jnp.abs(x))
        is_blocked = jax.vmap(into_sets)(jnp.stack([x - push, x + push])) == x[None]
        below, above = is_blocked.astype(x.dtype)
        return cls(x, jnp.sign(push) * (below - above))

    @property
    def mask(self) -> Array:
        return self.inward != 0

    def holding(self, slopes: Array) -> "Pins":
        """Those that these slopes push outward."""
        return self._replace(inward=jnp.where(self.inward * slopes == jnp.inf, self.inward, 0))

    def applied(self, x: Array) -> Array:
        return jnp.where(self.mask, self.x, x)

    def nudged(self) -> "Pins":
        """Where two derivatives are finite, since a zero tangent times an infinite slope is NaN."""
        least = float(jnp.finfo(self.x.dtype).tiny) ** (1 / 3)
        way = jnp.maximum(FEW_UNITS * epsilon(self.x.dtype) * jnp.abs(self.x), least)
        return self._replace(x=self.x + self.inward * way)

    def released(self, slopes: Array, extent: Array) -> Array:
        """x with those that these slopes do not hold moved inside, by half of the digits."""
        loose = self.inward - self.holding(slopes).inward
        sizes = jnp.where(extent > 0, extent, jnp.maximum(largest(self.x), 1))
        return self.x + Precision(epsilon(self.x.dtype)).half * loose * sizes
