"""The two cones of the interior-point method, with Newton's step in each.

A column of pieces v has the value max wᵀv over weights w in a cone with eᵀw = 1, and the slacks
t e − v lie in the same cone. For a maximum that is the orthant, and e is all ones. For a norm it is
the second-order cone, and e picks the first row. The central path has w ∘ slacks = μ e.
"""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from vujax._linalg.arrays import FEW, add, count, largest


class Pair(NamedTuple):
    """A point inside a cone, or a step from it. Each array has a row for each piece."""

    weights: Array
    slacks: Array
    miss: Array  # the slacks minus what they should be


def _total(rows: Array) -> Array:
    """The sum of each column, as one row. On a CPU, a short sum is faster written out."""
    return (add(*rows) if len(rows) <= FEW else rows.sum(0))[None]


def _centred(values: Array, weights: Array) -> Array:
    """`values` minus each column's weighted mean. The heaviest must not round the rest away."""
    if len(values) <= FEW:
        apart = (w[None] * (values - v[None]) for v, w in zip(values, weights, strict=True))
        return add(*apart) / _total(weights)
    heaviest = weights == weights.max(0, keepdims=True)
    values -= jnp.max(jnp.where(heaviest, values, -jnp.inf), 0, keepdims=True)
    return values - _total(weights * values) / _total(weights)


class Maxima:
    """The orthant at one point. A piece yields by `give` times the change in its weight."""

    def __init__(self, at: Pair, give: Array) -> None:
        self.at, self.give, self.present = at, give, at.weights > 0
        self.stiffness = at.weights / (at.slacks + give * at.weights)
        self.degree = count(self.present)

    @staticmethod
    def start(values: Array, inside: Array, moves: Array, blur: Array) -> Pair:
        """`inside` are the values where the constraints hold. A step changes them by `moves`."""
        present = values > -(jnp.finfo(values.dtype).max ** 0.5)
        # A bound's steep penalty gets a slack to match, or it would start with all its force.
        room = jnp.maximum(moves - moves.min(0, keepdims=True), blur)
        slacks = jnp.where(present, inside.max(0, keepdims=True) - inside + room, 1)
        weights = jnp.where(present, 1 / slacks, 0)
        miss = jnp.where(present, (room - blur) + (values - inside), 0)
        return Pair(weights / _total(weights), slacks, miss)

    @staticmethod
    def mended(at: Pair, values: Array, noise: Array) -> Pair:
        """Count as missed what rounding has cost the slacks while they were large."""
        drift = _centred(jnp.where(at.weights > 0, at.slacks + values - at.miss, 0), at.weights)
        return at._replace(miss=at.miss + jnp.where(jnp.abs(drift) > noise, drift, 0))

    def slope(self, rise: Array) -> Array:
        """The change in the weights when the pieces rise."""
        return self.stiffness * _centred(rise, self.stiffness)

    def lift(self, target: Array, predictor: Pair) -> Array:
        """The change in the slacks that reaches the path at `target`, if the weights stay."""
        products = target - predictor.weights * predictor.slacks
        return jnp.where(self.present, products / self.at.weights - self.at.slacks, 0)

    def step(self, lift: Array, rise: Array) -> Pair:
        weights = self.slope(lift + rise + self.at.miss)
        slacks = jnp.where(self.present, lift - self.at.slacks * (weights / self.at.weights), 0)
        return Pair(weights, slacks, self.give * weights - self.at.miss)

    def overshoot(self, step: Pair) -> Array:
        """How many times the step is longer than the way to the cone's boundary."""
        falls = jnp.minimum(step.weights / self.at.weights, step.slacks / self.at.slacks)
        return -jnp.min(jnp.where(self.present, falls, 0), initial=0)

    def unsettled(self) -> Array:
        """What the misses may cost."""
        return jnp.abs(_total(self.at.weights * self.at.miss)).sum()


def _length(a: Array) -> Array:
    return jnp.sqrt(_total(a[1:] ** 2))


def _size(a: Array) -> Array:
    """The Lorentz norm, which is zero on the cone's boundary."""
    return jnp.sqrt(a[:1] - _length(a)) * jnp.sqrt(a[:1] + _length(a))


def _mirror(a: Array) -> Array:
    return jnp.concatenate([a[:1], -a[1:]])


def _boost(unit: Array, a: Array) -> Array:
    """Apply the hyperbolic rotation that takes e to `unit`. Its mirror gives the inverse."""
    head = _total(unit * a)
    return jnp.concatenate([head, a[1:] + unit[1:] * ((head + a[:1]) / (1 + unit[:1]))])


class Norms:
    """The second-order cone at one point, in the scaling of Nesterov and Todd."""

    def __init__(self, at: Pair, give: Array) -> None:
        self.at, self.degree = at, jnp.int32(at.weights.shape[1])
        self.sizes = _size(at.weights), _size(at.slacks)
        self.units = weights, slacks = at.weights / self.sizes[0], at.slacks / self.sizes[1]
        self.middle = (slacks + _mirror(weights)) / jnp.sqrt(2 + 2 * _total(weights * slacks))
        self.stiffness = self.sizes[0] / self.sizes[1]

    @staticmethod
    def start(values: Array, inside: Array, moves: Array, blur: Array) -> Pair:
        top = blur / 2 + jnp.hypot(blur / 2, _length(values))
        slacks = jnp.concatenate([top, -values[1:]])
        return Pair(_mirror(slacks) / top, slacks, jnp.zeros_like(values))

    @staticmethod
    def mended(at: Pair, values: Array, noise: Array) -> Pair:
        return at

    def _along(self, rise: Array) -> Array:
        return 2 * _total(self.middle[1:] * rise[1:]) / (1 + 2 * _length(self.middle) ** 2)

    def slope(self, rise: Array) -> Array:
        tail = self.stiffness * (rise[1:] - self.middle[1:] * self._along(rise))
        return jnp.pad(tail, ((1, 0), (0, 0)))

    def lift(self, target: Array, predictor: Pair) -> Array:
        scaled = _boost(self.middle, self.at.weights)
        a = _boost(self.middle, predictor.weights)
        b = _boost(_mirror(self.middle), predictor.slacks)
        # The Jordan product of a and b, divided by `scaled`.
        head, tail = _total(a * b), a[:1] * b[1:] + b[:1] * a[1:]
        head = (scaled[:1] * head - _total(scaled[1:] * tail)) / self.sizes[0] ** 2
        second_order = jnp.concatenate([head, (tail - head * scaled[1:]) / scaled[:1]])
        inverse = _mirror(self.units[0]) / self.sizes[0]
        return target * inverse - self.at.slacks - _boost(self.middle, second_order)

    def step(self, lift: Array, rise: Array) -> Pair:
        top = lift[:1] - self.middle[:1] * self._along(lift + rise)
        return Pair(self.slope(lift + rise), jnp.concatenate([top, -rise[1:]]), self.at.miss)

    def overshoot(self, step: Pair) -> Array:
        parts = zip(self.units, self.sizes, step[:2], strict=True)
        seen = [_boost(_mirror(unit), change) / size for unit, size, change in parts]
        return largest([jnp.maximum(_length(a) - a[:1], 0) for a in seen])

    def unsettled(self) -> Array:
        return jnp.zeros((), self.at.miss.dtype)


Cone: TypeAlias = Maxima | Norms
