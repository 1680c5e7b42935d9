"""The update of the penalties.

A penalty is exact once it exceeds the multiplier (Nocedal and Wright, section 17.2).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vujax._solver.problem import Problem
from vujax._solver.state import Memory
from vujax._subproblem.blocks import Blocks

# A penalty that is too weak grows by this factor.
GROWTH = 10.0
# One that holds stays this far above its multiplier, which is still moving.
MARGIN = 3.0
# A multiplier this near its penalty has reached it.
REACHED = 0.99
# A favoured constraint outweighs the others by more than the units of their rows can be off.
_FAVOUR = 1e4


class Penalties(NamedTuple):
    """The penalties' range, and their update."""

    blocks: Blocks
    least: Array
    ample: Array  # what a constraint starts with
    most: Array
    banded: bool  # whether a constraint that yields hands its force on to a few neighbours

    @classmethod
    def of(
        cls, problem: Problem, row_norms: Array, force: Array, greatest_force: Array, banded: bool
    ) -> "Penalties":
        """For an objective that pulls with `force` now, and has pulled with `greatest_force`."""
        ample = GROWTH * greatest_force / row_norms
        most = ample * problem.precision.greatest_penalty
        most = jnp.where(problem.blocks.is_on_x, _FAVOUR * most, most)  # they hold against all
        return cls(problem.blocks, MARGIN * force / row_norms, ample, most, banded)

    def carried(self, memory: Memory) -> Array:
        """Those with which a step starts."""
        ample = jnp.where(memory.favoured, _FAVOUR * self.ample, self.ample)
        # A constraint that bears no force may have been all but level when it got its penalty.
        kept = jnp.fmin(memory.penalties, jnp.where(memory.multipliers == 0, self.most, jnp.inf))
        return jnp.where(memory.penalties > 0, jnp.maximum(kept, self.least), ample)

    def _pulls(self, multipliers: Array) -> Array:
        pulls = self.blocks.map(self.blocks.magnitude, multipliers)
        return jnp.where(self.blocks.is_constraint, pulls, 0)

    def _weak(self, penalties: Array, multipliers: Array) -> Array:
        return self._pulls(multipliers) > REACHED * penalties

    def _growing(self, penalties: Array, multipliers: Array) -> Array:
        return self._weak(penalties, multipliers) & (penalties < self.most)

    def are_inexact(self, penalties: Array, multipliers: Array) -> Array:
        """Whether one is too weak to hold its constraint."""
        return jnp.any(self._weak(penalties, multipliers))

    def can_be_raised(self, penalties: Array, multipliers: Array) -> Array:
        """Whether one such is still below its limit."""
        return jnp.any(self._growing(penalties, multipliers))

    def raised(self, penalties: Array, multipliers: Array) -> Array:
        growing = self._growing(penalties, multipliers)
        if self.banded:  # or else the links would yield one after the other
            ahead = jnp.minimum(GROWTH * self._pulls(multipliers), self.most)
            penalties = jnp.where(
                growing.any() & ~growing, jnp.maximum(penalties, ahead), penalties
            )
        return jnp.where(growing, GROWTH * penalties, penalties)

    def covering(self, penalties: Array, multipliers: Array) -> Array:
        """Raised above the multipliers if one has passed them, as it may on an interior path."""
        pulls = self._pulls(multipliers)
        needed = jnp.clip(MARGIN * pulls, penalties, jnp.maximum(penalties, self.most))
        return jnp.where(jnp.any(REACHED * pulls > penalties), needed, penalties)

    def next(self, penalties: Array, multipliers: Array) -> Array:
        """A penalty far above its multiplier shortens the steps along a curved constraint."""
        if not self.blocks.constrained:
            return penalties
        weak = self.are_inexact(penalties, multipliers)
        halfway = jnp.sqrt(penalties) * jnp.sqrt(self.least)
        eased = jnp.maximum(MARGIN * self._pulls(multipliers), halfway)
        return jnp.where(weak, self.raised(penalties, multipliers), eased)
