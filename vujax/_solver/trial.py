"""One trial step: what the model predicts for it, what it gains, and how to correct it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vujax._linalg.arrays import divide, largest, norm
from vujax._solver import merit
from vujax._solver.direction import Centre
from vujax._solver.model import Model
from vujax._solver.problem import Point, Pullback
from vujax._subproblem.newton import Iterate
from vujax._subproblem.precision import HIDDEN

# A step may end this share of its length further from a constraint than the model says.
_FUNNEL = 0.5
# A valley is narrow if the gradient's error over the step is this many times the step's gain.
_NARROW = 10.0
# The slopes change this many times more than the model says within a tenth of the way to a pole.
_STEEP = 10.0


class Trial(NamedTuple):
    point: Point
    d: Array
    usable: Array  # whether f is finite there, and no variable is outside
    outside: Array  # which variables have no finite slope, or are on a bound beside a pole
    steep: Array  # whether they have changed as they do beside a pole
    curvature: Array  # dᵀBd
    predicted: Array
    actual: Array
    penalty: Array  # at x
    overshoot: Array  # the penalty on how far the rows that x violates have left their tangents
    violations: Array  # in natural units: at x, and as the model predicts it
    narrow: Array  # whether it has left the floor of a narrow valley
    correctable: Array  # an escape is so only if the kinks' curvature has spoilt it
    centre: Centre  # for a correction
    damping: Array  # for a correction


class Attempt(NamedTuple):
    """What a trial needs to know of the search that it belongs to."""

    centre: Centre
    penalties: Array
    damping: Array  # of the step, before any correction
    predicted: Array  # by the step, if this corrects it
    correcting: Array
    shares: Array  # of the model's move, for each variable


def _within_sets(model: Model, x: Array, shares: Array) -> Array:
    """A step to a bound at zero may miss it by half the digits, and so end a hair from a pole."""
    problem, old = model.problem, model.point.x
    if not problem.sets:
        return x
    has_cancelled = jnp.abs(x) <= problem.precision.half * jnp.abs(old)
    x = problem.into_sets(jnp.where(has_cancelled, 0, x))
    # A projection may still round a small entry to zero.
    return jnp.where((shares < 1) & (x == 0), (1 - shares) * old, x)


def _kept_slope(model: Model, new: Point, pull: Pullback, rows: Array) -> Array:
    """The share of their slope that these violated rows have left at the new point, at most 1."""
    problem, norms = model.problem, model.row_norms
    weights = jnp.where(rows, merit.outside(problem.blocks, new.y), 0)
    weights = divide(weights / norms, largest(weights / norms)) / norms
    before = norm(model.operators.pull(weights))
    after = norm(model.scales.lengths * pull(0, weights))
    # Normals that cancel show nothing.
    return jnp.where((after < before) & (before > problem.precision.half), after / before, 1)


def _strays(model: Model, new: Point, pull: Pullback, distances: Array) -> Array:
    """How many lengths further from a constraint the trial ends than x or the model does."""
    began, meant, reached = distances
    if model.problem.is_curved:  # where a row levels off, a small violation is a long way
        grown = reached > began
        growth = (reached - began) / _kept_slope(model, new, pull, grown)
        reached = jnp.where(grown, began + growth, reached)
    excess = jnp.maximum(reached - jnp.maximum(began, meant) - HIDDEN * model.rounding.y, 0)
    return largest(excess / model.row_norms)


def _meets_pole(model: Model, d: Array, multipliers: Array, error: Array) -> Array:
    """Which variables have landed on a bound, where an unforeseen slope drives them back.

    So does that of log x at x ≥ 1e-12, and Newton's steps would only double x on the way back.
    """
    held = model.operators.pull(jnp.where(model.problem.blocks.is_set_on_x, multipliers, 0))
    is_steep = jnp.abs(error) > _STEEP * model.operators.absolute().curve(jnp.abs(d))
    return (held * d > 0) & (error * d > held * d) & is_steep


def evaluate(model: Model, attempt: Attempt, found: Iterate) -> Trial:
    """The trial at `centre.d + found.d`."""
    centre, penalties, damping, promised, correcting, shares = attempt
    problem, point, lengths = model.problem, model.point, model.scales.lengths
    found, escaping = found._replace(d=shares * found.d), model.escaping
    d = centre.d + found.d
    x = _within_sets(model, point.x + lengths * d, shares)
    new, slope, usable, pull = problem.visit(x, found.multipliers)

    ys = jnp.stack([point.y, centre.y + model.operators.push(found.d), new.y])
    terms = jax.vmap(lambda y: merit.kinked(problem.blocks, y, penalties))(ys)
    before, linear, after = terms.total
    bending = jnp.where(escaping, model.operators.curve(d), model.convex.curve(d))
    predicted = before - linear - d @ (model.gradient + bending / 2)
    # In a correction, B and the true Φ would both count the curvature of the kinks.
    predicted = jnp.where(correcting, promised, predicted)
    actual = (point.smooth - new.smooth) + (before - after)
    if problem.blocks.constrained:
        # Far from the constraints, the merit function may fall without bound. A row that has lost
        # all slope is infinitely far, which times a predicted gain of zero would be NaN.
        strays = jnp.minimum(_strays(model, new, pull, terms.distances) / norm(d), 1 / problem.eps)
        actual = jnp.where(strays > _FUNNEL, jnp.minimum(actual, -strays * predicted), actual)

    # Off curved kinks, a correction keeps the model's gradient and takes Φ's true value. Off a
    # valley's floor it takes the true gradient too, and the curvature that the model missed damps
    # it, so that it returns to the floor without sliding along it.
    off_kinks = after - linear - found.multipliers @ (ys[2] - ys[1])
    elsewhere = off_kinks < jnp.abs(predicted - actual) / 2
    in_valley = elsewhere & ~escaping
    true = lengths * slope - model.operators.pull(found.multipliers)
    modelled = centre.gradient + model.convex.curve(found.d)
    missed = divide(norm(true - modelled), norm(d))
    gradient = jnp.where(in_valley, true + damping * d, modelled + found.damping * found.d)
    outside = ~jnp.isfinite(slope)
    if problem.may_pin:
        outside |= _meets_pole(model, d, found.multipliers, true - modelled) & (shares == 1)
    return Trial(
        point=new,
        d=d,
        usable=usable & ~outside.any(),
        outside=outside,
        steep=missed > _STEEP * (divide(jnp.abs(d @ bending), d @ d) + damping),
        curvature=d @ bending,
        predicted=predicted,
        actual=actual,
        penalty=terms.penalty[0],
        overshoot=jnp.where(terms.distances[0] > 0, penalties, 0) @ jnp.abs(ys[2] - ys[1]),
        violations=terms.distances[:2] @ (1 / model.row_norms),
        narrow=in_valley & (missed * (d @ d) > _NARROW * (predicted + model.noise)),
        correctable=~(elsewhere & escaping),
        centre=Centre((new.x - point.x) / lengths, gradient, new.y),
        damping=jnp.where(in_valley, damping + missed, found.damping),
    )
