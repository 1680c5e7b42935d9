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
from vujax._jax.varying import vary_like
from vujax._linalg.arrays import add, all_finite, dot, epsilon, largest
from vujax._subproblem.cones import Cone, Pair
from vujax._subproblem.conic_form import Conic
from vujax._subproblem.newton import Subproblem

_MAX_TURNS = 60  # three times what is usual
_TO_BOUNDARY = 0.99  # the share of the way to the boundary that a step takes
_FAST = 1 / 16  # the share of the gap that a fast turn leaves
_ENOUGH = 1e-10  # as a share of the step's terms, this gap is a tenth of what a certificate allows
_WELL_BELOW = 1 / 256  # the bound on rounding adds up thousands of errors, which mostly cancel


class Guesses(NamedTuple):
    length: Array  # of the step
    force: Array  # on one variable
    greatest_force: Array


class Path(NamedTuple):
    d: Array
    multipliers: Array
    pairs: list[Pair]
    imbalance: Array  # the share of the first residuals that is left
    gap: Array
    arrived: Array
    finished: Array
    turns: Array


def _gap(pairs: list[Pair]) -> Array:
    return add(*(dot(pair.weights, pair.slacks) for pair in pairs))


def follow_path(
    problem: Subproblem, conic: Conic, damping: Array, guesses: Guesses, wanted: Array
) -> Path:
    operators, dtype, eps = problem.operators, damping.dtype, epsilon(damping.dtype)
    values, spread = jax.linearize(conic.pieces, problem.y)
    sizes = [jnp.abs(a) for a in spread(problem.row_norms)]
    # An equation would be infinitely stiff, and round all else out of Newton's matrix. So it gives
    # way as its multiplier changes, which the next turn mends: the proximal method of multipliers.
    stiffest = jnp.maximum(guesses.greatest_force * eps**-0.5, conic.holds * problem.row_norms)
    gives = [
        a**2 for a in spread(jnp.where(conic.holds > 0, problem.row_norms / jnp.sqrt(stiffest), 0))
    ]

    def cones_at(pairs: list[Pair]) -> list[Cone]:
        return [
            kind(pair, give) for kind, pair, give in zip(conic.cones, pairs, gives, strict=True)
        ]

    def gather(weights: Leaves) -> Array:
        return jax.linear_transpose(spread, problem.y)(vary_like(weights, problem.y))[0]

    def turn(path: Path) -> Path:
        cones = cones_at(path.pairs)

        def response(rises: Leaves) -> Array:
            return gather([cone.slope(rise) for cone, rise in zip(cones, rises, strict=True)])

        solve = operators.factorize(lambda change: response(spread(change)), damping)
        smooth = problem.gradient + operators.curve(path.d) + damping * path.d

        def newton(lifts: Leaves, share: float) -> tuple[Array, list[Pair], Array]:
            """The step, and its length: whole, or this share of the way to the boundary."""
            base = response([a + pair.miss for a, pair in zip(lifts, path.pairs, strict=True)])
            d = solve(-smooth - operators.pull(path.multipliers + base), eps).solution
            rises = spread(operators.push(d))
            steps = [cone.step(*a) for cone, *a in zip(cones, lifts, rises, strict=True)]
            overshoot = largest([cone.overshoot(a) for cone, a in zip(cones, steps, strict=True)])
            return d, steps, jnp.minimum(1, share / overshoot)

        def moved(steps: list[Pair], length: Array) -> list[Pair]:
            return jax.tree.map(lambda a, b: a + length * b, path.pairs, steps)

        _, predictor, reach = newton([-pair.slacks for pair in path.pairs], 1.0)
        mean = path.gap / add(*(cone.degree for cone in cones)).astype(dtype)
        target = jnp.minimum(_gap(moved(predictor, reach)) / path.gap, 1) ** 3 * mean
        lifts = [cone.lift(target, step) for cone, step in zip(cones, predictor, strict=True)]
        change, steps, taken = newton(lifts, _TO_BOUNDARY)
        d = path.d + taken * change
        multipliers = path.multipliers + taken * gather([step.weights for step in steps])
        image, pairs = operators.push(d), []
        for kind, pair, value, rise, size in zip(
            conic.cones, moved(steps, taken), values, spread(image), sizes, strict=True
        ):
            pairs.append(
                kind.mended(pair, value + rise, 4 * eps * (jnp.abs(value) + largest(d) * size))
            )

        pulls, gap, imbalance = jnp.abs(multipliers), _gap(pairs), (1 - taken) * path.imbalance
        stake = pulls @ jnp.abs(image) + jnp.abs(problem.gradient @ d)
        rounding = pulls @ (problem.y_noise + eps * jnp.abs(problem.y))
        left = add(gap, *(cone.unsettled() for cone in cones_at(pairs)))
        arrived = (left <= max(eps, _ENOUGH) * stake + rounding) & (imbalance <= eps**0.5)
        # While the turns gain digits fast, a few more reach the kinks to rounding.
        share = jnp.where(gap < _FAST * path.gap, eps, max(eps, _ENOUGH))
        sharp = left <= share * stake + _WELL_BELOW * rounding
        finished = (arrived & sharp) | (gap <= eps * left) | (path.turns + 1 >= _MAX_TURNS)
        new = Path(d, multipliers, pairs, imbalance, gap, arrived, finished, path.turns + 1)
        sound = all_finite((left, stake, rounding)) & (taken > eps**0.5)
        return select(sound, new, path._replace(finished=jnp.bool(True)))

    # At first, a kink is smoothed over the distance that a step may move it.
    moves = [guesses.length * size for size in sizes]
    parts = zip(conic.cones, values, conic.pieces(conic.inside), moves, strict=True)
    blur = guesses.length * guesses.force
    pairs = [kind.start(value, inside, move, blur) for kind, value, inside, move in parts]
    first = Path(
        d=jnp.zeros_like(problem.gradient),
        multipliers=gather([pair.weights for pair in pairs]),
        pairs=pairs,
        imbalance=jnp.ones_like(damping),
        gap=_gap(pairs),
        arrived=jnp.bool(False),
        finished=~wanted,
        turns=jnp.int32(0),
    )
    return while_loop(lambda path: ~path.finished, turn, first)
