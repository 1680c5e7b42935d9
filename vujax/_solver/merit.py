"""The merit function: f with a penalty times the distance in place of each constraint."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vujax._linalg.arrays import divide
from vujax._subproblem.blocks import Blocks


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
