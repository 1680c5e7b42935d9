"""The direction of a step: the model's minimiser, by the method that suits its kinks."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vujax._jax.control import fori_loop
from vujax._jax.pytree import select
from vujax._linalg.arrays import largest
from vujax._solver import merit
from vujax._solver.model import Model
from vujax._solver.penalties import REACHED
from vujax._subproblem.conic_form import Conic
from vujax._subproblem.interior import Guesses, Interior
from vujax._subproblem.newton import FEW_CHANGES, Accuracy, Iterate, Subproblem, solve, usual_turns
from vujax._subproblem.sparse import Sparse
from vujax._subproblem.spectral_gradient import descend

# The largest duality gap, as a share of the predicted decrease.
ROUGHEST = 0.2
# Proximal gradient steps judge by the residual, and have no multipliers' gap to spend the rest on.
_RESIDUAL_SHARE = 0.05
# The multipliers are updated once the error in d costs this share of their change.
_SLACK = 0.1


class Centre(NamedTuple):
    """Where the model is set up: at x, or for a correction at a trial point."""

    d: Array
    gradient: Array
    y: Array


def minimize_model(
    model: Model, centre: Centre, penalties: Array, start: Iterate, roughest: Array
) -> Iterate:
    """Minimise the damped model, the more exactly the faster the steps shrink."""
    blocks, operators, eps = model.problem.blocks, model.convex, model.problem.eps
    force = jnp.maximum(model.curvature, largest(model.row_norms * start.multipliers))
    subproblem = Subproblem(
        gradient=centre.gradient,
        y=centre.y,
        operators=operators,
        dual=functools.partial(merit.dual, blocks, penalties),
        row_norms=model.row_norms,
        y_noise=2 * eps * model.moves,
        stiffest=jnp.maximum(force * model.problem.precision.stiffest, start.stiffness),
        slack=_SLACK,
        concavity=model.concavity,
    )

    def share(d: Array) -> Array:
        return jnp.minimum(roughest, (largest(centre.d + d) / model.last_length) ** 2)

    def accuracy(it: Iterate, reached: Array, on_kink: Array) -> Accuracy:
        ys = jnp.stack([centre.y, reached, on_kink])
        terms = jax.vmap(lambda y: merit.kinked(blocks, y, penalties))(ys)
        before, after, at_kink = terms.total
        decrease = before - after - it.d @ (centre.gradient + operators.curve(it.d) / 2)
        gap = after - at_kink - it.multipliers @ (reached - on_kink)
        if blocks.constrained:
            # A long step on the objective must not hide a violation that stays, or grows with x.
            violated = terms.penalty[0] > model.noise
            # What their curvature will bring back need not be removed. Where curved constraints
            # are redundant, only huge multipliers could do that.
            bent = jnp.minimum(model.memory.bends, terms.distances[0])
            stake = (1 - REACHED) * terms.penalty[0] + penalties @ bent
            decrease = jnp.where(violated, jnp.minimum(decrease, stake), decrease)
        return Accuracy(gap, share(it.d) * jnp.maximum(decrease, 0), jnp.bool(False))

    if model.descends:
        boldly = model.is_f if model.narrows else None
        rough = descend(subproblem, start, lambda d: _RESIDUAL_SHARE * share(d), boldly)
        # They stop at a slope that Newton's steps, as the certificate's, can still follow far.
        finished = jnp.where(model.memory.checks > 0, start.finished, rough.finished)
        start = rough._replace(finished=finished)
    if model.forms:
        return _with_many_kinks(model, subproblem, penalties, start, accuracy)
    return solve(subproblem, start, accuracy, usual_turns(len(centre.d)))


def _with_many_kinks(
    model: Model, subproblem: Subproblem, penalties: Array, start: Iterate, accuracy: Callable
) -> Iterate:
    """First from the active set at hand. Then on an interior path, and on from where that fails."""
    blocks, precision = model.problem.blocks, model.problem.precision
    y, most = subproblem.y, model.limits.most
    # Constraints that can surely be met, or are to be met at once, need no search for penalties.
    at_once = model.is_f | model.is_chained
    hard = jnp.where(blocks.is_on_x, most, jnp.where(at_once, precision.hard_share * most, 0))
    conic = Conic.of(
        blocks, model.forms, jnp.maximum(penalties, hard), y - merit.outside(blocks, y)
    )
    pulls = jnp.abs(model.row_norms * start.multipliers)
    forces = (jnp.maximum(model.curvature, pull) for pull in (pulls.mean(), pulls.max()))
    turns = usual_turns(len(start.d))
    # Among thousands of kinks, more than a few changes would gain nothing.
    last_resort = FEW_CHANGES if isinstance(subproblem.operators, Sparse) else turns
    guesses = Guesses(model.last_length, model.is_f, *forces)
    interior = Interior(subproblem, conic, start.damping, guesses)

    def attempt(second: Array, it: Iterate) -> Iterate:
        path = interior.follow((second == 1) & ~it.finished)
        lands = model.lands & path.arrived
        end = start._replace(
            d=path.d,
            damping=path.damping,
            multipliers=path.multipliers,
            # Near the kinks, a stiff turn lands on them. A stiffer one would find the wrong ones.
            stiffness=jnp.where(lands, precision.third * subproblem.stiffest, start.stiffness),
            finished=path.arrived & ~lands,
        )
        patience = jnp.where(second == 1, last_resort, jnp.where(model.is_first, 0, FEW_CHANGES))
        # The last digits, which a whole path may lack, matter only once x is feasible.
        is_whole, is_early = path.imbalance <= precision.half, ~model.memory.best.is_feasible
        patience = jnp.where(
            lands | (is_whole & is_early & blocks.constrained), FEW_CHANGES, patience
        )
        found = solve(subproblem, select(path.imbalance < 1, end, it), accuracy, turns, patience)
        return select(found.finished | ~is_whole, found, end)

    return fori_loop(0, 2, attempt, start)
