"""J and B at a point: as matrices, as a band, as products, or estimated from gradients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function.linearization import NO_DERIVATIVE
from vujax._jax.varying import vary_like
from vujax._linalg.arrays import largest, require_dense
from vujax._solver.problem import Problem
from vujax._subproblem.operators import Dense, Operators
from vujax._subproblem.sparse import Sparse


class Derivatives(NamedTuple):
    gradient: Array  # of the smooth term
    operators: Operators  # J, and the Hessian B of the Lagrangian
    linear: Callable | None  # d ↦ (Jd, Bd) by JAX, or None if B is a secant estimate
    guessed: Array | bool = False  # whether a negative curvature stands in for one that is NaN

    def scaled(self, lengths: Array) -> tuple[Array, Operators]:
        return lengths * self.gradient, self.operators.scaled(lengths)


def linearize(function: Callable, x: Any) -> tuple[Callable, Any]:
    """The derivative of a function that returns (output, aux), and the aux.

    As the transpose of a pullback, it also serves a Φ with a `custom_vjp`.
    """
    output, pull, aux = jax.vjp(function, x, has_aux=True)
    push = jax.linear_transpose(lambda cotangent: pull(cotangent)[0], output)
    return lambda tangent: push(vary_like(tangent, x))[0], aux


def first_order(problem: Problem, x: Array, multipliers: Array) -> tuple[tuple[Array, Array], ...]:
    """Φ(x) and the Lagrangian's gradient; then the smooth term's and the Lagrangian's."""
    point, pull = problem.pullback(x)
    slope = pull(1, multipliers)
    return (point.y, slope), (pull(1, jnp.zeros_like(multipliers)), slope)


def _above_underflow(x: Array) -> Array:
    """x with no entry whose square underflows, unless it is zero or all entries are small."""
    limits = jnp.finfo(x.dtype)
    least = jnp.minimum(float(limits.tiny / limits.eps) ** 0.5, limits.eps * largest(x))
    return jnp.where(jnp.abs(x) < least, jnp.sign(x) * least, x)


def _linearized(problem: Problem, x: Array, multipliers: Array) -> tuple[Callable, Array]:
    """d ↦ (Jd, Bd), and the smooth term's gradient.

    J and B are taken beside any pins, and beside a bound so near a pole that B would overflow. A
    slope may be far off there. The gradient makes up for that, so the Lagrangian's is the one at x.
    """
    if (pins := problem.pins) is None:
        linear, (gradient, _) = linearize(lambda x: first_order(problem, x, multipliers), x)
        return linear, gradient
    beside, nearby = problem.with_pins(pins.nudged()), _above_underflow(x)
    linear, (gradient, there) = linearize(lambda x: first_order(beside, x, multipliers), nearby)
    here = problem.pullback(x)[1](1, multipliers)
    return linear, gradient + jnp.where(jnp.any(pins.mask | (nearby != x)), here - there, 0)


def _exactly(problem: Problem, x: Array, multipliers: Array) -> Derivatives:
    linear, gradient = _linearized(problem, x, multipliers)
    if problem.dense:
        eye = jnp.eye(len(x), dtype=x.dtype)
        columns, hessian = jax.vmap(linear)(eye)
        infinite, stand_in, guessed = _infinite(problem, hessian.ravel()[:: len(x) + 1])
        hessian = jnp.where(infinite[:, None] | infinite[None], stand_in[None] * eye, hessian)
        return Derivatives(gradient, Dense(columns, hessian), linear, guessed)
    infinite, stand_in, guessed = _infinite(problem, linear(jnp.ones_like(x))[1])

    def push(d: Array) -> Array:
        return linear(d)[0]

    def pull(s: Array) -> Array:
        return jax.linear_transpose(push, x)(vary_like(s, x))[0]

    def curve(d: Array) -> Array:
        return jnp.where(infinite, stand_in * d, linear(jnp.where(infinite, 0, d))[1])

    if problem.structure is not None:
        operators: Operators = Sparse.of(problem.structure, push, pull, curve, x)
    else:
        operators = problem.blocks.matrix_free(push, pull, curve).measured(x)
    return Derivatives(gradient, operators, linear, guessed)


def _infinite(problem: Problem, curvatures: Array) -> tuple[Array, Array, Array]:
    """Which variables have no finite curvature, as in x^1.5 at 0, and what stands in for it.

    It holds over no length, so it counts as none. But unless it is +∞, f may curve downward.
    """
    stand_in = jnp.where(curvatures == jnp.inf, 0, -problem.eps).astype(curvatures.dtype)
    return ~jnp.isfinite(curvatures), stand_in, jnp.isnan(curvatures).any()


def _by_secants(problem: Problem, x: Array, multipliers: Array, extent: Array) -> Derivatives:
    """The quasi-Newton B that meets the secant equation along every axis, from gradients."""
    what = "Φ has no second derivative, so its estimate"
    require_dense((len(x) + len(multipliers), len(x)), what, "Give Φ a `custom_jvp` rule.")
    _, pull = problem.pullback(x)
    outputs = jnp.eye(len(multipliers), dtype=x.dtype)
    columns = jax.lax.map(lambda unit: pull(0, unit), outputs).T
    gradient = pull(1, jnp.zeros_like(multipliers))

    known = extent > problem.rounding * largest(extent)
    sizes = jnp.where(known, extent, jnp.maximum(largest(extent), 1))
    steps = problem.precision.secant_step * jnp.where(x < 0, -sizes, sizes)
    ahead = jax.lax.map(lambda move: problem.visit(x + move, multipliers).slope, jnp.diag(steps))
    secants = (ahead - (gradient + columns @ multipliers)[None]) / steps[:, None]
    return Derivatives(gradient, Dense(columns, (secants + secants.T) / 2), None)


def differentiate(problem: Problem, x: Array, multipliers: Array, extent: Array) -> Derivatives:
    """`extent` is the size of each variable, which only a secant estimate needs."""
    try:
        return _exactly(problem, x, multipliers)
    except NO_DERIVATIVE:
        return _by_secants(problem, x, multipliers, extent)
