"""The shortest subgradient where kinks are nested.

A nested kink's multiplier lies in w·∂h, and its weight w depends on the multipliers further out.
With the weights held, ∂f is that of a flat function. Its shortest point gives new weights, and half
of the way to it always stays within the true ∂f. So each turn shortens the subgradient.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vujax._chain_rule.local import Local
from vujax._function.local_model import farthest
from vujax._jax.control import while_loop
from vujax._jax.programs import hoisted
from vujax._jax.pytree import Leaves, select
from vujax._linalg.arrays import divide, epsilon, norm

# Half steps gain a bit each, and full ones end within a few turns.
_MAX_TURNS = 100


class _Choice(NamedTuple):
    multipliers: Leaves  # of the terms
    slopes: Leaves
    weights: Leaves
    subgradient: Leaves


def _settle(at: Local, shortest: Callable[[Local], Leaves]) -> tuple[Leaves, Leaves, Array]:
    nest, declared, counted = at.nest, at.stack.declared, at.flat.weights or []
    models, eps = [kink.model() for kink in nest.kinks], epsilon(at.layout.dtype)

    def choice(multipliers: Leaves, slopes: Leaves) -> _Choice:
        slopes = [
            m.project(s.astype(m.subgradient.dtype)) for m, s in zip(models, slopes, strict=True)
        ]
        gradient, weights, _ = nest.pull(multipliers, slopes)
        weights = [
            jnp.where((c > 0) & (w > 0), w, 0) for c, w in zip(counted, weights, strict=True)
        ]
        return _Choice(multipliers, slopes, weights, gradient)

    def turn(state: tuple[_Choice, Array, Array]) -> tuple[_Choice, Array, Array]:
        old, flat = state[0], at.reweighted(state[0].slopes, state[0].weights)
        found = shortest(flat)
        each = zip(nest.kinks, found[declared:], old.weights, old.slopes, strict=True)
        extra = [total - kink.spread(w) * slope for kink, total, w, slope in each]
        aim, weights, _ = nest.pull(found[:declared], old.slopes, extra=extra)
        moves = flat.push([-a for a in aim])[declared:]

        def towards(share: Array) -> _Choice:
            multipliers, between = jax.tree.map(
                lambda a, b: a + share * (b - a),
                (old.multipliers, old.weights),
                (found[:declared], weights),
            )
            slopes = []
            for i, kink in enumerate(nest.kinks):
                slope = old.slopes[i] + share * divide(extra[i], kink.spread(between[i]))
                # A kink without weight takes the slope by which it could gain some.
                has_weight = kink.spread(between[i] > eps**0.8 * counted[i])
                slopes.append(jnp.where(has_weight, slope, farthest(models[i], moves[i])))
            return choice(multipliers, slopes)

        both = jax.lax.map(towards, jnp.array([1, 0.5], at.layout.dtype))
        full, half = (jax.tree.map(lambda a, k=k: a[k], both) for k in (0, 1))
        new = select(norm(full.subgradient) <= norm(half.subgradient) + noise, full, half)
        moved = norm(jax.tree.map(jnp.subtract, (aim, aim), (old.subgradient, new.subgradient)))
        turned = norm(jax.tree.map(jnp.subtract, new.slopes, old.slopes))
        # Slopes without weight may turn for ever, so they get one turn to show what they gain.
        quiet = jnp.where(moved <= noise, state[1] + 1 + (turned <= eps**0.5), 0)
        return new, quiet.astype(jnp.int32), state[2] + 1

    centres = [at.models[i].subgradient for i in range(declared)]
    first = choice(centres, [model.subgradient for model in models])
    anyhow = {
        i: farthest(m, m.subgradient + 1) for i, m in at.models.items() if i not in at.constraints
    }
    noise = eps**0.7 * norm([first.subgradient, at.pull({}, smooth=True), at.pull(anyhow)])
    start = first, jnp.where(at.irregular, 3, 0).astype(jnp.int32), jnp.int32(0)
    last, quiet, _ = while_loop(lambda s: (s[1] < 2) & (s[2] < _MAX_TURNS), turn, start)
    return last.slopes, last.weights, quiet >= 2


def settled(at: Local, shortest: Callable[[Local], Leaves]) -> tuple[Local, Array]:
    """The flat function that shares f's shortest subgradient, and whether it was found.

    `shortest` gives the multipliers of a flat function's shortest subgradient, block by block.
    """
    if at.regularity is None:
        return at, jnp.bool(True)
    pure, values = hoisted(lambda: _settle(at, shortest))
    slopes, weights, found = pure(jax.lax.stop_gradient(values))
    return at.reweighted(slopes, weights), found
