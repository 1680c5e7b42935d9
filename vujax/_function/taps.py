"""How a tool reaches the kinks that lie inside a function.

A nested kink is a value u = h(y) that f goes on to use. Its tap says which subgradient of h the
derivative of u takes, and adds a bump to u. The derivative of f in that bump is the kink's weight.
"""

import itertools

from jax import Array

from vujax._jax.pytree import Module, static


class Tap(Module):
    """
    Attributes:
        tol: How near the kink y counts as on it. By default, to rounding.
        slopes: The subgradient, shaped like y. By default the kink chooses one.
        bump: Shaped like u.
        one_sided: Whether `jax.jvp` gives the directional derivative, which is not linear.
        passive: Whether the kink is only listed, and u is as written.
    """

    tol: Array | float | None = None
    slopes: Array | None = None
    bump: Array | None = None
    one_sided: bool = static(default=False)
    passive: bool = static(default=False)


class Taps:
    """Hands out one tap for all kinks, or one for each in the order in which they are evaluated.

    With `for_slopes` the tool needs no finite curvature, so a power above 1 does not stay in Φ.
    """

    def __init__(self, taps: Tap | list[Tap], for_slopes: bool = False) -> None:
        self.for_slopes = for_slopes
        self._left = taps if isinstance(taps, Tap) else iter(taps)

    def take(self, number: int) -> Tap | list[Tap]:
        left = self._left
        return left if isinstance(left, Tap) else list(itertools.islice(left, number))

    def one(self) -> Tap:
        return self._left if isinstance(self._left, Tap) else next(self._left)
