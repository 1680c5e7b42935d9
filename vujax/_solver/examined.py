"""f at one point as the certificate sees it, and the accuracy to which it can be known there."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vujax._linalg.arrays import largest, norm, square_over
from vujax._solver import merit
from vujax._solver.curvature import Springs
from vujax._solver.derivatives import differentiate
from vujax._solver.problem import Point, Problem
from vujax._solver.scaling import Scales, Sizes
from vujax._subproblem.newton import above_underflow
from vujax._subproblem.operators import Operators
from vujax._subproblem.precision import UNITS

# No fall below this share of the terms of f is worth having.
_WORTHWHILE = 1e-9
# A fall of this share of f itself is worth having, if it is more than rounding.
DIGITS = 1e-7
# f counts as zero below this share of its terms: normal equations see no smaller singular value.
_NOTHING = 1e-8
# The multipliers that are tried: the given ones, those of the finite terms alone, and the least.
_GIVEN, _FINITE, _LEAST = range(3)


def accuracy(problem: Problem, tol: Array | float) -> Array:
    """The share of the terms of f by which it may lie above its least value."""
    return jnp.maximum(max(problem.rounding, _WORTHWHILE), tol**2)


def tolerances(
    problem: Problem,
    point: Point,
    operators: Operators,
    typical: Array,
    noise: Point,
    tol: Array | float,
) -> Array:
    """For each entry of Φ, how near a kink or a constraint counts as on it."""
    moves = operators.absolute().push(tol * jnp.abs(point.x) + problem.rounding * typical)
    return jnp.where(point.y > -problem.blocks.huge, tol * jnp.abs(point.y) + moves + noise.y, 0)


class Swamping(NamedTuple):
    """What follows where the constraints' forces are huge, and cancel."""

    is_doubtful: Array  # they excuse a fall that would count in the objective alone
    is_inexcusable: Array  # that fall is far beyond all of the objective


class Examined:
    """f at one point in its natural units, with the nearest pair (z, λ) that has λ in ∂h(z).

    Attributes:
        visible: The least fall that counts if f shows it: a share of its terms, and its noise.
        worthwhile: The least that counts if a model predicts it, which rounding x also changes.
    """

    def __init__(self, problem: Problem, x: Array, given: Array, tol: Array | float) -> None:
        self.problem, self.tol, blocks, eps = problem, tol, problem.blocks, problem.eps
        self.stack = problem.stack(x)
        self.point = point = Point(x, self.stack.smooth, blocks.outputs(self.stack))
        self.raw = raw = differentiate(problem, x, given, jnp.abs(x))
        sizes = Sizes.at(blocks, x, raw, given)
        self.scales = Scales.of(problem, point, given, raw.operators, sizes)
        lengths, work, typical = self.scales
        self.gradient, self.operators = gradient, operators = raw.scaled(lengths)
        self.sizes = operators.absolute()
        self.row_norms = above_underflow(blocks.row_norms(operators, given), work)
        self.noise = problem.noise(point, typical)
        self.near = tolerances(problem, point, raw.operators, typical, self.noise, tol)

        self.feasible = self.stack.is_inside(blocks.split(self.near))
        self.force = jnp.maximum(work, largest(self.row_norms * given))
        steps = square_over(self.row_norms, self.force)
        self.push = jnp.abs(steps * given)
        self.z = blocks.prox(point.y + steps * given, steps)
        wider = blocks.split(self.near + UNITS * eps * self.push)
        pieces = zip(blocks.outers, blocks.split(self.z), wider, strict=True)
        self.models = [h.local_model(z, near) for h, z, near in pieces]

        finite = jax.vmap(lambda y: merit.kinked(blocks, y, 0 * y).finite)
        around = [self.z + self.noise.y, self.z - self.noise.y]
        self.at_y, self.at_z, *blurred = finite(jnp.stack([point.y, self.z, *around]))
        # On a kink, the rounding in Φ costs a whole slope, however small the multiplier. That
        # blurs f and the gap to the kinks, but not the Lagrangian, which judges a fall along them.
        self.blur = largest(jnp.stack(blurred) - self.at_z)
        self.value = point.smooth + self.at_y

        # Multipliers that vanish are found only to rounding, and nothing would cancel that.
        project = jax.vmap(lambda s: blocks.map(lambda i, s: self.models[i].project(s), s))
        tried = project(jnp.stack([given, jnp.where(blocks.is_constraint, 0, given), 0 * given]))
        residuals, gaps = (
            gradient[None] + jax.vmap(operators.pull)(tried),
            jnp.maximum(jax.vmap(self._gap)(tried) - 2 * self.blur, 0),
        )
        choice = self._best_balanced(residuals)
        self.pulls = jnp.maximum(jnp.abs(tried[_GIVEN]), jnp.abs(tried[choice]))
        self.forces = jnp.abs(gradient) + self.sizes.pull(self.pulls)
        self.visible, self.worthwhile = self._least_falls()
        # A close fit is near the kink at which all residuals vanish, but cannot reach it.
        choice = jnp.where((choice == _LEAST) & (gaps[_LEAST] > self.worthwhile), _GIVEN, choice)
        self.dropped = tried[choice] != tried[_GIVEN]
        self.multipliers, self.residual, self.gap = tried[choice], residuals[choice], gaps[choice]
        self.springs = Springs(
            problem, operators, self.models, self.z, self.multipliers, self.row_norms, self.force
        )

    def _best_balanced(self, residuals: Array) -> Array:
        """Which of the multipliers to keep."""
        errors = jnp.max(jnp.abs(residuals), 1)
        balanced = self.feasible & (errors <= UNITS * self.problem.eps * self.scales.work)
        better = self.feasible & (errors[_FINITE] < errors[_GIVEN])
        # The weights of nested kinks rest on the given multipliers of the finite terms.
        needs_none = balanced[_LEAST] & (not self.problem.taps)
        keeps = (balanced[_FINITE] | better) & ~(needs_none & (errors[_LEAST] < errors[_FINITE]))
        return jnp.where(keeps, _FINITE, jnp.where(needs_none, _LEAST, _GIVEN))

    def _gap(self, multipliers: Array) -> Array:
        """What f gains by reaching the kinks and constraints that these multipliers hold."""
        blocks, slack = self.problem.blocks, multipliers * (self.point.y - self.z)
        on_constraints = jnp.sum(jnp.where(blocks.is_constraint, slack, 0))
        to_z = jnp.abs(self.at_y - self.at_z - slack.sum() + on_constraints)
        pieces = zip(
            blocks.outers, self.models, *map(blocks.split, (multipliers, self.z)), strict=True
        )
        on_kinks = sum(m.lagrangian(s, z) for h, m, s, z in pieces if not h.is_indicator)
        return to_z + jnp.abs(on_constraints) + jnp.abs(self.at_z - on_kinks)

    def _least_falls(self) -> tuple[Array, Array]:
        (x, _, y), (lengths, _, typical) = self.point, self.scales
        pulls, unit = self.pulls, UNITS * self.problem.eps
        values = jnp.abs(self.value) + pulls @ jnp.abs(y)
        terms = values + self.forces @ (jnp.abs(x) / lengths)
        share = accuracy(self.problem, self.tol) * terms
        # Large terms that cancel excuse no error in the leading digits, unless they cancel wholly.
        digits = jnp.maximum(DIGITS, self.tol) * values + self.problem.rounding * terms
        nothing = jnp.maximum(share, _NOTHING * terms)
        share = jnp.where(values <= nothing, nothing, jnp.minimum(share, digits))
        rounded = unit * typical / lengths
        changes = rounded @ (self.forces + self.sizes.curve(rounded)) + unit * pulls @ self.push
        share, sampled = share + 2 * self.noise.smooth, pulls @ self.noise.y
        return share + 2 * jnp.maximum(sampled, self.blur), share + 2 * sampled + changes

    def swamping(self, fall: Array) -> Swamping:
        """It cannot be judged by `work`, which grows with the constraints' curvature."""
        problem = self.problem
        if not problem.blocks.constrained:
            return Swamping(jnp.bool(False), jnp.bool(False))
        on_constraints = jnp.where(problem.blocks.is_constraint, self.pulls, 0)
        own = jnp.abs(self.gradient) + self.sizes.pull(self.pulls - on_constraints)
        cancel = self.feasible & (largest(self.row_norms * on_constraints) > UNITS * norm(own))
        terms = jnp.abs(self.value) + own @ (1 + jnp.abs(self.point.x) / self.scales.lengths)
        counts = (fall > jnp.maximum(_WORTHWHILE, self.tol) * terms) & (fall <= self.worthwhile)
        is_vast = jnp.any(own > 0) & (problem.precision.half * fall > terms)
        return Swamping(cancel & (counts | (UNITS * self.worthwhile > terms)), cancel & is_vast)
