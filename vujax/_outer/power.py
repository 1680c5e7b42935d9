"""Powers between 1 and 2: at zero they have a slope, but no finite curvature.

No quadratic follows one there, so the solver keeps it whole, as it does a nested kink.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function.outer import OuterFunction
from vujax._jax.control import fori_loop
from vujax._jax.pytree import static
from vujax._linalg.arrays import divide
from vujax._outer.entrywise import IntervalModel, like

# Newton's steps for a prox. They reach the rounding of float64 for exponents down to 1.001.
_TURNS = 12


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(q: float, a: Array, c: Array) -> Array:
    """The r ≥ 0 with r^q + c r = a. For q > 1, Newton's method falls to it from above."""

    def newton(_: Array, r: Array) -> Array:
        steep = r ** (q - 1)
        return divide(a + (q - 1) * steep * r, c + q * steep)

    return fori_loop(0, _TURNS, newton, jnp.fmin(a / c, a ** (1 / q)))


@_root.defjvp
def _root_jvp(q: float, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (a, c), (da, dc) = primals, tangents
    r = _root(q, a, c)
    return r, (da - r * dc) * divide(1, c + q * r ** (q - 1))


class Power(OuterFunction):
    """Σ weightsᵢ |yᵢ|^exponent or, unless it `is_even`, the sum over the positive yᵢ alone."""

    exponent: float = static()
    is_even: bool = static()
    weights: Array | float = 1.0

    @property
    def is_entrywise(self) -> bool:
        return True

    def _signs(self, y: Array) -> Array:
        return jnp.where(y < 0, -int(self.is_even), 1).astype(y.dtype)

    def entries(self, y: Array) -> Array:
        signs = self._signs(y)
        return self.weights * jnp.abs(signs) * jnp.where(signs == 0, 1, signs * y) ** self.exponent

    def slopes(self, y: Array) -> Array:
        signs = self._signs(y)
        return self.weights * self.exponent * signs * (signs * y) ** (self.exponent - 1)

    def value(self, y: Array) -> Array:
        return jnp.sum(self.entries(y))

    def envelope_gradient(self, y: Array, step: Array | float) -> Array:
        (factor,), signs = like(y, self.weights * self.exponent), self._signs(y)
        return factor * signs * _root(1 / (self.exponent - 1), signs * y, step * factor)

    def prox(self, y: Array, step: Array | float) -> Array:
        return y - step * self.envelope_gradient(y, step)

    def local_model(self, y: Array, tol: Array) -> "PowerModel":
        is_near, never = jnp.abs(y) <= tol, jnp.zeros(y.shape, bool)
        reach = jnp.where(is_near, tol, 0)
        low, high = self.slopes(y - reach), self.slopes(y + reach)
        curved_at = jnp.where(is_near, jnp.where(tol > 0, tol, 1), y)
        margin = jnp.full((), jnp.inf, y.dtype)
        return PowerModel(self.slopes(y), never, never, margin, low, high, y, self, curved_at)


class PowerModel(IntervalModel):
    """It has no kinks. But within a tolerance of zero the slope is known only to an interval.

    Attributes:
        corner: The point itself.
        curved_at: Where the curvature is taken: at the point, or a tolerance away from zero.
    """

    power: Power
    curved_at: Array

    def lagrangian(self, s: Array, y: Array) -> Array:
        h, at, move = self.power, self.curved_at, y - self.corner
        bend = h.entries(at + move) - h.entries(at) - h.slopes(at) * move
        return h.value(self.corner) + jnp.sum(s * move + bend)
