"""One step: the model, the search, the move, and what the next step remembers of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function.status import Status, first_failure
from vujax._jax.pytree import select
from vujax._linalg.arrays import all_finite, largest, norm
from vujax._solver import chains, feasibility, merit, nesting, stopping
from vujax._solver.acceptance import Search, search
from vujax._solver.damping import SHORTER, after_step, missed_curvature
from vujax._solver.model import Model
from vujax._solver.pins import Pins
from vujax._solver.problem import Point, Problem
from vujax._solver.scaling import Sizes
from vujax._solver.state import Memory, Phase, Resolution, State
from vujax._subproblem.operators import Dense
from vujax._subproblem.precision import HIDDEN

_PROGRESS = "step {:3d}   value {:+.12e}   stationarity {:.1e}   length {:.1e}"
# Until a certificate fails, a rejected step's multipliers must gain two digits of the balance.
_BETTER_BALANCE = 0.01


class _Move(NamedTuple):
    """Where a search has led."""

    point: Point
    multipliers: Array
    step: Array  # in the units of x
    damping: Array  # for the next step, in units of `Scales.work`
    branches: nesting.Branches


def _pinned(problem: Problem, point: Point, memory: Memory) -> tuple[Problem, Point]:
    slopes = problem.pullback(point.x)[1](1, memory.multipliers)
    pins = Pins.at(problem.into_sets, point.x, jnp.where(all_finite(point), slopes, 0))
    problem = problem.with_pins(pins.holding(slopes))
    x = pins.released(slopes, memory.sizes.extent)
    return problem, problem.evaluate(jnp.where(jnp.any(x != point.x), problem.into_sets(x), x))


def _model(whole: Problem, point: Point, memory: Memory) -> Model:
    """That of f as this step sees it: with its nested kinks as terms, and its pins as constants."""
    problem = whole.without_objective(memory.is_restoring)
    if problem.taps:
        # Every other failed certificate is followed by one step that holds all kinks alike.
        evenly = (memory.checks % 2 == 1) & (largest([memory.last_step, memory.escape]) == 0)
        problem, multipliers = nesting.for_step(
            problem, point.x, memory.multipliers, memory.branches, evenly
        )
        point, memory = problem.evaluate(point.x), memory._replace(multipliers=multipliers)
    if problem.may_pin:
        problem, point = _pinned(problem, point, memory)
    return Model(problem, point, memory)


def _staying_multipliers(model: Model, found: Search) -> Array:
    """At a critical point, rounding may reject every step. Its multipliers still balance x."""
    old, new = model.memory.multipliers, found.step.multipliers
    before, after = (norm(model.gradient + model.operators.pull(s)) for s in (old, new))
    is_better = after < jnp.where(model.memory.checks > 0, before, _BETTER_BALANCE * before)
    return jnp.where(is_better & ~model.escaping, new, old)


def _next_damping(model: Model, found: Search, d: Array) -> Array:
    shrinkage = jnp.where(largest(model.memory.last_step) > 0, largest(d) / model.last_length, 1)
    was_hard = (found.trials > 2) & jnp.all(found.shares == 1)  # backtracking is no such sign
    damping = after_step(found.step.damping, found.step.ratio, shrinkage, was_hard)
    if isinstance(model.operators, Dense):
        missed = missed_curvature(model.operators, model.convex, d)
        damping = jnp.maximum(damping, jnp.where(model.is_mended, missed, 0))
    return damping / model.scales.work


def _retry(model: Model, found: Search, near: Array) -> _Move:
    """The move after a step on nested kinks has failed.

    Its weights may have been off, and half of the way to its multipliers is always sound. Or it has
    crossed a kink, past which the kinks further out have other normals. Then it ends on that one.
    """
    problem, point, old, step = model.problem, model.point, model.memory.multipliers, found.step
    multipliers = jnp.where(all_finite(step.multipliers), (old + step.multipliers) / 2, old)
    share = nesting.first_crossing(problem, point.y, model.operators.push(step.d), near)
    whole = model.scales.lengths * step.d
    short, _, usable, _ = problem.visit(problem.into_sets(point.x + share * whole), multipliers)
    after = merit.kinked(problem.blocks, short.y, model.penalties).total
    gains = (point.smooth - short.smooth) + (model.kinked.total - after) >= -model.noise
    new = select(usable & gains & (share < 1), short, point)
    damping = found.start.damping / model.scales.work
    return _Move(new, multipliers, whole, damping, model.memory.branches)


def _move(model: Model, found: Search, near: Array) -> _Move:
    reached, stay = found.step.point, (model.point, _staying_multipliers(model, found))
    new, multipliers = select(found.accepted, (reached, found.step.multipliers), stay)
    moved = new.x - model.point.x
    damping = _next_damping(model, found, moved / model.scales.lengths)
    move = _Move(new, multipliers, moved, damping, model.memory.branches)
    if not model.problem.taps:
        return move
    move = select(found.reweigh, _retry(model, found, near), move)
    tried = jnp.where(all_finite(reached), reached.x, move.point.x)
    branches = nesting.after_step(model.problem, tried, move.point.x, move.multipliers, near)
    return move._replace(branches=branches)


def _sizes(model: Model, found: Search, new: Point) -> Sizes:
    """On the way to a pole, the curvature says nothing of f over a variable's earlier extent."""
    sinks = jnp.any(found.shares < 1) & (jnp.abs(new.x) < jnp.abs(model.point.x) / 2)
    return model.sizes._replace(extent=jnp.where(sinks, 0, model.sizes.extent))


def _bends(model: Model, new: Point) -> Array:
    old, operators = model.point, model.derivatives.operators
    before, after = (jnp.where(model.problem.blocks.is_constraint, y, 0) for y in (old.y, new.y))
    tangent = jnp.where(model.problem.blocks.is_constraint, operators.push(new.x - old.x), 0)
    return jnp.nan_to_num(jnp.abs(after - before - tangent))


def _without_drag(model: Model, found: Search, memory: Memory) -> Memory:
    """After a step that the constraints have set, the damping and its share of their forces go."""
    share = chains.useful_share(model, found.step.d, found.step.multipliers)
    share = jnp.where(found.accepted & jnp.any(memory.unmet > 0), share, 1)
    undone = SHORTER ** (found.rejections + 1).astype(share.dtype)
    eased = jnp.minimum(memory.damping, found.step.damping / (undone * model.scales.work))
    return memory._replace(
        multipliers=jnp.where(model.problem.blocks.is_constraint, share, 1) * memory.multipliers,
        damping=jnp.where(share < 1, eased, memory.damping),
    )


def _remembered(model: Model, found: Search, move: _Move, stop: stopping.Stop) -> Memory:
    problem, memory, new = model.problem, model.memory, move.point
    damping = jnp.where(model.escaping, 0, move.damping)
    fell = found.accepted & (found.step.predicted > HIDDEN * model.noise) & ~found.step.blocked
    return memory._replace(
        x=new.x,
        multipliers=move.multipliers,
        penalties=model.limits.next(found.penalties, move.multipliers),
        damping=jnp.where(stop.confirms, stopping.confirming_damping(problem), damping),
        last_step=move.step,
        bends=_bends(model, new) if problem.blocks.constrained else memory.bends,
        sizes=_sizes(model, found, new),
        first_work=model.first_work,
        escape=jnp.zeros_like(new.x),
        stagnant_steps=stop.stagnant_steps,
        idle_checks=jnp.where(fell, 0, memory.idle_checks),
        branches=move.branches,
    )


def _logged(whole: Problem, model: Model, move: _Move, state: State, progress: bool) -> Array:
    """The history with this step's row, which `progress` also prints."""
    if not (progress or len(state.history)):
        return state.history
    value, (gradient, operators, *_) = model.value, model.derivatives
    if model.problem.heed is not None:
        value = whole.stack(model.point.x).finite_value()
    residual = norm(gradient + operators.pull(model.memory.multipliers))
    if progress:
        jax.debug.print(_PROGRESS, state.steps + 1, value, residual, largest(move.step))
    history = state.history
    return history.at[state.steps].set(jnp.stack([value, residual])) if len(history) else history


def step(
    problem: Problem, tol: Array | float, max_steps: int, progress: bool, state: State
) -> State:
    whole = problem.in_units(state.memory.units)
    model = _model(whole, state.point, state.memory)
    finite = all_finite((model.value, model.curvature, model.noise, model.scales))
    found = search(model, finite & (state.phase == Phase.STEPPING))

    near = feasibility.nearness(model, tol)
    unmet = feasibility.unmet(model, near)
    best = feasibility.best_so_far(model, near, jnp.all(unmet == 0))
    move = _move(model, found, near)
    stop = stopping.judge(model, found, move.step, best, tol)
    move = move._replace(point=select(stop.unbounded | stop.runs, model.point, move.point))
    lasting = jnp.where(model.crossing, 0, unmet)  # rounding would hide it one step further on
    memory = _remembered(model, found, move, stop)._replace(unmet=lasting, best=best)

    status = first_failure(
        (~finite, Status.NONFINITE),
        (stop.unbounded, Status.UNBOUNDED),
        (stop.runs, Status.STALLED),
        (True, Status.MAX_STEPS),
    )
    is_restored = memory.is_restoring & jnp.all(unmet == 0)
    phase = first_failure(
        (status != Status.MAX_STEPS, jnp.int32(Phase.ENDING)),
        (stop.rests | is_restored, jnp.int32(Phase.AT_REST)),
        (state.steps + 1 >= max_steps, jnp.int32(Phase.ENDING)),
    )
    return state._replace(
        point=move.point,
        memory=_without_drag(model, found, memory) if model.is_chained else memory,
        resolution=Resolution(model.scales, model.noise),
        phase=phase,
        status=status,
        escape_failed=model.escaping & ~found.accepted,
        steps=state.steps + 1,
        history=_logged(whole, model, move, state, progress),
    )
