"""The driver: steps until x rests, then the certificate and the derivative."""

import functools
import numbers
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function.entry import compiled_at_point
from vujax._function.function import Function
from vujax._function.status import Status
from vujax._jax.control import while_loop
from vujax._jax.layout import Layout, as_arrays
from vujax._jax.pytree import PyTree, has_known_shapes
from vujax._jax.queue import queued_while
from vujax._jax.streamline import busy, streamlined
from vujax._linalg.arrays import join, split
from vujax._linalg.spelled_out import spelled_out
from vujax._solver.certificate import Certificate
from vujax._solver.closure import close
from vujax._solver.method import FEWEST_SPARSE, choose
from vujax._solver.problem import Frozen, Problem
from vujax._solver.sensitivity import implicit
from vujax._solver.solution import History, Solution
from vujax._solver.state import Memory, Phase, State, start
from vujax._solver.step import step
from vujax._solver.verdict import conclude
from vujax._subproblem.sparse import Structure


def _solve(
    problem: Problem,
    tol: Array | float,
    max_steps: int,
    progress: bool,
    state: State,
) -> tuple[State, Certificate]:
    """Step until x rests, and go on for as long as the certificate gives a reason to."""
    advance = functools.partial(step, problem, tol, max_steps, progress)

    def is_unfinished(state: State) -> Array:
        return (state.phase != Phase.FINISHED) & (state.steps <= max_steps)

    def is_stepping(state: State) -> Array:
        return is_unfinished(state) & (state.phase == Phase.STEPPING)

    def attempt(both: tuple[State, Certificate]) -> tuple[State, Certificate]:
        state = busy(lambda: queued_while(is_stepping, advance, both[0]))
        return queued_while(
            lambda both: is_unfinished(both[0]) & ~is_stepping(both[0]),
            lambda both: conclude(problem, tol, max_steps, both[0]),
            (state, both[1]),
        )

    x, memory = state.point.x, state.memory
    first = state, Certificate.blank(problem.in_units(memory.units), x, memory.multipliers)
    return while_loop(lambda both: is_unfinished(both[0]), attempt, first)


@functools.partial(compiled_at_point, many_kernels=True)
def _minimize(
    f: Function,
    x0: PyTree,
    args: tuple,
    packed: Array | None,
    tol: Array | float | None,
    max_steps: int,
    matrix_free: bool | None,
    history: bool,
    progress: bool,
) -> Solution:
    layout, closed = Layout.of(x0), close(f, x0, args)
    without_inputs = closed.replace(inputs=None)

    def build(inputs: list, like: Array, frozen: Frozen | None = None) -> Problem:
        return Problem(without_inputs.replace(inputs=inputs), layout, like, method, frozen)

    inputs, x, packed, tol = jax.lax.stop_gradient(
        (closed.inputs, join(layout.flatten(x0)), packed, tol)
    )
    method: bool | Structure | None = matrix_free
    if matrix_free is None and layout.size >= FEWEST_SPARSE and has_known_shapes(inputs):
        method = choose(build(closed.inputs, x), x)
    problem = build(inputs, x)
    usual = problem.precision.tolerance
    tol = usual if tol is None else jnp.clip(tol, problem.rounding).astype(x.dtype)

    def solve() -> tuple[State, Certificate]:
        first = start(problem, x, packed, history * (max_steps + 1))
        return _solve(problem, tol, max_steps, progress, first)

    last, end = streamlined(solve, spelled_out)
    x, multipliers, value = implicit(build, closed.inputs, end, last.status == Status.OK)

    # A finished solve may be the start of another problem, which its tiny steps would slow down.
    balanced = jnp.where(jnp.isfinite(end.multipliers), end.multipliers, 0)
    forgotten = Memory.blank(problem)._replace(
        multipliers=balanced,
        sizes=last.memory.sizes,
        branches=last.memory.branches,
        units=end.frozen.units,
    )
    log = (
        last.history.at[last.steps].set(jnp.stack([end.value, end.stationarity]))
        if history
        else None
    )
    return Solution(
        x=layout.unflatten(split(x, layout.shapes)),
        value=value,
        status=last.status,
        steps=last.steps,
        stationarity=end.stationarity,
        violation=end.violation,
        multipliers=problem.in_units(end.frozen.units).by_term(end.x, multipliers),
        dim_v=end.dim_v,
        differentiable=end.strict & (last.status == Status.OK),
        history=None if log is None else History(*log.T),
        _packed=jnp.where(last.status == Status.MAX_STEPS, last.memory.pack(), forgotten.pack()),
    )


def minimize(
    f: Function,
    x0: PyTree | Solution,
    *args: Any,
    tol: Array | float | None = None,
    max_steps: int = 500,
    matrix_free: bool | None = None,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Find a local minimiser of f, with Newton's quadratic rate once the kinks are known.

    The solution's `x`, `multipliers` and `value` are differentiable, forward and reverse, in
    `args`, in weights, and in values that Φ closes over.

    Args:
        f: The function. Each Φ must be smooth, and need not be convex. If JAX has no second
            derivative of it, the curvature is estimated from gradients.
        x0: The start, any pytree of real floating-point arrays, feasible or not. An earlier
            `Solution` is a warm start, and with `max_steps=1` that steps the solver by hand.
        *args: Passed on to every Φ. Arrays and floats are traced; anything else is static.
        tol: The relative accuracy of x: by default 4e-10 in float64 and 7e-5 in float32. The
            last step usually takes it much further.
        max_steps: The most steps to take.
        matrix_free: Whether to use only products with the Jacobian and the Hessian, in memory
            linear in x. By default that is done past 600 variables, or past 2,048 with many
            coupled kinks, unless both are sparse.
        history: Whether to record the value and the stationarity at each step.
        progress: Whether to print a line at each step.

    Examples:
        >>> lasso = vu.smooth(lambda w, a: jnp.sum((w - a) ** 2) / 2) + vu.L1Norm()
        >>> s = vu.minimize(lasso, jnp.ones(2), jnp.array([3.0, 0.5]))
        >>> print(s.x.round(9), vu.Status(int(s.status)).name)
        [2. 0.] OK
    """
    if not (isinstance(max_steps, numbers.Integral) and max_steps >= 1):
        raise ValueError(f"max_steps must be a positive Python int, got {max_steps!r}.")
    if tol is not None and (jnp.ndim(tol) or (isinstance(tol, numbers.Real) and not 0 <= tol < 1)):
        raise ValueError(f"tol must be a scalar in [0, 1) or None, got {tol!r}.")
    x0, memory = (x0.x, x0._packed) if isinstance(x0, Solution) else (as_arrays(x0), None)
    options = tol, int(max_steps), matrix_free, history, progress
    return _minimize(f, x0, args, memory, *options)
