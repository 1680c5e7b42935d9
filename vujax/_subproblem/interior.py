"""Mehrotra's interior-point method for the model problem, when H is made of maxima and norms.

An active-set method changes a few of many coupled kinks at each turn. This one smooths all of them
and sharpens them together, in a number of turns that hardly grows with theirs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vujax._jax.control import while_loop
from vujax._jax.pytree import Leaves, select
from vujax._jax.varying import linearized, vary_like
from vujax._linalg.arrays import add, all_finite, dot, epsilon, join, largest
from vujax._subproblem.cones import Cone, Pair
from vujax._subproblem.conic_form import Conic
from vujax._subproblem.newton import DAMPING_GROWTH, Subproblem
from vujax._subproblem.precision import FEW_UNITS, Precision

_MAX_TURNS = 60  # three times what is usual
_TO_BOUNDARY = 0.99  # the share of the way to the boundary that a step takes
# A start that is this much too smooth costs a turn. One that is too sharp costs dozens.
_AMPLE = 1 / (1 - _TO_BOUNDARY)
_CG_TOL = 1e-4  # twice the digits that a turn can gain
_FAST = 1 / 16  # the share of the gap that a fast turn leaves
_ENOUGH = 1e-10  # as a share of the step's terms, this gap is a tenth of what a certificate allows
_WELL_BELOW = 1 / 256  # the bound on rounding adds up thousands of errors, which mostly cancel


class Guesses(NamedTuple):
    length: Array  # of the step
    undamped: Array  # whether it may run on until kinks stop it
    force: Array  # on one variable
    greatest_force: Array


class Path(NamedTuple):
    d: Array
    multipliers: Array
    pairs: list[Pair]
    residual: Array  # the gradient of the Lagrangian
    imbalance: Array  # the share of the first residuals that is left
    gap: Array
    arrived: Array  # whether d is as good as the solver needs it
    finished: Array
    turns: Array
    damping: Array


class Step(NamedTuple):
    d: Array
    pairs: list[Pair]
    length: Array
    definite: Array


def _gap(pairs: list[Pair]) -> Array:
    return add(*(dot(pair.weights, pair.slacks) for pair in pairs))


def _moved(pairs: list[Pair], steps: list[Pair], length: Array) -> list[Pair]:
    return jax.tree.map(lambda a, b: a + length * b, pairs, steps)


class Interior:
    """The path of one problem. Where B curves downward along it, the damping grows."""

    def __init__(self, problem: Subproblem, conic: Conic, damping: Array, guesses: Guesses) -> None:
        self.problem, self.conic, self.damping, self.guesses = problem, conic, damping, guesses
        self.values, self.spread = linearized(conic.pieces, problem.y)
        self.sizes = [jnp.abs(a) for a in self.spread(problem.row_norms)]
        self.precision = Precision(epsilon(damping.dtype))
        # An equation would be infinitely stiff, and round all else out of Newton's matrix. So it
        # gives way as its multiplier changes, which the next turn mends: a proximal method.
        # So does a bound, since a variable that two of them fix would leave the path no interior.
        stiffest = jnp.maximum(
            guesses.greatest_force / self.precision.half, conic.holds * problem.row_norms
        )
        softness = jnp.where(conic.holds > 0, problem.row_norms / jnp.sqrt(stiffest), 0)
        self.gives = [a**2 for a in self.spread(softness)]

    def follow(self, wanted: Array) -> Path:
        """At first, a kink is smoothed over the distance that a step may move it."""
        conic, guesses, insides = self.conic, self.guesses, self.conic.pieces(self.conic.inside)
        length = jnp.where(guesses.undamped, self._way_to_kinks(insides), guesses.length)
        parts = zip(conic.cones, self.values, insides, self.sizes, strict=True)
        blur = _AMPLE * length * guesses.force
        pairs = [
            cone.start(value, inside, length * size, blur) for cone, value, inside, size in parts
        ]
        d, multipliers = (
            jnp.zeros_like(self.problem.gradient),
            self._gather([a.weights for a in pairs]),
        )
        first = Path(
            d=d,
            multipliers=multipliers,
            pairs=pairs,
            residual=self._residual(d, multipliers, self.damping),
            imbalance=jnp.ones_like(length),
            gap=_gap(pairs),
            arrived=jnp.bool(False),
            finished=~wanted,
            turns=jnp.int32(0),
            damping=self.damping,
        )
        return while_loop(
            lambda path: ~path.finished & (path.turns < _MAX_TURNS), self._turn, first
        )

    def _way_to_kinks(self, values: Leaves) -> Array:
        """The geometric mean of the distances to the kinks, if that is more than the guess."""
        pairs, least = zip(values, self.sizes, strict=True), self.guesses.length
        ways = join([(a.max(0, keepdims=True) - a) / size for a, size in pairs])
        # A bound so far off that half the digits would be lost stands for infinity.
        counts = (ways > 0) & (ways < least / self.precision.half)
        return jnp.fmax(jnp.exp(jnp.mean(jnp.log(ways), where=counts)), least)

    def _gather(self, weights: Leaves) -> Array:
        y = self.problem.y
        return jax.linear_transpose(self.spread, y)(vary_like(weights, y))[0]

    def _cones(self, pairs: list[Pair]) -> list[Cone]:
        parts = zip(self.conic.cones, pairs, self.gives, strict=True)
        return [cone(pair, give) for cone, pair, give in parts]

    def _residual(self, d: Array, multipliers: Array, damping: Array) -> Array:
        operators = self.problem.operators
        return (
            self.problem.gradient + operators.curve(d) + damping * d + operators.pull(multipliers)
        )

    def _step(self, path: Path) -> Step:
        """Mehrotra's predictor, and then the corrected step."""
        operators, cones = self.problem.operators, self._cones(path.pairs)

        def response(rises: Leaves) -> Array:
            return self._gather([cone.slope(a) for cone, a in zip(cones, rises, strict=True)])

        solve = operators.factorize(lambda change: response(self.spread(change)), path.damping)

        def newton(cones: list[Cone], lifts: Leaves, share: float) -> Step:
            base = response([a + cone.at.miss for a, cone in zip(lifts, cones, strict=True)])
            d, definite, _ = solve(-path.residual - operators.pull(base), _CG_TOL)
            rises = self.spread(operators.push(d))
            steps = [cone.step(*a) for cone, *a in zip(cones, lifts, rises, strict=True)]
            overshoot = largest([cone.overshoot(a) for cone, a in zip(cones, steps, strict=True)])
            return Step(d, steps, jnp.minimum(1, share / overshoot), definite)

        _, predictor, reach, _ = newton(cones, [-pair.slacks for pair in path.pairs], 1.0)
        mean = path.gap / add(*(cone.degree for cone in cones)).astype(path.gap.dtype)
        target = jnp.minimum(_gap(_moved(path.pairs, predictor, reach)) / path.gap, 1) ** 3 * mean
        lifts = [cone.lift(target, step) for cone, step in zip(cones, predictor, strict=True)]
        return newton(self._cones(self._widened(path.pairs, target)), lifts, _TO_BOUNDARY)

    def _widened(self, pairs: list[Pair], target: Array) -> list[Pair]:
        """Bounds keep as much room as one force needs at `target`, until that vanishes.

        One that an equation also holds has no other room, and their multipliers would blow up.
        """
        rows = jnp.where((self.conic.holds > 0) & ~self.guesses.undamped, self.problem.row_norms, 0)
        rooms = (jnp.abs(a) * (target / self.guesses.force) for a in self.spread(rows))
        both = zip(pairs, rooms, strict=True)
        return [pair._replace(miss=pair.miss - jnp.clip(pair.miss, 0, room)) for pair, room in both]

    def _turn(self, path: Path) -> Path:
        step, concavity = self._step(path), self.problem.concavity
        damping = jnp.maximum(DAMPING_GROWTH * path.damping, self.precision.half * concavity)
        damped = path._replace(
            residual=path.residual + (damping - path.damping) * path.d,
            imbalance=jnp.ones_like(damping),
            turns=path.turns + 1,
            damping=damping,
        )
        curves_down = ~step.definite & (concavity > 0) & ~path.arrived
        return select(curves_down, damped, self._taken(path, step))

    def _taken(self, path: Path, step: Step) -> Path:
        problem, precision, (change, steps, length, _) = self.problem, self.precision, step
        eps = precision.eps
        d = path.d + length * change
        multipliers = path.multipliers + length * self._gather([step.weights for step in steps])
        image, residual = problem.operators.push(d), self._residual(d, multipliers, path.damping)
        values = add(self.values, self.spread(image))
        noises = [
            FEW_UNITS * eps * (abs(a) + largest(d) * b)
            for a, b in zip(self.values, self.sizes, strict=True)
        ]
        parts = zip(
            self.conic.cones, _moved(path.pairs, steps, length), values, noises, strict=True
        )
        pairs = [cone.mended(pair, value, noise) for cone, pair, value, noise in parts]

        pulls, gap, imbalance = jnp.abs(multipliers), _gap(pairs), (1 - length) * path.imbalance
        stake = pulls @ jnp.abs(image) + jnp.abs(problem.gradient @ d)
        rounding = pulls @ (problem.y_noise + eps * jnp.abs(problem.y))
        left = add(gap, *(cone.unsettled() for cone in self._cones(pairs)))
        arrived = (left <= max(eps, _ENOUGH) * stake + rounding) & (imbalance <= precision.half)
        # While the turns gain digits fast, a few more reach the kinks to rounding.
        share = jnp.where(gap < _FAST * path.gap, eps, max(eps, _ENOUGH))
        sharp = gap <= share * stake + _WELL_BELOW * rounding
        finished = (arrived & sharp) | (gap <= eps * left)
        new = path._replace(
            d=d,
            multipliers=multipliers,
            pairs=pairs,
            residual=residual,
            imbalance=imbalance,
            gap=gap,
            arrived=arrived,
            finished=finished,
            turns=path.turns + 1,
        )

        # But where the multipliers are not unique, such turns may magnify the rounding in them.
        balanced = jnp.maximum(
            largest(path.residual), precision.balanced_forces * largest(problem.row_norms * pulls)
        )
        sound = all_finite((left, stake, rounding)) & (length > precision.half)
        if eps < _ENOUGH:  # in float32 there are none
            sound &= ~path.arrived | (arrived & (largest(residual) <= 2 * balanced))
        return select(sound, new, path._replace(finished=jnp.bool(True)))
