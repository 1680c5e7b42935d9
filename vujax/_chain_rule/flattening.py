"""The chain rule, applied again: a function with nested kinks as one with none.

Let f use u = h(y), with the weight w = ∂f/∂u. Then f = (f − w·u) + w·h(y). The first part has lost
that kink to first order, so any subgradient of h serves for its derivative, and the second is a
term like any other. For U, V and the U-Hessian any w > 0 will do.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function.function import Function
from vujax._function.protocol import Parts
from vujax._function.stack import Stack, stack
from vujax._function.taps import Tap, Taps
from vujax._jax.layout import Layout
from vujax._jax.pytree import Leaves, PyTree
from vujax._jax.varying import vary_like
from vujax._linalg.arrays import dot, every, largest, probe, rounding
from vujax._outer.kink import Kink

# A weight is zero if it is lost in its change over this many tolerances.
_BLUR = 8


class Flat(Function):
    """f with a block for each nested kink, or without `weights` with their list only."""

    function: Function
    taps: Tap | list[Tap]
    weights: Leaves | None = None

    def parts(self, x: PyTree, *args: Any) -> Parts:
        parts = self.function._tapped(Taps(self.taps), x, *args)
        if not self.weights:
            return parts
        pairs = list(zip(parts.kinks, self.weights, strict=True))
        with jax.numpy_dtype_promotion("standard"):
            smooth = parts.smooth - sum(jnp.sum(w * kink.value) for kink, w in pairs)
        return parts._replace(smooth=smooth, nested=tuple((k.summed(w), k.y) for k, w in pairs))


class Pulled(NamedTuple):
    gradient: Leaves
    weights: Leaves
    moving: Leaves  # for each member, whether anything that enters it is not zero


class Nest(NamedTuple):
    """A function at one point, with its nested kinks there."""

    function: Function
    layout: Layout
    args: tuple
    x: Leaves
    kinks: tuple[Kink, ...]

    def evaluate(self, x: Leaves, slopes: Leaves, bumps: Leaves, one_sided: bool = False) -> Stack:
        each = zip(self.kinks, slopes, bumps, strict=True)
        taps = [Tap(kink.tol, own, bump, one_sided) for kink, own, bump in each]
        return stack(Flat(self.function, taps), self.layout, self.args, x)

    def any_active(self) -> Array:
        return ~every(~kink.active() for kink in self.kinks)

    def zeros(self) -> Leaves:
        zeros = [jnp.zeros(kink.members, self.layout.dtype) for kink in self.kinks]
        return vary_like(zeros, self.x)

    def pull(
        self,
        multipliers: Leaves,
        slopes: Leaves,
        blur: Array | float = 0,
        extra: Leaves | None = None,
    ) -> Pulled:
        """The derivatives of smooth + Σ ⟨multipliers, Φ⟩ + Σ ⟨extra, y⟩ in x and in each u.

        With a `blur` of ±1, x and the active kinks are first moved by a few tolerances.
        """

        def lagrangian(x: Leaves, bumps: Leaves) -> tuple[Array, Leaves]:
            at = self.evaluate(x, slopes, bumps)
            ys = [jnp.where(jnp.isneginf(y), 0, y) for y in at.ys]
            total = at.smooth + dot(multipliers, ys)
            if extra is not None:
                total += dot(extra, [k.y.astype(total.dtype) for k in at.kinks])
            return total, [k.by_member(k.size > 0).any(-1) for k in at.kinks]

        x, bumps = self.x, self.zeros()
        if not isinstance(blur, int):
            x, bumps = self._blurred(blur)
        (gradient, weights), moving = jax.grad(lagrangian, (0, 1), has_aux=True)(x, bumps)
        return Pulled(gradient, weights, moving)

    def _blurred(self, blur: Array | float) -> tuple[Leaves, Leaves]:
        dtype, size = self.layout.dtype, largest(self.x)
        step, unit = blur * _BLUR * rounding(dtype), jnp.where(size > 0, size, 1)
        pairs = zip(self.x, probe(self.x), strict=True)
        x = [a + step * jnp.where(a == 0, unit, a) * b for a, b in pairs]
        tols = [jnp.where(k.active(), k.by_member(k.tol).max(-1), 0) for k in self.kinks]
        return x, [jnp.abs(blur) * _BLUR * tol.astype(dtype) for tol in tols]

    def resolved(self, sharp: Pulled, blurred: Pulled) -> tuple[Leaves, Leaves]:
        """The weights, with zero for an active kink that does not count, and their uncertainty.

        `blurred` holds the results for a blur of 1 and of −1. A kink does not count if its weight
        is zero to rounding, or if it stays at zero near x, as a dead unit does.
        """
        weights, errors = [], []
        for i, kink in enumerate(self.kinks):
            weight = sharp.weights[i]
            changes = jnp.abs(blurred.weights[i] - weight[None])
            errors.append(jnp.max(jnp.where(changes < jnp.inf, changes, 0), 0) / 2)
            idle = (jnp.abs(weight) <= errors[i]) | ~(sharp.moving[i] | blurred.moving[i].any(0))
            weights.append(jnp.where(kink.active() & idle, 0, weight))
        return weights, errors
