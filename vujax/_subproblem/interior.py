"""Mehrotra's interior-point method for the model problem, when H is polyhedral.

An active-set method changes a few of many coupled kinks at each turn. This one smooths all of them
and sharpens them together, in a number of turns that hardly grows with theirs. It only finds the
start for the augmented Lagrangian, so it may cost time but cannot make an answer wrong.

Each piece has a weight and a slack below its column's maximum. The weights of a column sum to 1,
and the products of weights and slacks are driven to zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vujax._jax.control import while_loop
from vujax._jax.pytree import Leaves, select
from vujax._jax.varying import vary_like
from vujax._linalg.arrays import add, all_finite, count, dot, epsilon, largest
from vujax._subproblem.newton import Iterate, Subproblem

_MAX_TURNS = 60  # three times what is usual
_TO_BOUNDARY = 0.995  # the share of the way to the boundary that a step takes


class _Inside(NamedTuple):
    d: Array
    weights: Leaves
    slacks: Leaves


class _Path(NamedTuple):
    at: _Inside
    imbalance: Array  # the share of the first dual residual that is left
    finished: Array
    turns: Array


def _centred(values: Array, weights: Array) -> Array:
    """`values` minus each column's weighted mean. The heaviest must not round the rest away."""
    heaviest = weights == weights.max(0, keepdims=True)
    values -= jnp.max(jnp.where(heaviest, values, -jnp.inf), 0, keepdims=True)
    return values - jnp.sum(weights * values, 0, keepdims=True) / weights.sum(0, keepdims=True)


def _moved(at: _Inside, step: _Inside, share: float) -> tuple[_Inside, Array]:
    """Go the whole step, or this share of the way to the boundary."""
    falls = jax.tree.map(lambda a, b: jnp.where(b < 0, b / a, 0), at[1:], step[1:])
    length = jnp.minimum(1, share / largest(falls))
    return jax.tree.map(lambda a, b: a + length * b, at, step), length


def follow_path(
    problem: Subproblem,
    pieces: Callable[[Array], Leaves],
    start: Iterate,
    length: Array,
    wanted: Array,
) -> Iterate:
    """Return `start` with the path's end as its point. `length` is a guess of the step's."""
    operators, eps = problem.operators, epsilon(length.dtype)
    values, spread = jax.linearize(pieces, problem.y)
    present = [value > -(jnp.finfo(value.dtype).max ** 0.5) for value in values]
    number = add(*map(count, present)).astype(length.dtype)

    def gather(weights: Leaves) -> Array:
        return jax.linear_transpose(spread, problem.y)(vary_like(weights, problem.y))[0]

    def turn(path: _Path) -> _Path:
        at = path.at
        stiffness = [w / s for w, s in zip(at.weights, at.slacks, strict=True)]

        def slope(change: Array) -> Array:
            pairs = zip(spread(change), stiffness, strict=True)
            return gather([k * _centred(rise, k) for rise, k in pairs])

        solve = operators.factorize(slope, start.damping)
        smooth = problem.gradient + operators.curve(at.d) + start.damping * at.d

        def newton(products: Leaves) -> _Inside:
            """The step after which weights times slacks are `products`, to first order."""
            aims = [
                jnp.where(p, t / w, 0)
                for p, t, w in zip(present, products, at.weights, strict=True)
            ]
            lifts = [aim - s for aim, s in zip(aims, at.slacks, strict=True)]
            base = [
                w + k * _centred(a, k) for w, k, a in zip(at.weights, stiffness, lifts, strict=True)
            ]
            d = solve(-smooth - operators.pull(gather(base)), eps**0.5).solution
            rises = zip(spread(operators.push(d)), lifts, stiffness, strict=True)
            changes = [_centred(rise + lift, k) for rise, lift, k in rises]
            slacks = [
                jnp.where(p, a - c, 0) for p, a, c in zip(present, lifts, changes, strict=True)
            ]
            return _Inside(d, jax.tree.map(jnp.multiply, stiffness, changes), slacks)

        gap = dot(at.weights, at.slacks)
        predictor = newton(jax.tree.map(jnp.zeros_like, at.weights))
        target = (dot(*_moved(at, predictor, 1.0)[0][1:]) / gap) ** 3 * gap / number
        corrector = newton(jax.tree.map(lambda a, b: target - a * b, *predictor[1:]))
        new, taken = _moved(at, corrector, _TO_BOUNDARY)

        imbalance, sound = (1 - taken) * path.imbalance, all_finite(new) & (taken > eps**0.5)
        multipliers, moved = gather(new.weights), operators.push(new.d)
        stake = jnp.abs(multipliers) @ jnp.abs(moved) + jnp.abs(problem.gradient @ new.d)
        rounding = jnp.abs(multipliers) @ (problem.y_noise + eps * jnp.abs(problem.y))
        sharp = dot(new.weights, new.slacks) <= eps ** (2 / 3) * stake + rounding
        finished = ~sound | (sharp & (imbalance <= eps**0.5)) | (path.turns + 1 >= _MAX_TURNS)
        return _Path(select(sound, new, at), imbalance, finished, path.turns + 1)

    # At first, a kink is smoothed over the distance that a step may move its pieces.
    blur = length * add(*(jnp.sum(jnp.abs(a)) for a in spread(problem.row_norms))) / number
    slacks = [
        jnp.where(p, v.max(0, keepdims=True) - v + blur, 1)
        for p, v in zip(present, values, strict=True)
    ]
    weights = [jnp.where(p, 1 / s, 0) for p, s in zip(present, slacks, strict=True)]
    first = _Inside(jnp.zeros_like(start.d), [w / w.sum(0, keepdims=True) for w in weights], slacks)
    path = _Path(first, jnp.ones_like(length), ~wanted, jnp.int32(0))
    path = while_loop(lambda path: ~path.finished, turn, path)
    found = start._replace(d=path.at.d, multipliers=gather(path.at.weights))
    return select(wanted & (path.imbalance < 1), found, start)
