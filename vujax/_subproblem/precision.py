"""The solver's multiples and powers of the machine epsilon, each with its reason.

Most reasons fix a range, not one exponent. Then they name its ends.
"""

from typing import NamedTuple

# In units in the last place, what a few operations may be off by; a short sum; and a long one.
FEW_UNITS, SUM_UNITS, UNITS = 4, 8, 16
# A measured rounding is only a sample, so it may hide a change this many times as large.
HIDDEN = 4


class Precision(NamedTuple):
    eps: float

    # Shares of the digits.

    @property
    def half(self) -> float:
        """Midway between rounding and 1, so it tells the two apart with an equal margin.

        It is also the change in x that a smooth minimum hides.
        """
        return self.eps**0.5

    @property
    def third(self) -> float:
        return self.eps ** (1 / 3)

    @property
    def quarter(self) -> float:
        """Midway between `half` and 1, and the change in x that the minimum of x⁴ hides."""
        return self.eps**0.25

    # Accuracies.

    @property
    def tolerance(self) -> float:
        """The usual one of x: finer than what f hides, and coarser than the rounding in a sum."""
        return self.eps**0.6

    @property
    def weak_multiplier(self) -> float:
        """One this near its boundary counts as on it. It must exceed their error, `half`."""
        return self.eps**0.45

    @property
    def secant_step(self) -> float:
        """Longer than the `half` that suits exact gradients, as an adaptive solver's are noisy."""
        return self.eps**0.4

    @property
    def refined_solve(self) -> float:
        """The residual asked of a derivative's solve: nearly rounding, but within reach."""
        return self.eps**0.9

    @property
    def kept_kink(self) -> float:
        """How far a derivative may leave a kink: above its own error, and far below 1."""
        return self.eps**0.35

    @property
    def balanced_forces(self) -> float:
        """What a path may leave of its greatest force: above rounding, and below `tolerance`."""
        return self.eps**0.7

    # Stiffnesses across the kinks, as multiples of the curvature along them.

    @property
    def springs(self) -> float:
        """The certificate's. It rounds a third of the digits off B, so it may still be squared."""
        return self.eps ** (-1 / 3)

    @property
    def stiffest(self) -> float:
        """A step's greatest. It leaves a third of the digits of B in Newton's matrix."""
        return self.eps ** (-2 / 3)

    @property
    def stiffest_start(self) -> float:
        """Between those two, since the rounding in the multipliers grows with it."""
        return self.eps**-0.4

    # Penalties, as multiples of the objective's force.

    @property
    def greatest_penalty(self) -> float:
        """The rounding in its force is then `beside_penalty` of the objective's."""
        return self.eps**-0.6

    @property
    def beside_penalty(self) -> float:
        return self.eps**0.4

    @property
    def hard_share(self) -> float:
        """Of `greatest_penalty`. A constraint with it outweighs by a quarter of the digits."""
        return self.eps**0.35
