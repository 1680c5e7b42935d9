"""The derivative of a solution, by the implicit function theorem.

A solution satisfies ∇smooth + Jᵀλ = 0, and λ = the envelope gradient at Φ(x) + tλ. The
derivative D of the second equation is the projector on V over t, plus the curvature of h on U.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from vujax._jax.settings import full_precision
from vujax._jax.varying import linearized
from vujax._linalg.arrays import dot, every, largest, probe
from vujax._linalg.positive_definite import Solved, conjugate_gradients
from vujax._solver.certificate import Certificate
from vujax._solver.derivatives import Derivatives, differentiate, first_order, linearize
from vujax._solver.problem import Frozen, Problem
from vujax._subproblem.operators import Dense

# From the inputs of a `Closed` function, any x, and what makes the function flat.
Build: TypeAlias = Callable[[list, Array, Frozen], Problem]


def _symmetric_solve(product: Callable, rhs: Array, method: Callable[[Array], Solved]) -> Array:
    """A linear solve that JAX can transpose. It is NaN unless the method converges."""

    def solve(_: Callable, rhs: Array) -> Array:
        solution, definite, unsolved = method(rhs)
        return jnp.where(definite & (unsolved <= jnp.finfo(rhs.dtype).eps), solution, jnp.nan)

    return jax.lax.custom_linear_solve(product, rhs, solve, symmetric=True)


def _respond(
    problem: Problem, at: Derivatives, end: Certificate, force: Array, jump: Array
) -> tuple[Array, Array]:
    """Solve B dx + Jᵀdλ = −force and dλ = D(J dx + t dλ) + jump."""
    operators, t, tol = at.operators, end.steps, problem.precision.tolerance
    shifted = problem.evaluate(end.x).y + t * end.multipliers
    _, slope = linearized(lambda w: problem.blocks.dual(w, t)[0], shifted)
    solve = operators.factorize(slope, 0.0)

    def product(d: Array) -> Array:
        return operators.curve(d) + operators.pull(slope(operators.push(d)))

    def refined(rhs: Array) -> Solved:
        return solve(rhs, problem.precision.refined_solve)

    def balanced(force: Array, pulls: Array) -> tuple[Array, Array]:
        """The move that these forces cause, and the pulls once the kinks have reacted to it."""
        d = jnp.zeros_like(force)
        # In a matrix the stiff kinks round off digits of B. A second solve brings those back.
        for _ in range(2 if isinstance(operators, Dense) else 1):
            left = force + operators.curve(d) + operators.pull(pulls)
            step = _symmetric_solve(product, -left, refined)
            d, pulls = d + step, pulls + slope(operators.push(step))
        return d, pulls

    def schur(s: Array) -> Array:
        """Redundant kinks make it singular. Without `tol`, rounding would make it indefinite."""
        return t * ((1 + tol) * s - balanced(jnp.zeros_like(force), t * slope(s))[1])

    change = _symmetric_solve(
        schur,
        t * balanced(force, jump)[1],
        lambda rhs: conjugate_gradients(schur, rhs, tol, lambda r: r / t),
    )
    return balanced(force, jump + t * slope(change))


def _keeps_the_kinks(
    build: Callable, at: Derivatives, end: Certificate, inputs: list, tangents: list, dx: Array
) -> Array:
    """Whether x can follow all active kinks. Redundant ones may be pulled apart."""

    def equations(both: tuple[list, Array]) -> tuple[list[Array], None]:
        problem = build(*both)
        blocks = zip(problem.blocks.outers, problem.stack(both[1]).ys, near, strict=True)
        models = [(h.local_model(jax.lax.stop_gradient(y), tol), y) for h, y, tol in blocks]
        return [jnp.where(model.enforced, model.equations(y), 0) for model, y in models], None

    problem = build(inputs, end.x)
    near, norms = (
        problem.blocks.split(end.tolerances),
        problem.blocks.split(at.operators.absolute().push(jnp.abs(dx))),
    )
    linear, _ = linearize(equations, (inputs, end.x))
    moves = zip(linear((tangents, dx)), linear((tangents, 0 * dx)), norms, strict=True)
    return every(
        largest(left) <= problem.precision.kept_kink * (largest(alone) + largest(norm))
        for left, alone, norm in moves
    )


def _lagrangian(problem: Problem, end: Certificate, shifted: Array) -> Array:
    """Its derivative in the inputs, with x and λ fixed, is that of the least value.

    h is taken at the prox of Φ(x) + tλ, which follows a kink or a bound that the inputs move.
    """
    at, blocks = problem.evaluate(end.x), problem.blocks
    on_kink = blocks.prox(shifted, end.steps)
    pairs = zip(blocks.outers, blocks.split(on_kink), strict=True)
    total = at.smooth + end.multipliers @ (at.y - on_kink)
    return sum((h.value(z) for h, z in pairs if not h.is_indicator), total)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit(
    build: Build, inputs: list, end: Certificate, solved: Array
) -> tuple[Array, Array, Array]:
    """x, the multipliers and the value, as functions of the inputs."""
    return end.x, end.multipliers, end.value


@full_precision
def _rule(build: Build, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    (inputs, end, solved), given = primals, tangents[0]
    x, multipliers, value = implicit(build, inputs, end, solved)
    end = end._replace(x=x, multipliers=multipliers)
    moving = [i for i, tangent in enumerate(given) if not isinstance(tangent, SymbolicZero)]
    now, change = [inputs[i] for i in moving], [given[i] for i in moving]

    def rebuild(values: list, like: Array = x) -> Problem:
        new = dict(zip(moving, values, strict=True))
        return build([new.get(i, old) for i, old in enumerate(inputs)], like, end.frozen)

    def conditions(values: list) -> tuple[tuple[Array, Array], None]:
        problem = rebuild(values)
        (y, gradient), _ = first_order(problem, x, multipliers)
        return (gradient, problem.blocks.dual(y + end.steps * multipliers, end.steps)[0]), None

    problem = build(inputs, x, end.frozen)
    shifted = problem.evaluate(x).y + end.steps * multipliers
    slopes = jax.grad(lambda values: _lagrangian(rebuild(values), end, shifted))(now)
    dvalue = jnp.where(solved, jnp.ones_like(value), jnp.nan) * dot(slopes, change)
    at = differentiate(problem, x, multipliers, jnp.abs(x))
    if at.linear is None:
        unknown = (jnp.full_like(a, jnp.nan) * dvalue for a in (x, multipliers))
        return (x, multipliers, value), (*unknown, dvalue.astype(value.dtype))
    linear, _ = linearize(conditions, now)
    dx, dmultipliers = _respond(problem, at, end, *linear(change))

    # One change of the inputs in general position decides for all, also in reverse mode.
    anyhow = probe([jnp.asarray(value) for value in now])
    trial = _respond(problem, at, end, *linear(anyhow))[0]
    exists = solved & end.strict & _keeps_the_kinks(rebuild, at, end, now, anyhow, trial)
    factor = jnp.where(exists, jnp.ones_like(value), jnp.nan)
    return (x, multipliers, value), (factor * dx, factor * dmultipliers, dvalue.astype(value.dtype))


implicit.defjvp(_rule, symbolic_zeros=True)
