"""Whether a point is a local minimiser: a function of f, the point and its multipliers alone.

The undamped model at the point must predict no fall beyond the accuracy of f, and must not curve
downward. Both tests are made in the units of `Scales`, so they have none of their own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function.status import Status, first_failure
from vujax._jax.control import fori_loop, while_loop
from vujax._linalg.arrays import all_finite, divide, epsilon, largest, norm, probe
from vujax._solver import merit
from vujax._solver.curvature import UNITS, Springs
from vujax._solver.dimension import dim_v
from vujax._solver.problem import Frozen, Point, Problem, linearize
from vujax._solver.scaling import Scales, Sizes
from vujax._subproblem.operators import Dense, Linear, Operators

# No fall below this share of the terms of f is worth having.
_WORTHWHILE = 1e-9
# A fall of this share of f itself is worth having, if it is more than rounding.
_DIGITS = 1e-7
# f counts as zero below this share of its terms: normal equations see no smaller singular value.
_NOTHING = 1e-8
# At a minimum of the violation, its slope would take more than this many lengths to remove it.
_FAR_OFF = 10


class Certificate(NamedTuple):
    x: Array
    multipliers: Array
    value: Array
    failure: Array  # a `Status` other than OK if f is not fit to be judged here
    feasible: Array
    fall: Array  # what the undamped model still predicts
    stationary: Array  # whether no fall worth having is left
    swamped: Array  # whether the constraints' forces are so large that they blur the objective
    dropped: Array  # whether the balance is better without the constraints' multipliers
    least_violation: Array  # whether the constraints fail, and no step mends them to first order
    saddle: Array  # whether f curves downward along U
    downhill: Array  # a step of negative curvature, in U or behind a weak kink; or zero
    strict: Array  # whether all kinks hold firmly, and the U-Hessian is positive definite
    stationarity: Array
    violation: Array
    violated: Array  # which entries of Φ lie outside their constraints
    dim_v: Array
    steps: Array  # prox steps short enough for the prox's derivative to be the projector on U
    tolerances: Array  # how near a kink each entry of Φ counted as on it
    frozen: Frozen  # what made f flat

    @classmethod
    def blank(cls, problem: Problem, x: Array, multipliers: Array) -> "Certificate":
        y, zero, no, none = multipliers, jnp.zeros((), x.dtype), jnp.bool(False), jnp.int32(0)
        verdicts = no, zero, no, no, no, no, no, x, no
        return cls(x, y, zero, none, *verdicts, zero, zero, y > 0, none, y, y, problem.frozen)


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


def _newton(
    operators: Operators, slope: Linear, shift: Array, residual: Array, worthwhile: Array
) -> tuple[Array, Array]:
    """Newton's step, and a bound on the fall that it leaves out. Infinite if there is no step."""
    solve, tol = operators.factorize(slope, shift), epsilon(shift.dtype) ** 0.25
    if isinstance(operators, Dense):
        d, definite, _ = solve(-residual, tol)
        return d, jnp.where(definite, 0, jnp.inf).astype(d.dtype)

    def bound(left: Array) -> Array:
        return left @ (left / shift)

    def refine(i: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Where f is flat, iterations only chase rounding. So a rough solve gets its chance."""
        (d, left, _), is_small = state, bound(state[1]) <= worthwhile / 4
        step = solve(jnp.where(is_small, 0, -left), jnp.where(i == 0, 0.5, tol).astype(d.dtype))
        d += step.solution
        left = residual + operators.curve(d) + shift * d + operators.pull(slope(operators.push(d)))
        unsolved = jnp.where(is_small | (step.unsolved > tol**2), bound(left), 0) + abs(left @ d)
        return d, left, jnp.where(step.definite & (state[2] < jnp.inf), unsolved, jnp.inf)

    d, _, unsolved = fori_loop(0, 2, refine, (0 * residual, residual, 0 * worthwhile))
    return d, unsolved


class _Examined:
    """f at one point in its natural units, with the nearest pair (z, λ) that has λ in ∂h(z)."""

    def __init__(self, problem: Problem, x: Array, given: Array, tol: Array | float) -> None:
        self.problem, self.tol, blocks, eps = problem, tol, problem.blocks, problem.eps
        self.stack = problem.stack(x)
        self.point = point = Point(x, self.stack.smooth, blocks.outputs(self.stack))
        self.raw = raw = problem.differentiate(x, given, jnp.abs(x))
        sizes = Sizes.at(blocks, x, raw, given)
        self.scales = Scales.of(problem, point, given, raw.operators, sizes)
        lengths, work, typical = self.scales
        self.gradient, self.operators = gradient, operators = raw.scaled(lengths)
        self.sizes, self.row_norms = operators.absolute(), blocks.row_norms(operators, given)
        self.noise = problem.noise(point, typical)
        self.near = tolerances(problem, point, raw.operators, typical, self.noise, tol)

        self.feasible = self.stack.is_inside(blocks.split(self.near))
        self.force = jnp.maximum(work, largest(self.row_norms * given))
        steps = self.row_norms**2 / self.force
        self.push = jnp.abs(steps * given)
        self.z = blocks.prox(point.y + steps * given, steps)
        wider = blocks.split(self.near + UNITS * eps * self.push)
        pieces = zip(blocks.outers, blocks.split(self.z), wider, strict=True)
        self.models = [h.local_model(z, near) for h, z, near in pieces]

        # Multipliers that vanish are found only to rounding, and nothing would cancel that.
        project = jax.vmap(lambda s: blocks.map(lambda i, s: self.models[i].project(s), s))
        tried = project(jnp.stack([given, jnp.where(blocks.is_constraint, 0, given), 0 * given]))
        residuals = gradient[None] + jax.vmap(operators.pull)(tried)
        errors = jnp.max(jnp.abs(residuals), 1)
        balanced = self.feasible & (errors <= UNITS * eps * work)
        better = self.feasible & (errors[1] < errors[0])
        choice = jnp.where(balanced[1] | better, 1, jnp.where(balanced[2], 2, 0))
        if problem.taps:  # their weights rest on the given multipliers of the finite terms
            choice %= 2
        self.dropped = tried[choice] != tried[0]
        self.multipliers, self.residual = tried[choice], residuals[choice]
        self.pulls = jnp.maximum(jnp.abs(tried[0]), jnp.abs(self.multipliers))
        self.forces = jnp.abs(gradient) + self.sizes.pull(self.pulls)
        self.springs = Springs(
            problem, operators, self.models, self.z, self.multipliers, self.row_norms, self.force
        )
        finite = jax.vmap(lambda y: merit.kinked(blocks, y, 0 * y).finite)
        self.at_y, self.at_z, blurred = finite(jnp.stack([point.y, self.z, self.z + self.noise.y]))
        # On a kink, the rounding in Φ costs a whole slope, however small the multiplier.
        self.blur = jnp.abs(blurred - self.at_z)
        self.value = point.smooth + self.at_y

    def worthwhile(self) -> Array:
        """The least fall that counts: a share of the terms of f, plus what rounding x changes."""
        (x, _, y), (lengths, _, typical) = self.point, self.scales
        pulls, unit = self.pulls, UNITS * self.problem.eps
        values = jnp.abs(self.value) + pulls @ jnp.abs(y)
        terms = values + self.forces @ (jnp.abs(x) / lengths)
        share = accuracy(self.problem, self.tol) * terms
        # Large terms that cancel excuse no error in the leading digits, unless they cancel wholly.
        digits = jnp.maximum(_DIGITS, self.tol) * values + self.problem.rounding * terms
        nothing = jnp.maximum(share, _NOTHING * terms)
        share = jnp.where(values <= nothing, nothing, jnp.minimum(share, digits))
        rounded = unit * typical / lengths
        changes = rounded @ (self.forces + self.sizes.curve(rounded)) + unit * pulls @ self.push
        sampled = 2 * (self.noise.smooth + jnp.maximum(pulls @ self.noise.y, self.blur))
        return share + changes + sampled

    def fall(self, worthwhile: Array, least_curvature: Array) -> Array:
        """What the undamped model gains by reaching the kinks, and by Newton's step along them."""
        problem, operators, springs = self.problem, self.operators, self.springs
        slack = self.multipliers * (self.point.y - self.z)
        on_constraints = jnp.sum(jnp.where(problem.blocks.is_constraint, slack, 0))
        gap = jnp.abs(self.at_y - self.at_z - slack.sum() + on_constraints) + jnp.abs(
            on_constraints
        )

        pieces = zip(
            problem.blocks.outers,
            self.models,
            *map(problem.blocks.split, (self.multipliers, self.z)),
            strict=True,
        )
        gap += jnp.abs(
            self.at_z - sum(m.lagrangian(s, z) for h, m, s, z in pieces if not h.is_indicator)
        )

        # Where f is flat, this lets a slope pass if it is as small beside the forces that cancel.
        slopes = accuracy(problem, self.tol) * self.forces + UNITS * problem.eps * self.scales.work
        flat = divide(slopes**2, worthwhile)
        shift = flat + problem.eps * self.scales.work - 2 * least_curvature
        slope = springs.slope(1.0, 0.0)
        d, unsolved = _newton(operators, slope, shift, self.residual, worthwhile)
        # The springs take up any slope across the kinks, but the multipliers might not.
        held = operators.pull(springs.constants * springs.firm(operators.push(d)))
        # Negative curvature far beyond the objective's own must not damp the slope out of sight.
        damped = jnp.maximum(-least_curvature / self.scales.work, 1)
        fall = gap - damped * (self.residual @ d) + held @ held / self.force
        return jnp.where(unsolved < jnp.inf, fall + unsolved, jnp.inf)

    def trusts_curvature(self) -> Array:
        """Curvature that blows up at zero, as entropy's does, holds over no step longer than x."""
        x, (lengths, work, _), share = self.point.x, self.scales, accuracy(self.problem, self.tol)
        allowed = share**0.5 * self.forces + self.sizes.curve(jnp.abs(x) / lengths) / 2
        allowed += share * work + UNITS * self.problem.eps * work**0.5 * jnp.abs(self.value) ** 0.5
        relied_on = (self.operators.curvatures() > work / 2) & (self.residual * x <= 0)
        return jnp.all(~relied_on | (jnp.abs(self.residual) <= allowed))

    def is_strict(self) -> Array:
        """Curvature does not count if it changes as much within the error of x, as that of x⁴."""
        if not self.raw.exact:
            return jnp.bool(False)
        problem, x, (lengths, work, typical) = self.problem, self.point.x, self.scales
        (anywhere,) = probe([x], signed=False)
        nearby = x + 8 * self.tol * anywhere * typical
        linear, _ = linearize(lambda x: problem.first_order(x, self.multipliers), nearby)
        change = jnp.abs(lengths * linear(lengths * anywhere)[1] - self.operators.curve(anywhere))
        unresolved = jnp.where(change > self.sizes.curve(anywhere), 2 * change, 0)
        least = problem.eps**0.6 * self.operators.curvatures() + problem.rounding * work
        return self.springs.is_strict(least + unresolved)

    def has_least_violation(self, given: Array, outside: Array) -> Array:
        """Farkas's test: the constraints' normals cancel among themselves, at a real violation."""
        normals = jnp.where(self.problem.blocks.is_constraint, given, 0)
        cost = normals @ outside
        # The objective is still felt beside the greatest penalties, at about this share.
        share = self.problem.eps**0.4
        sizes = self.sizes.pull(jnp.abs(normals)) + jnp.sqrt(cost * self.operators.curvatures())
        sizes += cost / (1 + jnp.abs(self.point.x) / self.scales.lengths)
        # Nearly parallel normals cancel too, but what is left of them mends the violation soon.
        allowed = jnp.minimum(share * (sizes + share**0.5 * sizes.max()), cost / _FAR_OFF)
        cancel = jnp.abs(self.operators.pull(normals)) <= allowed
        return jnp.all(cancel) & (cost > jnp.abs(normals) @ self.near)


def _judge(problem: Problem, x: Array, multipliers: Array, tol: Array | float) -> Certificate:
    at, blocks = _Examined(problem, x, multipliers, tol), problem.blocks
    strict, worthwhile = at.is_strict(), at.worthwhile()
    negative = at.springs.negative(at.scales.work, x, ~strict)
    feasible, outside = at.feasible, merit.outside(blocks, at.point.y)
    fall = at.fall(worthwhile, negative.curvature)
    # An escape must be long enough to mend the violation, and to show above rounding.
    reach = divide(jnp.abs(multipliers @ outside) + UNITS * worthwhile, -negative.curvature)
    finite = at.stack.is_finite() & all_finite((x, at.residual))
    return Certificate(
        x=x,
        multipliers=at.multipliers,
        value=at.value,
        failure=first_failure(
            (~at.stack.is_valid(), Status.BAD_PARAMETER),
            (at.stack.inner_kink, Status.INNER_KINK),
            (~finite, Status.NONFINITE),
        ),
        feasible=feasible,
        fall=fall,
        stationary=(fall <= worthwhile) & at.trusts_curvature(),
        swamped=feasible & (at.force * problem.eps**0.5 > at.scales.work),
        dropped=jnp.any(at.dropped & blocks.is_constraint),
        least_violation=~feasible
        & (blocks.constrained and at.has_least_violation(multipliers, outside)),
        # Where other multipliers balance too, negative curvature with these proves nothing.
        saddle=negative.saddle & ~jnp.any(at.dropped),
        downhill=at.scales.lengths * negative.direction * jnp.sqrt(jnp.maximum(reach, 1)),
        strict=strict,
        stationarity=norm(at.residual / at.scales.lengths),
        violation=largest(outside),
        violated=jnp.abs(outside) > at.near,
        dim_v=jnp.where(finite, dim_v(problem, x, at.models, at.raw.operators, at.springs), -1),
        steps=1 / at.springs.constants,
        tolerances=at.near,
        frozen=problem.frozen,
    )


def certify(problem: Problem, x: Array, multipliers: Array, tol: Array | float) -> Certificate:
    """Judge x, and once more without the constraints' multipliers if it passes without them.

    Those may be of any size, and B and the units rest on them.
    """
    if not problem.blocks.constrained:
        return _judge(problem, x, multipliers, tol)
    without = jnp.where(problem.blocks.is_constraint, 0, multipliers)

    def is_open(state: tuple[Certificate, Array]) -> Array:
        found, turn = state
        return (turn == 0) | ((turn == 1) & found.dropped & found.stationary)

    def judge(state: tuple[Certificate, Array]) -> tuple[Certificate, Array]:
        _, turn = state
        again = turn > 0
        found = _judge(problem, x, jnp.where(again, without, multipliers), tol)
        return found._replace(dropped=found.dropped | again, saddle=found.saddle & ~again), turn + 1

    return while_loop(is_open, judge, (Certificate.blank(problem, x, multipliers), jnp.int32(0)))[0]
