"""Nested kinks in the solver: each step and each certificate sees f as a flat function.

A nested kink's weight is the Lagrangian's derivative in its value, at the multipliers so far. Where
it is positive the kink is kept whole, as a term. Elsewhere f is no higher than with one branch of
the kink, so that branch serves. Like the Hessian, the weights converge with the multipliers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vujax._chain_rule.flattening import Flat, Nest, Pulled
from vujax._function.local_model import farthest
from vujax._function.stack import stack
from vujax._function.taps import Tap
from vujax._jax.pytree import Leaves, select
from vujax._linalg.arrays import divide, join, probe, split
from vujax._solver.problem import Frozen, Problem
from vujax._subproblem.precision import UNITS


class Branches(NamedTuple):
    """What the solver remembers of the nested kinks."""

    tols: Leaves
    slopes: Leaves  # each multiplier over its weight

    @classmethod
    def at(cls, problem: Problem, x: Array) -> "Branches":
        """Each kink on a smooth branch, if it has one."""
        tols = problem.frozen.tols
        kinks = _nest(problem, x, tols).kinks if tols else ()
        return cls(tols, [k.one_branch(k.model().subgradient).astype(x.dtype) for k in kinks])


def _nest(problem: Problem, x: Array, tols: Leaves) -> Nest:
    f, layout, leaves = problem.function, problem.layout, split(x, problem.layout.shapes)
    taps = [Tap(tol, tap.slopes, tap.bump) for tol, tap in zip(tols, problem.taps, strict=True)]
    return Nest(f, layout, (), leaves, stack(Flat(f, taps), layout, (), leaves).kinks)


def _admissible(nest: Nest, slopes: Leaves) -> Leaves:
    pairs = zip(nest.kinks, slopes, strict=True)
    return [kink.model().project(s.astype(kink.y.dtype)).astype(s.dtype) for kink, s in pairs]


def _of_terms(problem: Problem, x: Array, multipliers: Array) -> Leaves:
    at = problem.unmerged(x)
    return problem.as_declared(at, multipliers)[: at.declared]


def _of_kinks(problem: Problem, values: Array) -> Leaves:
    return problem.blocks.split(values)[-len(problem.taps) :]


def _flat(
    problem: Problem, nest: Nest, multipliers: Array, branches: Branches, weights: Leaves
) -> tuple[Problem, Array]:
    weights = [jnp.where((w > 0) & (w < jnp.inf), w, 0) for w in weights]
    each = list(zip(nest.kinks, weights, strict=True))
    slopes = [
        jnp.where(kink.spread(w > 0), slope, kink.one_branch(slope))
        for (kink, w), slope in zip(each, _admissible(nest, branches.slopes), strict=True)
    ]
    own = [kink.spread(w) * slope for (kink, w), slope in zip(each, branches.slopes, strict=True)]
    multipliers = join([*problem.blocks.split(multipliers)[: -len(own)], *own])
    frozen = Frozen(branches.tols, slopes, weights, problem.frozen.units)
    return problem.frozen_at(frozen), multipliers


def for_step(
    problem: Problem, x: Array, multipliers: Array, branches: Branches, evenly: Array | bool = False
) -> tuple[Problem, Array]:
    """The flat problem at x, and its multipliers.

    At a sharp minimum all kinks count, whatever their weights. `evenly` makes a step land on all.
    """
    nest = _nest(problem, x, branches.tols)
    weights = nest.pull(_of_terms(problem, x, multipliers), branches.slopes).weights
    weights = [jnp.where(evenly & (w >= 0), jnp.max(w), w) for w in weights]
    return _flat(problem, nest, multipliers, branches, weights)


def first_crossing(flat: Problem, y: Array, moves: Array, tolerances: Array) -> Array:
    """The share of a step after which it crosses a kink of two branches, and at most 1."""
    shares = jnp.where((y * moves < 0) & (jnp.abs(y) > tolerances), -y / moves, 1)
    pairs = zip(_of_kinks(flat, shares), flat.blocks.outers[-len(flat.taps) :], strict=True)
    return jnp.min(join([jnp.ones(1, y.dtype), *(own for own, h in pairs if h.is_entrywise)]))


def after_step(
    flat: Problem, tried: Array, x: Array, multipliers: Array, tolerances: Array
) -> Branches:
    """A kink without weight takes its slope at x or, if it is active there, at the point tried."""
    tols, slopes = _of_kinks(flat, tolerances), flat.frozen.slopes
    for point in tried, x:
        nest = _nest(flat, point, tols)
        slopes = _admissible(nest, slopes)
    each = zip(nest.kinks, flat.frozen.weights, _of_kinks(flat, multipliers), slopes, strict=True)
    return Branches(
        tols,
        [
            jnp.where(kink.spread(w > 0), divide(total, kink.spread(w)), kink.one_branch(slope))
            for kink, w, total, slope in each
        ],
    )


def _least(problem: Problem, x: Array, tolerances: Array) -> Array:
    """The shortest multipliers of the terms."""

    def shortest(i: int, y: Array, tol: Array) -> Array:
        return problem.blocks.outers[i].local_model(y, tol).project(0 * y)

    return problem.blocks.map(shortest, problem.evaluate(x).y, tolerances)


def _balancing(
    problem: Problem, nest: Nest, x: Array, given: tuple[Array, Leaves], least_terms: Array
) -> tuple[Array, Leaves]:
    """The given multipliers and slopes, or the least ones if those balance better.

    They do at a sharp minimum, where the given ones are arbitrary, and so are the weights' signs.
    """
    least = least_terms, _admissible(nest, [0 * s for s in given[1]])
    both = jax.tree.map(lambda *pair: jnp.stack(pair), given, least)

    def error(pair: tuple[Array, Leaves]) -> Array:
        return jnp.abs(join(nest.pull(_of_terms(problem, x, pair[0]), pair[1]).gradient))

    errors = jax.lax.map(error, both)
    return select(jnp.all(errors[1] <= errors[0]), least, given)


def for_certificate(
    problem: Problem,
    x: Array,
    multipliers: Array,
    branches: Branches,
    tolerances: Array,
    attempt: Array,
) -> tuple[Problem, Array, Array, Branches]:
    """As `for_step`; then whether an active kink is concave, and the branches with such turned.

    No direction descends if the flat problem is stationary and no active kink has a negative
    weight. If one has and the kinks are transversal, f falls on each of its other branches.
    """
    nest = _nest(problem, x, branches.tols)
    least = jnp.where(attempt % 2 == 1, _least(problem, x, tolerances), multipliers)
    multipliers, slopes = _balancing(problem, nest, x, (multipliers, branches.slopes), least)
    branches = branches._replace(slopes=slopes)
    slopes, blurs = _admissible(nest, slopes), jnp.array([0, 1, -1], x.dtype)
    # The multipliers under one norm or maximum share their rounding, and so do the weights.
    rounding = UNITS * problem.rounding * problem.blocks.map(problem.blocks.magnitude, multipliers)

    def pull(blur: Array) -> Pulled:
        return nest.pull(_of_terms(problem, x, multipliers + blur * rounding), slopes, blur)

    pulled = jax.lax.map(pull, blurs)
    sharp, blurred = (jax.tree.map(lambda a, k=k: a[k], pulled) for k in (0, slice(1, 3)))
    weights, _ = nest.resolved(sharp, blurred)

    concave, turned = [], []
    for kink, weight, slope, chance in zip(nest.kinks, weights, slopes, probe(slopes), strict=True):
        concave.append(kink.active() & (weight < 0))
        # Dependent kinks may cancel if they all turn, so every other attempt goes by chance.
        model, chance = kink.model(), jnp.sin(chance * (attempt + 1).astype(x.dtype) ** 3)
        away = jnp.where(
            attempt % 2 == 0, model.subgradient - slope + chance / slope.size / 4, chance
        )
        other = farthest(model, away.astype(kink.y.dtype)).astype(x.dtype)
        turned.append(jnp.where(kink.spread(concave[-1]), other, slope))
    flat = _flat(problem, nest, multipliers, branches, weights)
    return *flat, join(concave).any(), branches._replace(slopes=turned)
