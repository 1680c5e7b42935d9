"""The fast track χ(u) = x + u + v(u), and the U-Lagrangian along it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vujax._chain_rule.decomposition import Decomposition
from vujax._function.function import Function
from vujax._function.status import Status, first_failure
from vujax._geometry.hessian import is_admissible, lagrangian, product
from vujax._geometry.manifold import Manifold, active_manifold, subtract
from vujax._geometry.newton import is_on_track, land, moved, newton_step
from vujax._jax.compile import compiled
from vujax._jax.layout import as_arrays
from vujax._jax.pytree import Leaves, Module, PyTree
from vujax._linalg.arrays import add, all_finite, dot


class FastTrack(Module):
    """The active manifold through x as a graph over U. `fast_track` makes one.

    Each u is shaped like x, and is projected on U first. Results are twice differentiable in u,
    forward and reverse. Where `status(u)` is not OK, they and their derivatives are NaN.

    It is a pytree for one point x. Use `jax.vmap` for many u or many tracks.

    Examples:
        >>> circle = vu.compose(vu.L1Norm(), lambda x: x @ x - 25)
        >>> track = vu.fast_track(circle, jnp.array([0.0, 5.0]))
        >>> print(track(jnp.array([3.0, 0.0])), track.v(jnp.array([3.0, 0.0])))
        [3. 4.] [ 0. -1.]
        >>> vu.Status(int(track.status(jnp.array([6.0, 0.0])))).name
        'NO_TRACK'
    """

    _manifold: Manifold
    _tol: Array | float | None

    def __repr__(self) -> str:
        return f"FastTrack({self.decomposition})"

    @property
    def decomposition(self) -> Decomposition:
        """U and V at x."""
        return self._manifold.decomposition

    def __call__(self, u: PyTree) -> PyTree:
        """χ(u), the point x + u + v of the manifold with v in V."""
        return _point(self._single(), as_arrays(u))[0]

    def v(self, u: PyTree) -> PyTree:
        """v(u), the step across V from x + u back to the manifold. It is O(‖u‖²)."""
        return _point(self._single(), as_arrays(u))[1]

    def status(self, u: PyTree) -> Array:
        """OK, `NO_TRACK` if u leads to no point on the same piece of f, or the failure at x."""
        return _point(self._single(), as_arrays(u))[2]

    def u_lagrangian(self, u: PyTree, g: PyTree | None = None) -> Array:
        """f(χ(u)) − ⟨g, v(u)⟩ (Def. 2.17), for g as in `u_hessian`. By default it is f(χ(u))."""
        return _u_lagrangian(self._single(), as_arrays(u), as_arrays(g))

    def u_hvp(self, w: PyTree, g: PyTree | None = None) -> PyTree:
        """The U-Hessian at x times w, as `vu.u_hvp` gives it, without decomposing again."""
        return product(self._single()._manifold, as_arrays(w), as_arrays(g))

    def _single(self) -> "FastTrack":
        if jnp.ndim(self.decomposition.status):
            raise ValueError(
                "This is a batch of tracks. Map over it, as in "
                "jax.vmap(lambda track, u: track(u))(tracks, us)."
            )
        return self


@jax.custom_jvp
def _scaling_slopes(leaves: Leaves, factor: Array) -> Leaves:
    """Return `leaves`, with their derivatives multiplied by `factor`."""
    return leaves


@_scaling_slopes.defjvp
def _scaling_rule(primals: tuple, tangents: tuple) -> tuple[Leaves, Leaves]:
    return _scaling_slopes(*primals), [primals[1] * leaf for leaf in tangents[0]]


def _one_or_nan(condition: Array, like: Array) -> Array:
    """A factor that marks failures. `jnp.where` would give them the derivative 0."""
    return jnp.where(condition, jnp.ones((), like.dtype), jnp.nan)


def _follow(
    manifold: Manifold, tol: Array | float | None, u: PyTree
) -> tuple[Leaves, Leaves, Array]:
    """χ(u), v(u) and the status."""
    project_u = manifold.subspace.project_out
    u = project_u(manifold.layout.flatten(u))
    start = add(manifold.x, _scaling_slopes(u, _one_or_nan(manifold.regular, u[0])))

    fixed, fixed_u = jax.lax.stop_gradient((manifold, u))
    solution = land(fixed, fixed_u)
    status = first_failure(
        (~manifold.is_sound, manifold.decomposition.status),
        (~all_finite(u), Status.NONFINITE),
        (~is_on_track(fixed, solution, fixed_u, tol), Status.NO_TRACK),
    )
    step = newton_step(fixed, solution)

    def residual(z: Leaves) -> Leaves:
        along = project_u(subtract(z, start))
        return add(along, step(subtract(z, along)))

    def tangent_solve(jacobian: Any, rhs: Leaves) -> Leaves:
        # At the solution the Jacobian is the identity. Higher derivatives need to know it all.
        return jax.lax.custom_linear_solve(jacobian, rhs, lambda _, b: b, lambda _, b: b)

    point = jax.lax.custom_root(residual, solution, lambda _, z: z, tangent_solve)
    factor = _one_or_nan(status == Status.OK, u[0])
    point = [factor * leaf for leaf in point]
    return point, subtract(point, start), status


@compiled
def _point(track: FastTrack, u: PyTree) -> tuple[PyTree, PyTree, Array]:
    manifold, u = track._manifold.alike(u)
    point, v, status = _follow(manifold, track._tol, u)
    return manifold.layout.unflatten(point), manifold.layout.unflatten(v), status


@compiled
def _u_lagrangian(track: FastTrack, u: PyTree, g: PyTree | None) -> Array:
    manifold, u, g = track._manifold.alike(u, g)
    point, v, status = _follow(manifold, track._tol, u)
    at = manifold.evaluate(point)
    fixed = jax.lax.stop_gradient(at.replace(aux=()))
    models = moved(jax.lax.stop_gradient(manifold), fixed.ys)
    finite_terms = {i: m.subgradient for i, m in models.items() if not at.outers[i].is_indicator}
    # The value is f's own. The derivatives are the model's, since f's are wrong on a kink.
    model = lagrangian(at, models, finite_terms)
    value = fixed.finite_value() + (model - jax.lax.stop_gradient(model))
    exists = status == Status.OK
    if g is not None:
        g = manifold.layout.flatten(g)
        value -= dot(g, v)
        exists &= is_admissible(*jax.lax.stop_gradient((manifold, g)))
    return value * _one_or_nan(exists, value)


def fast_track(
    f: Function,
    x: PyTree,
    *args: Any,
    tol: Array | float | None = None,
    max_active: int | None = None,
) -> FastTrack:
    """Return the fast track of f at x (Theorem 2.19): the path along which its kinks stay active.

    Redundant equations are left out of Newton's method, but must hold at its result. Where they
    part at second order, the track exists only for some u, and has no derivatives. The options
    are those of `decompose`.

    Examples:
        >>> f = vu.compose(vu.Max(), lambda x: jnp.array([x @ x / 2 - x[1], x[1]]))
        >>> track = vu.fast_track(f, jnp.zeros(2))
        >>> print(track(jnp.array([1.2, 0.0])))
        [1.2 0.4]
    """
    return FastTrack(active_manifold(f, x, args, tol, max_active), tol)
