"""The merit function: f with each constraint replaced by a penalty times the distance to its set.

A penalty is exact once it exceeds the multiplier (Nocedal and Wright, section 17.2).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vujax._linalg.arrays import divide
from vujax._subproblem.blocks import Blocks

# A penalty that is too weak grows by this factor.
GROWTH = 10.0
# One that holds stays this far above its multiplier, which is still moving.
MARGIN = 3.0
# A multiplier this near its penalty has reached it.
REACHED = 0.99


class Kinked(NamedTuple):
    """The terms with kinks, at one value of Φ."""

    finite: Array
    penalty: Array
    distances: Array

    @property
    def total(self) -> Array:
        return self.finite + self.penalty


def outside(blocks: Blocks, y: Array) -> Array:
    """y minus its projection on the constraints."""

    def beyond(i: int, y: Array) -> Array | float:
        return blocks.outers[i].envelope_gradient(y, 1.0) if blocks.outers[i].is_indicator else 0.0

    return blocks.map(beyond, y).astype(y.dtype)


def distances(blocks: Blocks, y: Array) -> Array:
    """Of each entry, or of its whole block, from its constraint's set."""
    return blocks.map(blocks.magnitude, outside(blocks, y))


def still_unmet(earlier: Array, left: Array, tolerances: Array) -> Array:
    """Those of the earlier violations that a tolerance, grown with x, has only swallowed.

    Each must have halved, and shrunk by as much again as the tolerance has outgrown it.
    """
    return jnp.where(2 * left * jnp.maximum(divide(tolerances, earlier), 1) <= earlier, 0, earlier)


def kinked(blocks: Blocks, y: Array, penalties: Array) -> Kinked:
    pairs, zero = zip(blocks.outers, blocks.split(y), strict=True), jnp.zeros((), y.dtype)
    finite = sum((h.value(part) for h, part in pairs if not h.is_indicator), zero)
    if not blocks.constrained:
        return Kinked(finite, zero, jnp.zeros_like(y))
    away = distances(blocks, y)

    def share(i: int, costs: Array) -> Array:
        return costs / math.prod(costs.shape[axis] for axis in blocks.coupled_axes(i))

    return Kinked(finite, jnp.sum(blocks.map(share, penalties * away)), away)


def dual(blocks: Blocks, penalties: Array, y: Array, steps: Array) -> tuple[Array, Array]:
    """`Blocks.dual` for the merit function: no constraint pulls harder than its penalty."""

    def capped(i: int, force: Array, penalty: Array) -> Array:
        if not blocks.outers[i].is_indicator:
            return force
        size = blocks.magnitude(i, force)
        unit = jnp.sign(force) if blocks.outers[i].is_entrywise else divide(force, size)
        return jnp.where(size > penalty, penalty * unit, force)

    return blocks.dual(y, steps, lambda forces: blocks.map(capped, forces, penalties))


class Penalties(NamedTuple):
    """The penalties' range, and their update."""

    blocks: Blocks
    least: Array
    most: Array
    banded: bool  # whether a constraint that yields hands its force on to a few neighbours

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
