"""The end of a solve: exact zeros, then the tests of stationarity and of differentiability."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vujax._chain_rule.kernel import Local
from vujax._chain_rule.span import span
from vujax._chain_rule.subspace import direct_subspace
from vujax._function.local_model import LocalModel
from vujax._function.status import Status, first_failure
from vujax._linalg.arrays import all_finite, count, join, largest, norm, probe, split
from vujax._solver.problem import Derivatives, Problem, linearize
from vujax._solver.state import AT_REST, State

# On the matrix-free path, the most entries that the normals may have for their rank to be found.
_MOST_FOR_RANK = 2**22


class Verdict(NamedTuple):
    x: Array
    multipliers: Array
    value: Array
    status: Array
    stationarity: Array
    violation: Array
    dim_v: Array
    differentiable: Array
    steps: Array  # prox steps short enough for the prox's derivative to be the projector on U
    tolerances: Array  # how near a kink each entry of Φ counted as on it


def _polish(problem: Problem, state: State) -> Array:
    """Zero the entries that converge to zero, and put x on the kinks of terms on x itself."""
    blocks, memory, x, eps = problem.blocks, state.memory, state.point.x, problem.eps
    noise, tiny = 16 * eps * memory.reach, eps**0.5 * jnp.maximum(memory.reach, largest(x))
    unresolved = jnp.minimum(10 * jnp.abs(memory.last_step), tiny * state.units)
    limits = jnp.stack([noise * state.units, jnp.maximum(unresolved, noise * state.units)])
    points, finite = jax.vmap(problem.visit)(jnp.where(jnp.abs(x)[None] <= limits, 0, x[None]))
    kinked = jax.vmap(problem.kinked_value, (0, None))(points.y, memory.penalties)
    rise = (points.smooth[1] - points.smooth[0]) + (kinked[1] - kinked[0])
    harmless = finite[1] & (rise <= eps**0.75 * (jnp.abs(points.smooth[0]) + jnp.abs(kinked[0])))
    x = jnp.where(harmless, points.x[1], jnp.where(finite[0], points.x[0], x))
    leaves = split(x, problem.layout.shapes)

    step = 1 / state.curvature
    direct = zip(blocks.outers, blocks.picks, blocks.split(memory.multipliers), strict=True)
    # Coordinates come last, since they alone can be exact.
    for h, pick, s in sorted(direct, key=lambda b: (b[0].is_entrywise, b[0].is_indicator)):
        if pick is not None:
            before = pick.take(leaves)
            after = h.prox(before + step * s, step)
            stays = ((before == 0) & (jnp.abs(after) <= noise)) | (jnp.abs(after - before) > tiny)
            leaves = pick.put(leaves, jnp.where(stays, before, after))
    return join(leaves)


def _dim_v(at: Local, dense: bool) -> Array:
    """The rank that `decompose` finds or, if that takes too much memory, the count of equations."""
    subspace, direct = direct_subspace(at.x, at.models, at.stack.picks)
    others = [model.enforced for i, model in at.models.items() if i not in direct]
    if dense or sum(flags.size for flags in others) * at.layout.size <= _MOST_FOR_RANK:
        return span(at, at.models, None).subspace.dim
    return jnp.minimum(sum(map(count, others), subspace.dim), at.layout.size)


def _balance(
    problem: Problem, state: State, at: Derivatives, models: list[LocalModel], tol: Array | float
) -> tuple[Array, Array, Array]:
    """Multipliers in ∂h, the subgradient of f that they give, and whether it is negligible.

    Multipliers that should vanish are found only to rounding, and nothing cancels that. So if
    those found fail, they are tried without the idle constraints', and then the shortest are.
    """
    blocks, sizes, found = problem.blocks, at.operators.absolute(), state.memory.multipliers
    force, loose = state.curvature * largest(state.lengths), jnp.maximum(tol, problem.eps**0.45)
    idle = blocks.is_constraint & (jnp.abs(found) * at.row_norms <= tol * force)
    tried = [found, *[jnp.where(idle, 0, found)] * blocks.constrained, jnp.zeros_like(found)]
    project = jax.vmap(lambda s: blocks.map(lambda i, s: models[i].project(s), s))
    projected = project(jnp.stack([*tried, blocks.far]))

    def judge(multipliers: Array) -> tuple[Array, Array, Array]:
        """Each entry of the subgradient is measured against the terms that cancel in it."""
        residual = at.gradient + at.operators.pull(multipliers)
        allowed = loose * (jnp.abs(at.gradient) + sizes.curve(state.lengths))
        allowed += sizes.pull(loose * jnp.abs(multipliers) + tol * jnp.abs(projected[-1]))
        allowed += tol * largest(allowed) + problem.eps * force
        return multipliers, residual, jnp.all(jnp.abs(residual) <= allowed)

    multipliers, residuals, passed = jax.vmap(judge)(projected[:-1])
    first = jnp.argmax(passed)
    return multipliers[first], residuals[first], passed[first]


def _unresolved_curvature(problem: Problem, state: State, tol: Array | float) -> Array:
    """The change in B within the error of x, if it is as large as B, as at the minimum of x⁴."""
    x, memory = state.point.x, state.memory
    error = 4 * (tol * state.lengths + jnp.abs(memory.last_step)) * probe([x], signed=False)[0]

    def curve(x: Array) -> Array:
        linear, _ = linearize(lambda x: problem.first_order(x, memory.multipliers), x)
        return largest(linear(*probe([x], signed=False))[1])

    sizes = jax.vmap(curve)(jnp.stack([x, x + error, x - error]))
    return jnp.where(sizes.max() > 2 * sizes[0], sizes.max(), 0)


def _is_differentiable(
    problem: Problem,
    state: State,
    at: Derivatives,
    models: list[LocalModel],
    steps: Array,
    tol: Array | float,
) -> Array:
    """Whether 0 lies in the relative interior of ∂f, and the U-Hessian is positive definite.

    Pushed outward, the multipliers keep only the kinks that hold firmly. Stiff springs on those
    must outweigh weak negative ones on all active kinks, and a little negative curvature.
    """
    blocks, eps, multipliers = problem.blocks, problem.eps, state.memory.multipliers
    centre = blocks.map(lambda i: models[i].subgradient)
    if blocks.constrained:  # a cone has no size of its own
        force = state.curvature * jnp.maximum(largest(state.point.x), state.memory.reach)
        centre *= jnp.where(blocks.is_constraint, force / at.row_norms, 1)
    pushed = multipliers + eps**0.45 * (multipliers - centre)
    _, firm = jax.linearize(lambda w: blocks.dual(w, steps)[0], state.point.y + steps * pushed)

    def slope(w: Array) -> Array:
        return firm(w) - eps ** (1 / 6) * blocks.map(lambda i, w: models[i].project_v(w), w) / steps

    softening = eps**0.6 * (at.curvature + eps**0.1 * state.curvature)
    softening += _unresolved_curvature(problem, state, tol)
    return at.operators.newton(slope, -softening, probe([at.gradient])[0], eps**0.25).definite


def certify(problem: Problem, state: State, tol: Array | float) -> Verdict:
    """OK means: with Φ moved by `tol` of its size, f is finite and has a tiny subgradient."""
    blocks, layout, eps = problem.blocks, problem.layout, problem.eps
    x = jnp.where(state.status == AT_REST, _polish(problem, state), state.point.x)
    local = Local(problem.f, layout.treedef.unflatten(split(x, layout.shapes)), (), None)
    y, at = blocks.outputs(local.stack), problem.differentiate(x, state.memory.multipliers)
    polished = state._replace(point=state.point._replace(x=x, y=y))

    moves = at.operators.absolute().push(polished.lengths)
    tolerances = jnp.where(y > -blocks.huge, tol * (jnp.abs(y) + moves), 0)
    near = blocks.split(tolerances)
    models = [h.local_model(*a) for h, *a in zip(blocks.outers, local.stack.ys, near, strict=True)]
    multipliers, residual, stationary = _balance(problem, polished, at, models, tol)
    feasible = local.stack.is_inside(near)
    gave_up = state.status == Status.INFEASIBLE
    status = first_failure(
        (~local.stack.is_valid(), Status.BAD_PARAMETER),
        (state.status == Status.UNBOUNDED, Status.UNBOUNDED),
        (local.stack.inner_kink, Status.INNER_KINK),
        (~(local.stack.is_finite() & all_finite((x, residual))), Status.NONFINITE),
        (feasible & stationary & ((state.status == AT_REST) | gave_up), Status.OK),
        (feasible & gave_up, Status.STALLED),
        (True, state.status),
    )

    def outside(i: int, y: Array) -> Array | float:
        return blocks.outers[i].envelope_gradient(y, 1.0) if blocks.outers[i].is_indicator else 0.0

    steps = at.row_norms**2 * eps ** (1 / 3) / state.curvature
    balanced = polished._replace(memory=state.memory._replace(multipliers=multipliers))
    strict = _is_differentiable(problem, balanced, at, models, steps, tol)
    return Verdict(
        x=x,
        multipliers=multipliers,
        value=local.stack.finite_value(),
        status=status,
        stationarity=norm(residual),
        violation=largest(blocks.map(outside, y)).astype(x.dtype),
        dim_v=jnp.where(all_finite(residual), _dim_v(local, problem.dense), -1),
        differentiable=(status == Status.OK) & strict,
        steps=steps,
        tolerances=tolerances,
    )
