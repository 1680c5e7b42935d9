"""Minimise gᵀd + ½ dᵀ(B + damping)d + H(y + Jd), for a convex H known by its prox.

The method is an augmented Lagrangian with semismooth Newton steps. The prox's derivative is the
projector on U, so once the active set has settled, a step is a U-Newton step with a correction
back to the manifold. If B is indefinite on U, the damping grows until it is not.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from vujax._jax.control import while_loop
from vujax._jax.varying import linearized
from vujax._linalg.arrays import count, epsilon, square_over
from vujax._subproblem.line_search import Sample, line_search
from vujax._subproblem.operators import Linear, Operators
from vujax._subproblem.precision import FEW_UNITS, HIDDEN

# Conjugate gradients pay for stiffness, and for each turn that the active set needs to follow it.
_STIFFENING, _GENTLE_STIFFENING = 6.0, 3.0
FEW_CHANGES = 5  # an active set that is nearly right cuts fewer turns than these short
_LAST_TURNS = 4  # how many full steps are taken at the greatest stiffness
# Kinks that take up this share of a negative curvature may take up all of it once they are stiffer.
_TAKEN_UP = 0.1
DAMPING_GROWTH = 5  # after a factorisation has met negative curvature
_CG_TOL = 1e-2  # an inexact Newton step gains two digits
# The bound on rounding is a few units in the last place, and this share of it is under one.
_WELL_BELOW = 1 / 16
# A prox that strays from its tangent by less than this share of its change has met no kink.
_LINEAR = 1e-6

# Given one prox step an entry, the gradient s of H's Moreau envelope, and H's conjugate at s.
# The conjugate only speeds up the line search.
Dual: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]


class Subproblem(NamedTuple):
    gradient: Array
    y: Array
    operators: Operators
    dual: Dual
    row_norms: Array  # of J, equal within a block unless its H is entrywise
    y_noise: Array | float  # the rounding in y that its size does not show
    stiffest: Array
    slack: Array | float  # how roughly d may be known when the multipliers are updated
    concavity: Array | float = 0.0  # about the most by which B may curve downward


class Accuracy(NamedTuple):
    gap: Array  # the duality gap, if d minimises the Lagrangian
    allowed: Array  # the gap at which to stop
    on_kinks: Array  # to rounding, which more stiffness would only magnify


class Iterate(NamedTuple):
    d: Array
    multipliers: Array
    stiffness: Array  # the augmented Lagrangian's curvature across kinks, in the units of B
    damping: Array
    accuracy: Accuracy
    finished: Array  # whether more turns would gain nothing
    turns: Array
    short_turns: Array  # those that a kink cut short
    stiff_turns: Array  # full steps at the greatest stiffness

    @classmethod
    def start(cls, d: Array, multipliers: Array, stiffness: Array, damping: Array) -> "Iterate":
        zero, no, none = jnp.zeros((), d.dtype), jnp.bool(False), jnp.int32(0)
        return cls(
            d, multipliers, stiffness, damping, Accuracy(zero, zero, no), no, none, none, none
        )


def above_underflow(row_norms: Array, curvature: Array) -> Array:
    """Row norms whose prox steps stay normal numbers, at any stiffness that `curvature` allows.

    A saturated row, such as a Gaussian's far from its centre, may have less.
    """
    limits = jnp.finfo(row_norms.dtype)
    return jnp.maximum(row_norms, float(limits.tiny / limits.eps) ** 0.5 * jnp.sqrt(curvature))


def usual_turns(variables: int) -> int:
    """Enough to stiffen all the way, and for each variable to meet and leave a kink."""
    return 50 + 2 * min(variables, 100)


class _Envelope(NamedTuple):
    """H's Moreau envelope at an iterate."""

    steps: Array  # of the prox
    moved: Array  # Jd
    shifted: Array  # where it is taken
    gradient: Array
    curve: Linear  # the gradient's derivative
    conjugate: Array

    @classmethod
    def at(cls, problem: Subproblem, it: Iterate) -> "_Envelope":
        steps, moved = square_over(problem.row_norms, it.stiffness), problem.operators.push(it.d)
        shifted = problem.y + (moved + steps * it.multipliers)
        found = linearized(lambda w: problem.dual(w, steps), shifted, has_aux=True)
        return cls(steps, moved, shifted, *found)

    def energy(self, multipliers: Array) -> Array:
        return jnp.sum(self.steps * multipliers * multipliers)


class _Direction(NamedTuple):
    """Newton's step on the augmented Lagrangian, or zero if that is not convex."""

    step: Array
    image: Array  # under J
    curvature: Array  # of the smooth part along it
    change: Array  # that it predicts in the envelope's gradient
    decrement: Array
    unsolved: Array | float  # the share of the decrement that conjugate gradients have left
    definite: Array
    too_soft: Array  # whether stiffer kinks, and not more damping, may make it convex


class _Landing(NamedTuple):
    """The end of the line search."""

    length: Array
    multipliers: Array
    left: Array  # what a further step could gain
    noise: Array  # in the multipliers


def _direction(problem: Subproblem, it: Iterate, at: _Envelope) -> _Direction:
    operators = problem.operators
    smooth = problem.gradient + operators.curve(it.d) + it.damping * it.d
    residual = smooth + operators.pull(at.gradient)
    cg_tol = jnp.where(it.stiffness >= problem.stiffest, _CG_TOL**2, _CG_TOL)
    step, definite, unsolved = operators.factorize(at.curve, it.damping)(-residual, cg_tol)
    image = operators.push(step)
    curvature, change = step @ (operators.curve(step) + it.damping * step), at.curve(image)
    # Conjugate gradients return the way down, and stiffer kinks may be enough to bar it.
    helps = (curvature + change @ image <= 0) & (at.energy(change) > -_TAKEN_UP * curvature)
    helps |= _TAKEN_UP * it.stiffness < problem.concavity  # too soft as yet to show that
    too_soft = ~definite & (it.stiffness < problem.stiffest) & helps
    along = step, image, curvature, change
    step, image, curvature, change = (jnp.where(definite, a, 0) for a in along)
    decrement = -residual @ step
    return _Direction(step, image, curvature, change, decrement, unsolved, definite, too_soft)


def _landing(problem: Subproblem, at: _Envelope, way: _Direction, wanted: Array) -> _Landing:
    eps, before, image, change = epsilon(way.step.dtype), at.gradient, way.image, way.change
    # Rounding in y reaches the multipliers of active kinks only.
    noise = problem.y_noise + 2 * eps * (jnp.abs(problem.y) + jnp.abs(at.moved))
    noise = jnp.where(change == 0, 0, noise / at.steps) + FEW_UNITS * eps * jnp.abs(before)

    def sample(length: Array) -> Sample:
        after, conjugate = problem.dual(at.shifted + length * image, at.steps)
        rate = length * way.curvature + (after - before) @ image - way.decrement
        return Sample(length, rate, after, conjugate)

    def corner(low: Sample, high: Sample) -> Array:
        jump = high.multipliers - low.multipliers
        level = at.shifted - at.steps * (low.multipliers + high.multipliers) / 2
        return (high.conjugate - low.conjugate - jump @ level) / (jump @ image)

    origin = Sample(jnp.zeros_like(way.decrement), -way.decrement, before, at.conjugate)
    # Under `vmap` a finished problem gets here too, and must not prolong the others' search.
    negligible = jnp.where(wanted, noise @ jnp.abs(image), jnp.inf)
    length, _, after, _ = line_search(sample, corner, origin, negligible)

    # Where the prox was linear along the step, Newton's prediction is the better multiplier:
    # it cancels the rounding that the division by a small prox step has magnified.
    expected = _LINEAR**2 * at.energy(change) + at.energy(HIDDEN * noise)
    linear = (length == 1) & (at.energy(after - before - change) <= expected)
    left = way.decrement * jnp.where(linear, way.unsolved, 1)
    return _Landing(length, jnp.where(linear, before + change, after), left, noise)


def _stiffness(problem: Subproblem, it: Iterate, stiffens: Array, softens: Array) -> Array:
    factor = _GENTLE_STIFFENING if problem.operators.pays_for_stiffness else _STIFFENING
    stiffer = jnp.minimum(factor * it.stiffness, problem.stiffest)
    softer = jnp.clip(it.damping, it.stiffness / factor, it.stiffness)
    return jnp.where(stiffens, stiffer, jnp.where(softens, softer, it.stiffness))


def _turn(problem: Subproblem, accuracy: Callable, it: Iterate, wanted: Array) -> Iterate:
    """One Newton step. The multipliers follow once d has settled."""
    at, eps = _Envelope.at(problem, it), epsilon(it.d.dtype)
    way = _direction(problem, it, at)
    length, after, left, noise = _landing(problem, at, way, wanted)
    new, shift = it._replace(d=it.d + length * way.step, multipliers=after), after - it.multipliers
    reached = problem.y + (at.moved + length * way.image)
    gap, allowed, on_kinks = reached_accuracy = accuracy(new, reached, reached - at.steps * shift)

    floor = at.energy(2 * noise) + (FEW_UNITS * eps) ** 2 * (new.d @ new.d) * it.stiffness
    update = at.energy(shift)
    settled = way.definite & (left <= jnp.maximum(problem.slack * update, allowed) + floor)
    exact = settled & (update <= floor) & (left <= floor)
    done = settled & (gap <= allowed) & (left <= allowed)
    done |= exact & (update <= _WELL_BELOW**2 * floor)
    stiff_enough = (it.stiffness >= problem.stiffest) | (settled & on_kinks) | exact
    # The floor is only a bound on rounding, so one more turn may still gain a digit.
    stiff_turns = it.stiff_turns + count(way.definite & (length == 1) & stiff_enough)
    stiff_turns += count(exact) * (_LAST_TURNS // 2)
    # Among many stiff kinks each turn meets only the next one. Softer ones let it pass more.
    short_turns = it.short_turns + count(length < 1)
    crowded = (short_turns > it.turns) & (short_turns >= FEW_CHANGES)
    stiffens = way.too_soft | (settled & ~done & ~stiff_enough)
    return Iterate(
        d=new.d,
        multipliers=jnp.where(settled, after, it.multipliers),
        stiffness=_stiffness(problem, it, stiffens, softens=crowded & ~settled),
        damping=jnp.where(way.definite | way.too_soft, it.damping, DAMPING_GROWTH * it.damping),
        accuracy=reached_accuracy,
        finished=done | (stiff_turns >= _LAST_TURNS) | ~jnp.isfinite(way.decrement),
        turns=it.turns + 1,
        short_turns=short_turns,
        stiff_turns=stiff_turns,
    )


def solve(
    problem: Subproblem,
    start: Iterate,
    accuracy: Callable[[Iterate, Array, Array], Accuracy],
    max_turns: int,
    patience: Array | int | None = None,
) -> Iterate:
    """Iterate until the gap is allowed, or to rounding.

    `accuracy` gets the iterate, y + Jd, and the point where the multipliers are a subgradient.
    With `patience`, it gives up once that many turns have been cut short.
    """

    def unfinished(it: Iterate) -> Array:
        patient = True if patience is None else it.short_turns < patience
        return ~it.finished & (it.turns < max_turns) & patient

    return while_loop(unfinished, lambda it: _turn(problem, accuracy, it, unfinished(it)), start)
