"""Newton's method across V onto the active manifold (Theorem 2.19), and a check of its result."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.scipy.sparse.linalg import cg

from vujax._function.local_model import LocalModel, largest_of_each
from vujax._function.protocol import Outer
from vujax._geometry.manifold import Manifold, Models, enforced_equations, subtract
from vujax._jax.control import while_loop
from vujax._jax.pytree import Leaves, nan_unless
from vujax._linalg.arrays import (
    add,
    all_finite,
    divide,
    epsilon,
    every,
    join,
    largest,
    norm,
    reach,
    split,
)
from vujax._linalg.gram_schmidt import combine

# Newton's method needs this many steps only where the manifold turns back on itself.
_MAX_STEPS = 40
_MAX_CG_STEPS = 200


def moved(manifold: Manifold, ys: Leaves) -> Models:
    return {i: model.moved(ys[i]) for i, model in manifold.models.items()}


def _largest_in_summand(model: LocalModel, rows: Array) -> Array:
    """For each of a block's rows, the largest entry among those of the same summand."""
    if not model._stack_axes:
        return jnp.full_like(rows, rows.max())
    enforced = model.enforced.reshape(math.prod(model.enforced.shape[: model._stack_axes]), -1)
    owners, _ = jnp.nonzero(enforced, size=len(rows))
    return jnp.zeros(len(enforced), rows.dtype).at[owners].max(rows)[owners]


def _least_squares(manifold: Manifold, jacobian: Array) -> Array:
    """A left inverse of the rows' Jacobian that relies on the reduced set of equations.

    A model whose normals turn with y has new equations at each point, in a frame of its own
    choosing. No fixed subset of those stays independent, so all of them take part.
    """
    sizes = jnp.max(jnp.abs(jacobian), 1)
    reduced = jnp.zeros(len(sizes), bool).at[manifold.pivots].max(manifold.kept)
    weights, start = [], 0
    for i, room in manifold.rows:
        size, chosen = sizes[start : start + room], reduced[start : start + room]
        if manifold.models[i].conditioning() is not None:
            size, chosen = (_largest_in_summand(manifold.models[i], a) for a in (size, chosen))
        weights.append(jnp.where(chosen, divide(1, size), 0))
        start += room
    weight = jnp.concatenate(weights)
    unused = jnp.diag((~manifold.kept).astype(jacobian.dtype))
    q, r = jnp.linalg.qr(jnp.concatenate([weight[:, None] * jacobian, unused]))
    return solve_triangular(r, q[: len(weight)].T * weight[None])


def _solve_definite(multiply: Callable[[Leaves], Leaves], rhs: Leaves) -> Leaves:
    """Conjugate gradients at any scale of the right side. NaN if they do not converge."""
    eps, shapes = epsilon(rhs[0].dtype), [leaf.shape for leaf in rhs]

    # On one vector: JAX cannot differentiate a linear solve in which some leaves are constant.
    def flat(w: Array) -> Array:
        return join(multiply(split(w, shapes)))

    def solve(multiply: Callable[[Array], Array], rhs: Array) -> Array:
        size = largest(rhs)
        unit = divide(rhs, size)
        found, _ = cg(multiply, unit, tol=4 * eps, maxiter=_MAX_CG_STEPS)
        return nan_unless(largest(multiply(found) - unit) <= eps**0.5, size * found)

    return split(jax.lax.custom_linear_solve(flat, join(rhs), solve, symmetric=True), shapes)


def newton_step(manifold: Manifold, point: Leaves) -> Callable[[Leaves], Leaves]:
    """z ↦ the d in V with C′(point) d = C(z), for the models frozen at `point`."""
    at, subspace = manifold.linearize(point), manifold.subspace
    models = moved(manifold, at.stack.ys)
    if manifold.rows:
        inverse = _least_squares(manifold, manifold.jacobian(at, models))
        slopes = manifold.slopes(models, at.stack.ys)

    # Blocks on x itself other than masks have too many equations for rows. They are solved
    # matrix-free, on the directions that leave the rows unchanged.
    pairs = zip(subspace.models, subspace.picks, strict=True)
    direct = [(model.moved(pick.take(point)), pick) for model, pick in pairs]

    def equations(z: Leaves) -> Leaves:
        return [enforced_equations(model, pick.take(z)) for model, pick in direct]

    def across(w: Leaves) -> Leaves:
        part = [jnp.zeros_like(leaf) for leaf in w]
        for model, pick in zip(subspace.models, subspace.picks, strict=True):
            part = pick.put(part, model.project_v(pick.take(w)))
        return part

    def keeping_rows(w: Leaves) -> Leaves:
        w = across(w)
        if not manifold.rows:
            return w
        return subtract(w, combine(inverse @ slopes(at.push(w)), manifold.basis))

    def step(z: Leaves) -> Leaves:
        d = [jnp.zeros_like(leaf) for leaf in z]
        if manifold.rows:
            rows = manifold.gather(manifold.equations(models, manifold.evaluate(z).ys))
            d = combine(inverse @ rows, manifold.basis)
        if not direct:
            return d
        linear = jax.linearize(equations, point)[1]
        transposed = jax.linear_transpose(lambda w: linear(keeping_rows(w)), point)

        def normal_equations(w: Leaves) -> Leaves:
            return add(transposed(linear(keeping_rows(w)))[0], subtract(w, across(w)))

        (rhs,) = transposed(subtract(equations(z), linear(d)))
        return add(d, keeping_rows(_solve_definite(normal_equations, rhs)))

    return step


def _slack(manifold: Manifold, point: Leaves, u: Leaves, rounding: float) -> Leaves:
    """How far rounding may leave each entry of a point from the manifold.

    Near the origin, Φ may round like a number of size 1, as (x − 1)² − 1 does. That is allowed
    for as long as it is small beside u.
    """
    length = largest(u)
    floor = rounding * length + jnp.minimum(rounding, rounding**0.25 * length)
    return [rounding * (abs(a) + abs(b)) + floor for a, b in zip(point, manifold.x, strict=True)]


def land(manifold: Manifold, u: Leaves) -> Leaves:
    """Go from x + u across V towards the manifold. `is_on_track` tells whether that arrived."""
    at, point = manifold.evaluate(manifold.x), add(manifold.x, u)
    for i, model in manifold.models.items():
        if (pick := at.picks[i]) and model.is_coordinatewise:
            block = pick.take(point)
            point = pick.put(point, block - enforced_equations(model, block))
    if not (manifold.rows or manifold.subspace.models):
        return point

    def advance(state: tuple[Leaves, Array, Array]) -> tuple[Leaves, Array, Array]:
        point, last, left = state
        step = newton_step(manifold, point)(point)
        # A step that grows past u is heading for another branch of the equations, or for none.
        trusted = norm(step) <= jnp.maximum(last, norm(u))
        slack = _slack(manifold, point, u, at.rounding)
        arrived = every(abs(a) <= b for a, b in zip(step, slack, strict=True))
        point = [jnp.where(trusted, a - b, a) for a, b in zip(point, step, strict=True)]
        # One more step after arriving makes the small entries of the point accurate too.
        left = jnp.where(arrived, jnp.minimum(left - 1, 1), left - 1)
        return point, norm(step), jnp.where(trusted, left, 0)

    start = point, jnp.full((), jnp.inf, manifold.layout.dtype), jnp.int32(_MAX_STEPS)
    return while_loop(lambda state: (state[2] > 0) & (state[1] >= 0), advance, start)[0]


def _is_same_piece(h: Outer, model: LocalModel, y: Array, tol: Array) -> Array:
    """Whether the model's kinks are active at y, and its slope there is a subgradient of h."""
    found = h.local_model(y, tol)
    slope = jax.grad(lambda z: model.lagrangian(model.subgradient, z))(y)
    size = jnp.abs(slope) if model.is_coordinatewise else largest_of_each(model, slope)
    is_subgradient = jnp.abs(found.project(slope) - slope) <= epsilon(y.dtype) ** 0.5 * size
    return every([found.active | ~model.active, is_subgradient, h.contains(y, tol)])


def is_on_track(manifold: Manifold, point: Leaves, u: Leaves, tol: Array | float | None) -> Array:
    """Whether every equation holds at the point, redundant or not, on the same piece of f."""
    at = manifold.linearize(point)
    here = at.stack
    moves = reach(at.push, _slack(manifold, point, u, here.rounding))
    tols = [
        move + jnp.where(jnp.isfinite(y), here.rounding * jnp.abs(y), 0)
        for move, y in zip(moves, here.ys, strict=True)
    ]
    if tol is not None:
        # Redundant equations that held only to `tol` at x can do no better along the track.
        allowed = jnp.where(manifold.decomposition.transversal, 0, tol).astype(here.smooth.dtype)
        tols = [jnp.maximum(t, allowed) for t in tols]
    pieces = (
        _is_same_piece(here.outers[i], model, here.ys[i], tols[i])
        for i, model in moved(manifold, here.ys).items()
    )
    return every([*pieces, here.is_finite(), all_finite(point), ~here.inner_kink])
