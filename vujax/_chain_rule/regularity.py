"""Which nested kinks count at a point, and whether f is regular there.

A kink's weight depends on the multipliers of the active kinks further out. The kink counts unless
its weight is always zero, and f is regular if no weight is ever negative.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vujax._chain_rule.flattening import Nest
from vujax._function.local_model import LocalModel, farthest
from vujax._jax.control import batch_max, cond, while_loop
from vujax._jax.programs import hoisted
from vujax._jax.pytree import Leaves
from vujax._linalg.arrays import dot, every, join, largest, probe, rounding, split

# For each block of a term, its local model, or None if it is a constraint.
Terms = list[LocalModel | None]


class Regularity(NamedTuple):
    weights: Leaves  # positive for the active kinks that count, and otherwise zero
    subgradient: Leaves  # with every multiplier at its centre
    regular: Array
    decided: Array  # whether the kinks that count are known for sure
    has_hessian: Array  # whether those that do not count leave a branch for the second derivative


def steepest(nest: Nest, terms: Terms, d: Leaves, bumps: Leaves) -> tuple[Array, Leaves, Leaves]:
    """f's one-sided slope along d and the bumps, and the multipliers and slopes that give it."""

    def outputs(x: Leaves, bumps: Leaves) -> tuple[Array, Leaves, Leaves]:
        at = nest.evaluate(x, [kink.slopes for kink in nest.kinks], bumps, one_sided=True)
        return at.smooth, at.ys, [kink.y for kink in at.kinks]

    _, (slope, moves, inner) = jax.jvp(outputs, (nest.x, nest.zeros()), (d, bumps))
    pairs = zip(terms, moves, strict=True)
    multipliers = [0 * move if model is None else farthest(model, move) for model, move in pairs]
    slopes = [farthest(kink.model(), move) for kink, move in zip(nest.kinks, inner, strict=True)]
    return slope + dot(multipliers, moves), multipliers, slopes


def _centre_and_anywhere(models: list[LocalModel]) -> Leaves:
    """For each model its centre, and then three times one subgradient in general position."""
    centres, found = [model.subgradient for model in models], []
    for model, centre, direction in zip(models, centres, probe(centres), strict=True):
        reach = largest(farthest(model, direction))
        anywhere = (centre + model.project(centre + reach * direction)) / 2
        found.append(jnp.stack([centre, anywhere, anywhere, anywhere]))
    return found


def _is_never_negative(nest: Nest, terms: Terms, doubtful: Leaves, errors: Leaves) -> Array:
    """Lowering a kink's value must not raise f, whichever multipliers answer to that."""
    flags, allowed = join(doubtful), join(errors)
    places, end = jnp.arange(len(flags), dtype=jnp.int32), len(flags)
    still = jax.tree.map(jnp.zeros_like, nest.x)

    def following(place: Array | int) -> Array:
        return jnp.min(jnp.where(flags & (places > place), places, end))

    def turn(state: tuple[Array, Array]) -> tuple[Array, Array]:
        place = state[0]
        bumps = split(-(places == place).astype(allowed.dtype), [a.shape for a in doubtful])
        rise = steepest(nest, terms, still, bumps)[0]
        return following(place), rise <= allowed[place]

    start = following(-1), jnp.bool(True)
    return while_loop(lambda state: state[1] & (state[0] < end), turn, start)[1]


def _examine_rising(nest: Nest, terms: Terms, ys: Leaves) -> Regularity:
    """No weight is ever negative, so one that is zero at the centre is always zero."""
    centres = [0 * y if m is None else m.subgradient for m, y in zip(terms, ys, strict=True)]
    slopes = [kink.model().subgradient for kink in nest.kinks]
    gradient, weights, moving = nest.pull(centres, slopes)
    active = [kink.active() for kink in nest.kinks]

    def moving_nearby() -> Leaves:
        blurs = jnp.array([1, -1], nest.layout.dtype)
        found = jax.lax.map(lambda blur: nest.pull(centres, slopes, blur).moving, blurs)
        return [here | there.any(0) for here, there in zip(moving, found, strict=True)]

    # A dead unit stays at zero, and is no kink.
    suspect = ~every(own | ~on for own, on in zip(moving, active, strict=True))
    alive = cond(batch_max(suspect), moving_nearby, lambda: moving)
    active = jax.tree.map(jnp.logical_and, active, alive)
    weights = [jnp.where(on, weight, 0) for on, weight in zip(active, weights, strict=True)]
    # A root at zero has no finite slope.
    sound = every((w >= 0) & (w < jnp.inf) for w in weights)
    weights = [jnp.where(sound, w, 0) for w in weights]
    return Regularity(weights, gradient, sound, sound, sound)


def _examine(nest: Nest, terms: Terms, ys: Leaves, runs_forward: bool) -> Regularity:
    if all(kink.rising for kink in nest.kinks):
        return _examine_rising(nest, terms, ys)
    finite = iter(_centre_and_anywhere([model for model in terms if model is not None]))
    pairs = zip(terms, ys, strict=True)
    multipliers = [
        jnp.zeros((4, *y.shape), y.dtype) if m is None else next(finite) for m, y in pairs
    ]
    slopes = _centre_and_anywhere([kink.model() for kink in nest.kinks])
    blurs = jnp.array([0, 0, 1, -1], nest.layout.dtype)
    pulled = jax.lax.map(lambda each: nest.pull(*each), (multipliers, slopes, blurs))
    centre, sharp, blurred = (
        jax.tree.map(lambda a, k=k: a[k], pulled) for k in (0, 1, slice(2, 4))
    )
    weights, errors = nest.resolved(sharp, blurred)

    active = [kink.active() for kink in nest.kinks]
    # A norm or a tie whose weight vanishes only on it has no smooth branch through the point.
    each = zip(nest.kinks, active, weights, errors, strict=True)
    has_hessian = every(k.has_branches | ~(on & (w == 0) & (e > 0)) for k, on, w, e in each)
    weights = [jnp.where(on, weight, 0) for on, weight in zip(active, weights, strict=True)]
    errors = [e + rounding(e.dtype) * jnp.abs(w) for e, w in zip(errors, weights, strict=True)]
    changes = zip(active, sharp.weights, centre.weights, errors, strict=True)
    doubtful = [on & (jnp.abs(a - b) > error) for on, a, b, error in changes]
    decided = jnp.all(jnp.isfinite(join(weights)))
    regular = decided & jnp.all(join(weights) >= 0)
    if runs_forward:
        doubtful = [flags & regular for flags in doubtful]
        regular &= _is_never_negative(nest, terms, doubtful, errors)
    else:
        regular &= ~join(doubtful).any()
    weights = [jnp.where(jnp.isfinite(w), jnp.abs(w), 0) for w in weights]
    return Regularity(weights, centre.gradient, regular, decided, has_hessian)


def regularity(nest: Nest, terms: Terms, ys: Leaves, runs_forward: bool) -> Regularity:
    """Examine the active kinks. The result has no derivative."""
    pure, values = hoisted(lambda: _examine(nest, terms, ys, runs_forward))
    return pure(jax.lax.stop_gradient(values))
