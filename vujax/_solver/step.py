"""One step: the model, the search, and the update of the damping, multipliers and penalties."""

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function.status import Status, first_failure
from vujax._jax.pytree import select
from vujax._linalg.arrays import all_finite, divide, every, largest, norm
from vujax._solver import chains, merit, nesting, stopping
from vujax._solver.acceptance import FAIR, GOOD, SHORTER, Search, search
from vujax._solver.examined import tolerances
from vujax._solver.model import Model
from vujax._solver.pins import Pins
from vujax._solver.problem import Point, Problem
from vujax._solver.scaling import Sizes
from vujax._solver.state import Feasible, Memory, Phase, Resolution, State
from vujax._subproblem.operators import Dense
from vujax._subproblem.precision import HIDDEN

_PROGRESS = "step {:3d}   value {:+.12e}   stationarity {:.1e}   length {:.1e}"
# After a step that the model foresaw exactly, the damping falls by a factor between these.
_STEEPEST, _RELEASE = 1e-4, 0.05
# The factors after a good step at the least, and after a poor one.
_CAUTIOUS, _WARY = 0.5, 3.0
# A violation that moves to another row may seem this much smaller there, by the rows' norms alone.
_OTHER_WEIGHTS = 10
# Until a certificate fails, a rejected step's multipliers must gain two digits of the balance.
_BETTER_BALANCE = 0.01


def _missed_curvature(model: Model, d: Array) -> Array:
    """A modified B may lack much of the true one's. Steps then overshoot, unseen in the noise."""
    true, modelled = (d @ operators.curve(d) for operators in (model.operators, model.convex))
    is_much = model.is_mended & (true - modelled > GOOD * jnp.abs(modelled))
    return jnp.where(is_much, divide(true - modelled, d @ d), 0)


def _next_damping(model: Model, found: Search, d: Array) -> Array:
    """Damping covers the model's error. It falls as the next step will, for the quadratic rate."""
    ratio, last = found.step.ratio, largest(model.memory.last_step)
    shrink = jnp.where(last > 0, (largest(d) / model.last_length) ** 2, 1)
    shrink = jnp.maximum(jnp.clip(shrink, _STEEPEST, _RELEASE), jnp.abs(1 - ratio))
    was_hard = (found.trials > 2) & jnp.all(found.shares == 1)  # backtracking is no such sign
    after_good = jnp.where(was_hard, _CAUTIOUS, jnp.minimum(shrink, _CAUTIOUS))
    after_poor = jnp.where(ratio > FAIR, 1, _WARY).astype(d.dtype)
    damping = jnp.where(ratio > GOOD, after_good, after_poor) * found.step.damping
    if isinstance(model.operators, Dense):
        damping = jnp.maximum(damping, _missed_curvature(model, d))
    return damping / model.scales.work


def _unmet(model: Model, near: Array) -> Array:
    """The violations that are not yet seen to be mended. They may have moved to other entries."""
    blocks, distances, unmet = model.problem.blocks, model.kinked.distances, model.memory.unmet
    near = blocks.map(blocks.magnitude, near)
    hidden = jnp.where((distances <= near) & (distances > model.rounding.y), distances, 0)
    moved = _OTHER_WEIGHTS * (jnp.sum(hidden / model.row_norms) * model.row_norms - hidden)
    left = jnp.maximum(distances, moved) + model.rounding.y
    return jnp.where(distances > near, distances, merit.still_unmet(unmet, left, near))


def _least_noise(model: Model) -> Array:
    """Near a minimum, all samples of the rounding may agree by chance. Those do not count."""
    earlier = model.memory.best.least_noise
    is_less = (model.noise < earlier) & (model.rounding.smooth > 0)
    return jnp.where(is_less | (earlier == 0), model.noise, earlier)


def _best(model: Model, near: Array, is_mended: Array) -> Feasible:
    point, value, best, blocks = model.point, model.value, model.memory.best, model.problem.blocks
    pieces = zip(blocks.outers, blocks.split(point.y), blocks.split(near), strict=True)
    feasible = every(h.contains(y, tol) for h, y, tol in pieces)
    feasible &= (best.is_feasible | is_mended) & ~model.memory.is_restoring
    best = best._replace(least_noise=_least_noise(model))
    first = jnp.where(best.is_feasible, best.first_value, value)
    here = Feasible(point.x, value, model.memory.multipliers, near, first, best.least_noise)
    return select(feasible & best.is_matched(value, model.noise), here, best)


def _sizes(model: Model, found: Search, new: Point) -> Sizes:
    """On the way to a pole, the curvature says nothing of f over a variable's earlier extent."""
    sinks = jnp.any(found.shares < 1) & (jnp.abs(new.x) < jnp.abs(model.point.x) / 2)
    return model.sizes._replace(extent=jnp.where(sinks, 0, model.sizes.extent))


def _bends(model: Model, new: Point) -> Array:
    old, operators = model.point, model.derivatives.operators
    before, after = (jnp.where(model.problem.blocks.is_constraint, y, 0) for y in (old.y, new.y))
    tangent = jnp.where(model.problem.blocks.is_constraint, operators.push(new.x - old.x), 0)
    return jnp.nan_to_num(jnp.abs(after - before - tangent))


def _staying_multipliers(model: Model, found: Search) -> Array:
    """At a critical point, rounding may reject every step. Its multipliers still balance x."""
    old, new = model.memory.multipliers, found.step.multipliers
    before, after = (norm(model.gradient + model.operators.pull(s)) for s in (old, new))
    is_better = after < jnp.where(model.memory.checks > 0, before, _BETTER_BALANCE * before)
    return jnp.where(is_better & ~model.escaping, new, old)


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


def _retry(model: Model, found: Search, near: Array) -> tuple[Point, Array, Array, Array]:
    """The point, the multipliers, the step and the damping after a step on nested kinks has failed.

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
    return new, multipliers, whole, found.start.damping / model.scales.work


def _pinned(problem: Problem, point: Point, memory: Memory) -> tuple[Problem, Point]:
    slopes = problem.pullback(point.x)[1](1, memory.multipliers)
    pins = Pins.at(problem.into_sets, point.x, jnp.where(all_finite(point), slopes, 0))
    problem = problem.with_pins(pins.holding(slopes))
    x = pins.released(slopes, memory.sizes.extent)
    return problem, problem.evaluate(jnp.where(jnp.any(x != point.x), problem.into_sets(x), x))


def step(
    problem: Problem, tol: Array | float, max_steps: int, progress: bool, state: State
) -> State:
    whole, point, memory = problem.in_units(state.memory.units), state.point, state.memory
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
    model = Model(problem, point, memory)
    value = model.value
    finite = all_finite((value, model.curvature, model.noise, model.scales))
    found = search(model, finite & (state.phase == Phase.STEPPING))
    reached = found.step.point, found.step.multipliers
    new, multipliers = select(found.accepted, reached, (point, _staying_multipliers(model, found)))

    gradient, operators = model.derivatives.gradient, model.derivatives.operators
    near = tolerances(problem, point, operators, model.scales.typical, model.rounding, tol)
    unmet = _unmet(model, near)
    moved, best = new.x - point.x, _best(model, near, jnp.all(unmet == 0))
    damping = _next_damping(model, found, moved / model.scales.lengths)
    if problem.taps:
        retry = _retry(model, found, near)
        new, multipliers, moved, damping = select(
            found.reweigh, retry, (new, multipliers, moved, damping)
        )
        tried = jnp.where(all_finite(reached[0]), reached[0].x, new.x)
        memory = memory._replace(
            branches=nesting.after_step(problem, tried, new.x, multipliers, near)
        )
    stop = stopping.judge(model, found, moved, best, tol)
    is_restored = memory.is_restoring & jnp.all(unmet == 0)
    status = first_failure(
        (~finite, Status.NONFINITE),
        (stop.unbounded, Status.UNBOUNDED),
        (stop.runs, Status.STALLED),
        (True, Status.MAX_STEPS),
    )
    phase = first_failure(
        (status != Status.MAX_STEPS, jnp.int32(Phase.ENDING)),
        (stop.rests | is_restored, jnp.int32(Phase.AT_REST)),
        (state.steps + 1 >= max_steps, jnp.int32(Phase.ENDING)),
    )

    residual = norm(gradient + operators.pull(memory.multipliers))
    if problem.heed is not None and (progress or len(state.history)):
        value = whole.stack(point.x).finite_value()
    if progress:
        jax.debug.print(_PROGRESS, state.steps + 1, value, residual, largest(moved))
    history = state.history
    history = history.at[state.steps].set(jnp.stack([value, residual])) if len(history) else history

    new = select(stop.unbounded | stop.runs, point, new)
    damping = jnp.where(model.escaping, 0, damping)
    fell = found.accepted & (found.step.predicted > HIDDEN * model.noise) & ~found.step.blocked
    memory = memory._replace(
        x=new.x,
        multipliers=multipliers,
        penalties=model.limits.next(found.penalties, multipliers),
        damping=jnp.where(stop.confirms, stopping.confirming_damping(problem), damping),
        last_step=moved,
        bends=_bends(model, new) if problem.blocks.constrained else memory.bends,
        sizes=_sizes(model, found, new),
        first_work=model.first_work,
        escape=jnp.zeros_like(moved),
        stagnant_steps=stop.stagnant_steps,
        idle_checks=jnp.where(fell, 0, memory.idle_checks),
        unmet=unmet,
        best=best,
    )
    if model.is_chained:
        memory = _without_drag(model, found, memory)
    return state._replace(
        point=new,
        memory=memory,
        resolution=Resolution(model.scales, model.noise),
        phase=phase,
        status=status,
        escape_failed=model.escaping & ~found.accepted,
        steps=state.steps + 1,
        history=history,
    )
