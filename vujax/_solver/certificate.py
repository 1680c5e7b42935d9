"""Whether a point is a local minimiser: a function of f, the point and its multipliers alone.

The undamped model at the point must predict no fall beyond the accuracy of f, and must not curve
downward. Both tests are made in the units of `Scales`, so they have none of their own. Where the
model is singular to rounding or beside a pole, f itself must show no fall either.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vujax._function.status import Status, first_failure
from vujax._jax.control import fori_loop, while_loop
from vujax._linalg.arrays import all_finite, count, divide, epsilon, largest, norm, probe, split
from vujax._solver import merit, poles, valley
from vujax._solver.curvature import Strictness
from vujax._solver.derivatives import first_order, linearize
from vujax._solver.dimension import dim_v
from vujax._solver.examined import Examined, accuracy
from vujax._solver.pins import Pins
from vujax._solver.problem import Frozen, Problem
from vujax._solver.scaling import borne_out
from vujax._solver.semidefinite import any_semidefinite
from vujax._subproblem.operators import Dense, Linear, Operators
from vujax._subproblem.precision import UNITS, Precision

# At a minimum of the violation, its slope would take more than this many lengths to remove it.
_FAR_OFF = 10
# A first solve need only halve its residual.
_ROUGH = 0.5
# Steps that converge linearly rest this many tolerances from their limit, at a rate of 8/9.
_NEARBY = 8


class Certificate(NamedTuple):
    x: Array
    multipliers: Array
    value: Array
    failure: Array  # a `Status` other than OK if f is not fit to be judged here
    feasible: Array
    fall: Array  # what the undamped model still predicts
    worthwhile: Array  # the least fall that counts
    unbalanced: Array  # the slope that is left, times x
    stationary: Array  # whether no fall worth having is left
    swamped: Array  # whether the constraints' forces are so large that they blur the objective
    dropped: Array  # whether the balance is better without the constraints' multipliers
    least_violation: Array  # whether the constraints fail, and no step mends them to first order
    saddle: Array  # whether f curves downward along U
    downhill: Array  # a step of negative curvature, in U or behind a weak kink; or zero
    lower: Array  # a point that the model does not see, down a valley or off a pole; or x
    strict: Array  # whether all kinks hold firmly, and the U-Hessian is positive definite
    stationarity: Array
    violation: Array
    distances: Array  # of each entry, or of its block, from its constraint; zero within rounding
    dim_v: Array
    steps: Array  # prox steps short enough for the prox's derivative to be the projector on U
    tolerances: Array  # how near a kink each entry of Φ counted as on it
    terms: Array  # the size of each entry of Φ, without cancellation; empty if none has units
    frozen: Frozen

    @classmethod
    def blank(cls, problem: Problem, x: Array, multipliers: Array) -> "Certificate":
        y, zero, no, none = multipliers, jnp.zeros((), x.dtype), jnp.bool(False), jnp.int32(0)
        return cls(
            x=x,
            multipliers=y,
            value=zero,
            failure=none,
            feasible=no,
            fall=zero,
            worthwhile=zero,
            unbalanced=zero,
            stationary=no,
            swamped=no,
            dropped=no,
            least_violation=no,
            saddle=no,
            downhill=x,
            lower=x,
            strict=no,
            stationarity=zero,
            violation=zero,
            distances=y,
            dim_v=none,
            steps=y,
            tolerances=y,
            terms=y if any_semidefinite(problem.blocks) else y[:0],
            frozen=problem.frozen,
        )


def _newton(
    operators: Operators, slope: Linear, shift: Array, residual: Array, worthwhile: Array
) -> tuple[Array, Array]:
    """Newton's step, and a bound on the fall that it leaves out. Infinite if there is no step."""
    solve, tol = operators.factorize(slope, shift), Precision(epsilon(shift.dtype)).quarter
    if isinstance(operators, Dense):
        d, definite, _ = solve(-residual, tol)
        return d, jnp.where(definite, 0, jnp.inf).astype(d.dtype)

    def bound(left: Array) -> Array:
        return left @ (left / shift)

    def refine(i: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Where f is flat, iterations only chase rounding. So a rough solve gets its chance."""
        (d, left, _), is_small = state, bound(state[1]) <= worthwhile / 4
        step = solve(jnp.where(is_small, 0, -left), jnp.where(i == 0, _ROUGH, tol).astype(d.dtype))
        d += step.solution
        left = residual + operators.curve(d) + shift * d + operators.pull(slope(operators.push(d)))
        unsolved = jnp.where(is_small | (step.unsolved > tol**2), bound(left), 0) + abs(left @ d)
        return d, left, jnp.where(step.definite & (state[2] < jnp.inf), unsolved, jnp.inf)

    d, _, unsolved = fori_loop(0, 2, refine, (0 * residual, residual, 0 * worthwhile))
    return d, unsolved


def _fall(at: Examined, least_curvature: Array, hardening: Array) -> Array:
    """What the undamped model gains by reaching the kinks, and by Newton's step along them."""
    problem, operators, springs = at.problem, at.operators, at.springs
    # Where f is flat, this lets a slope pass if it is as small beside the forces that cancel.
    slopes = accuracy(problem, at.tol) * at.forces + UNITS * problem.eps * at.scales.work
    flat = slopes * divide(slopes, at.worthwhile)
    shift = flat + problem.eps * at.scales.work - 2 * least_curvature
    slope = springs.slope(hardening, 0.0)
    d, unsolved = _newton(operators, slope, shift, at.residual, at.worthwhile)
    # The springs take up any slope across the kinks, but the multipliers might not.
    held = operators.pull(hardening * springs.constants * springs.firm(operators.push(d)))
    # Negative curvature far beyond the objective's own must not damp the slope out of sight.
    damped = jnp.maximum(-least_curvature / at.scales.work, 1)
    fall = at.gap - damped * (at.residual @ d) + held @ held / at.force
    return jnp.where(unsolved < jnp.inf, fall + unsolved, jnp.inf)


def _has_vanished(at: Examined) -> Array:
    """Whether x, f and its slope underflow together, as beside an origin where the slope is NaN."""
    # A second derivative holds fourth powers, but in float32 those underflow in ordinary units.
    power = 4 if at.value.dtype == jnp.float64 else 2
    small = (jnp.finfo(at.value.dtype).tiny / at.problem.eps) ** (1 / power)
    sizes = at.point.x, at.residual / at.scales.lengths, at.value / small
    return jnp.any(at.point.x != 0) & (largest(sizes) <= small)


def _strictness(at: Examined) -> Strictness:
    """Curvature does not count if it changes as much within the error of x, as that of x⁴."""
    if at.raw.linear is None:
        return Strictness(jnp.bool(False), jnp.ones_like(at.force))
    problem, x, (lengths, work, typical) = at.problem, at.point.x, at.scales
    (anywhere,) = probe([x], signed=False)
    nearby = x + _NEARBY * at.tol * anywhere * typical
    linear, _ = linearize(lambda x: first_order(problem, x, at.multipliers), nearby)
    change = jnp.abs(lengths * linear(lengths * anywhere)[1] - at.operators.curve(anywhere))
    unresolved = jnp.where(change > at.sizes.curve(anywhere), 2 * change, 0)
    least = problem.precision.tolerance * at.operators.curvatures() + problem.rounding * work
    return at.springs.strictness(least + unresolved)


def _has_least_violation(at: Examined, given: Array, outside: Array) -> Array:
    """Farkas's test: the constraints' normals cancel among themselves, at a real violation."""
    normals = jnp.where(at.problem.blocks.is_constraint, given, 0)
    cost = normals @ outside
    # The objective is still felt beside the greatest penalties, at about this share.
    share = at.problem.precision.beside_penalty
    sizes = at.sizes.pull(jnp.abs(normals)) + jnp.sqrt(cost * at.operators.curvatures())
    sizes += cost / (1 + jnp.abs(at.point.x) / at.scales.lengths)
    # Nearly parallel normals cancel too, but what is left of them mends the violation soon.
    allowed = jnp.minimum(share * (sizes + share**0.5 * sizes.max()), cost / _FAR_OFF)
    cancel = jnp.abs(at.operators.pull(normals)) <= allowed
    return jnp.all(cancel) & (cost > jnp.abs(normals) @ at.near)


def _judge(problem: Problem, x: Array, multipliers: Array, tol: Array | float) -> Certificate:
    at, blocks = Examined(problem, x, multipliers, tol), problem.blocks
    strict, hardening = _strictness(at)
    negative = at.springs.negative(at.scales.work, x, ~strict)
    feasible, outside = at.feasible, merit.outside(blocks, at.point.y)
    distances = merit.distances(blocks, at.point.y)
    fall = _fall(at, negative.curvature, hardening)
    vanished = _has_vanished(at)
    swamping = at.swamping(fall)
    is_negligible = (fall <= at.worthwhile) & (fall < jnp.inf) & ~swamping.is_inexcusable
    stationary = is_negligible | vanished
    lower = valley.lower_point(at, feasible & ~strict & ~vanished)
    lower = jnp.where(stationary & ~vanished & jnp.all(lower == x), poles.lower_point(at), lower)
    # An escape must be long enough to mend the violation, and to show above rounding.
    reach = divide(jnp.abs(multipliers @ outside) + UNITS * at.worthwhile, -negative.curvature)
    finite = at.stack.is_finite() & all_finite((x, at.residual))
    terms = jnp.abs(at.point.y) + at.sizes.push(borne_out(at.scales, x) / at.scales.lengths)
    rank = dim_v(problem, x, at.models, at.raw.operators, at.springs)
    # Where other multipliers balance too, negative curvature with these proves nothing.
    has_others = jnp.any(at.dropped) | (rank < sum(count(model.enforced) for model in at.models))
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
        unbalanced=jnp.abs(at.residual) @ jnp.abs(x / at.scales.lengths),
        worthwhile=at.worthwhile,
        stationary=stationary & jnp.all(lower == x),
        swamped=swamping.is_doubtful,
        dropped=jnp.any(at.dropped & blocks.is_constraint),
        least_violation=~feasible
        & (blocks.constrained and _has_least_violation(at, multipliers, outside)),
        saddle=negative.saddle & ~(has_others | at.raw.guessed),
        downhill=at.scales.lengths * negative.direction * jnp.sqrt(jnp.maximum(reach, 1)),
        lower=lower,
        strict=strict,
        stationarity=norm(at.residual / at.scales.lengths),
        violation=problem.violation(at.point.y),
        distances=jnp.where(distances > at.noise.y, distances, 0),
        dim_v=jnp.where(finite, rank, -1),
        steps=1 / (hardening * at.springs.constants),
        tolerances=at.near,
        terms=terms if any_semidefinite(blocks) else terms[:0],
        frozen=problem.frozen,
    )


def _judge_pinned(
    problem: Problem, x: Array, multipliers: Array, tol: Array | float
) -> Certificate:
    """Judge the variables that have a slope. The others must be held by the multipliers found."""
    if not problem.may_pin:
        return _judge(problem, x, multipliers, tol)
    _, pull = problem.pullback(x)
    pins = Pins.at(problem.into_sets, x, pull(1, multipliers))
    found = _judge(problem.with_pins(pins), x, multipliers, tol)
    holds = jnp.all(pins.holding(pull(1, found.multipliers)).mask == pins.mask)
    blocks, inward = problem.blocks, split(pins.inward, problem.layout.shapes)
    signs = blocks.map(lambda i: pick.take(inward) if (pick := blocks.picks[i]) else 0.0)
    is_pinned = blocks.is_constraint & (signs != 0)
    return found._replace(
        multipliers=jnp.where(is_pinned, -signs * jnp.inf, found.multipliers),
        stationary=found.stationary & holds,
        least_violation=found.least_violation & holds,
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
        found = _judge_pinned(problem, x, jnp.where(again, without, multipliers), tol)
        return found._replace(dropped=found.dropped | again, saddle=found.saddle & ~again), turn + 1

    return while_loop(is_open, judge, (Certificate.blank(problem, x, multipliers), jnp.int32(0)))[0]
