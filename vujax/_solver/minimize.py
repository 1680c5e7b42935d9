"""The driver: steps until x rests, then the certificate and the derivative."""

import functools
import numbers
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function.function import Function
from vujax._jax.compile import compiled
from vujax._jax.layout import Layout, as_arrays
from vujax._jax.pytree import PyTree, select
from vujax._linalg.arrays import join, largest, norm, split
from vujax._solver.certificate import certify
from vujax._solver.closure import close
from vujax._solver.derivative import implicit
from vujax._solver.model import Model
from vujax._solver.problem import Problem
from vujax._solver.solution import History, Solution
from vujax._solver.state import RUNNING, Memory, State, start
from vujax._solver.step import step

_PROGRESS = "step {:3d}   value {:+.12e}   stationarity {:.1e}   length {:.1e}"


def _run(
    problem: Problem, state: State, tol: Array | float, max_steps: int, log: Array, progress: bool
) -> tuple[State, Array, Array]:
    def unfinished(carry: tuple[State, Array, Array]) -> Array:
        return (carry[0].status == RUNNING) & (carry[1] < max_steps)

    def advance(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, steps, log = carry
        model = Model(problem, state)
        new = step(model, unfinished(carry), tol)
        at, (_, smooth, y) = model.derivatives, state.point
        value = smooth + problem.kinked_value(y, jnp.zeros_like(y))
        residual = norm(at.gradient + at.operators.pull(state.memory.multipliers))
        if progress:
            jax.debug.print(_PROGRESS, steps + 1, value, residual, largest(new.memory.last_step))
        return new, steps + 1, log.at[steps].set(jnp.stack([value, residual])) if len(log) else log

    return jax.lax.while_loop(unfinished, advance, (state, jnp.int32(0), log))


@functools.partial(compiled, many_kernels=True)
def _minimize(
    f: Function,
    x0: PyTree,
    packed: Array | None,
    args: tuple,
    tol: Array | float | None,
    max_steps: int,
    matrix_free: bool | None,
    history: bool,
    progress: bool,
) -> Solution:
    layout, closed = Layout.of(x0), close(f, x0, args)
    without_inputs = closed.replace(inputs=None)

    def build(inputs: list) -> Problem:
        return Problem(without_inputs.replace(inputs=inputs), layout, matrix_free)

    inputs, x, packed, tol = jax.lax.stop_gradient(
        (closed.inputs, join(layout.flatten(x0)), packed, tol)
    )
    problem = build(inputs)
    tol = problem.eps**0.6 if tol is None else jnp.clip(tol, problem.eps**0.8).astype(x.dtype)
    log = jnp.full((history * (max_steps + 1), 2), jnp.nan, x.dtype)
    memory = None if packed is None else Memory.unpack(problem, packed)
    last, steps, log = _run(problem, start(problem, x, memory), tol, max_steps, log, progress)
    end = certify(problem, last, tol)
    x, multipliers, value = implicit(build, closed.inputs, end)

    # A finished solve may be the start of another problem, which its tiny steps would slow down.
    forgotten = jax.tree.map(jnp.zeros_like, last.memory)
    balanced = jnp.where(jnp.isfinite(end.multipliers), end.multipliers, 0)
    forgotten = forgotten._replace(multipliers=balanced, reach=last.memory.reach)
    if history:
        log = log.at[steps].set(jnp.stack([end.value, end.stationarity]))
    return Solution(
        x=layout.unflatten(split(x, layout.shapes)),
        value=value,
        status=end.status,
        steps=steps,
        stationarity=end.stationarity,
        violation=end.violation,
        multipliers=problem.stack(end.x).by_term(problem.blocks.split(multipliers)),
        dim_v=end.dim_v,
        differentiable=end.differentiable,
        history=History(*log.T) if history else None,
        _memory=select(last.status == RUNNING, last.memory, forgotten).pack(),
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
        f: The function. Each Φ must be twice differentiable, and need not be convex.
        x0: The start, any pytree of real floating-point arrays, feasible or not. An earlier
            `Solution` is a warm start, and with `max_steps=1` that steps the solver by hand.
        *args: Passed on to every Φ. Arrays and floats are traced; anything else is static.
        tol: The relative accuracy of x: by default 4e-10 in float64 and 7e-5 in float32. The
            last step usually takes it much further.
        max_steps: The most steps to take.
        matrix_free: Whether to use only products with the Jacobian and the Hessian, in memory
            linear in x. By default that is done past 600 variables.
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
    x0, memory = (x0.x, x0._memory) if isinstance(x0, Solution) else (as_arrays(x0), None)
    return _minimize(f, x0, memory, args, tol, int(max_steps), matrix_free, history, progress)
