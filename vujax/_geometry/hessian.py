"""The chain rule of second order: the U-Hessian is the Lagrangian's Hessian, projected on U."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function.function import Function
from vujax._function.local_model import farthest
from vujax._function.stack import Stack
from vujax._geometry.manifold import Blocks, Manifold, Models, active_manifold, subtract
from vujax._jax.compile import compiled
from vujax._jax.layout import Layout, as_arrays
from vujax._jax.pytree import Leaves, PyTree, nan_unless
from vujax._jax.varying import vary_like
from vujax._linalg.arrays import epsilon, join, largest, probe, require_dense, split

# How many columns of the dense Hessian are computed at once, which bounds the memory.
_AT_ONCE = 64


def lagrangian(at: Stack, models: Models, multipliers: Blocks) -> Array:
    """F + λᵀC: smooth, equal to f on the manifold, with the multipliers' subgradient as slope."""
    return sum((models[i].lagrangian(s, at.ys[i]) for i, s in multipliers.items()), at.smooth)


def _curvature(manifold: Manifold, multipliers: Blocks) -> Callable[[Leaves], Leaves]:
    gradient = jax.grad(lambda z: lagrangian(manifold.evaluate(z), manifold.models, multipliers))
    return lambda w: jax.jvp(gradient, (manifold.x,), (vary_like(w, manifold.x),))[1]


def is_admissible(manifold: Manifold, g: Leaves) -> Array:
    """Whether g lies in the affine hull of ∂f, that is, has the U-gradient as its part in U.

    The test is loose enough for g = 0 at a computed minimiser. It measures against the gradients
    that cancel there, and against the change of the gradient over a step of ordinary length.
    """
    at = manifold.linearize(manifold.x)
    sizes = [g, at.pull({}, smooth=True)]
    for i, model in manifold.models.items():
        if not at.stack.outers[i].is_indicator:
            sizes.append(at.pull({i: farthest(model, *probe([model.subgradient]))}))
    step = [(1 + jnp.abs(a)) * b for a, b in zip(at.x, probe(at.x), strict=True)]
    sizes.append(_curvature(manifold, manifold.multipliers)(step))
    u_gradient = manifold.layout.flatten(manifold.decomposition.u_grad)
    miss = largest(subtract(manifold.subspace.project_out(g), u_gradient))
    return miss <= max(map(epsilon, manifold.layout.dtypes)) ** (1 / 3) * largest(sizes)


def _operator(manifold: Manifold, g: PyTree | None) -> Callable[[Leaves], Leaves]:
    """w ↦ P_U ∇²(F + λᵀC) P_U w, with λ such that ∇F + C′ᵀλ = g."""
    multipliers = manifold.multipliers
    exists = manifold.is_sound & manifold.regular & manifold.has_hessian
    if g is not None:
        g = manifold.layout.flatten(g)
        multipliers = manifold.multipliers_of(manifold.linearize(manifold.x), g)
        exists &= is_admissible(manifold, g)
    curvature, project_u = _curvature(manifold, multipliers), manifold.subspace.project_out
    return lambda w: nan_unless(exists, project_u(curvature(project_u(w))))


@compiled
def product(manifold: Manifold, w: PyTree, g: PyTree | None) -> PyTree:
    manifold, w, g = manifold.alike(w, g)
    return manifold.layout.unflatten(_operator(manifold, g)(manifold.layout.flatten(w)))


@compiled
def _matrix(manifold: Manifold, g: PyTree | None) -> Array:
    manifold, g = manifold.alike(g)
    layout, multiply = manifold.layout, _operator(manifold, g)
    columns = jax.lax.map(
        lambda w: join(multiply(split(w, layout.shapes))),
        jnp.eye(layout.size, dtype=layout.dtype),
        batch_size=min(layout.size, _AT_ONCE),
    )
    return (columns + columns.T) / 2


def u_hessian(
    f: Function,
    x: PyTree,
    *args: Any,
    g: PyTree | None = None,
    tol: Array | float | None = None,
    max_active: int | None = None,
) -> Array:
    """Return the Hessian at 0 of the U-Lagrangian of f at x: an m × m matrix, zero on V.

    It includes the curvature of the kinks, which `jax.hessian` misses. Rows and columns refer to
    the leaves of x, flattened and joined in order.

    The result is NaN where `decompose` fails, where g is not admissible, and where dependent kinks
    part at second order, so that there is no fast track.

    Args:
        f: The function.
        x: The point.
        *args: Passed on to every Φ.
        g: A subgradient, or any point of the affine hull of the subdifferential, shaped like x.
            The default, the U-gradient, gives the Riemannian Hessian on the active manifold.
        tol: As for `decompose`.
        max_active: As for `decompose`.

    Examples:
        >>> kink = vu.compose(vu.L1Norm(), lambda x: x[1] - x[0] ** 2)
        >>> f = kink + vu.smooth(lambda x: x[1] / 2)
        >>> print(vu.u_hessian(f, jnp.zeros(2)))
        [[1. 0.]
         [0. 0.]]
    """
    size = Layout.of(as_arrays(x)).size
    require_dense((size, size), "The U-Hessian", "vu.u_hvp is matrix-free.")
    return _matrix(active_manifold(f, x, args, tol, max_active), as_arrays(g))


def u_hvp(
    f: Function,
    x: PyTree,
    w: PyTree,
    *args: Any,
    g: PyTree | None = None,
    tol: Array | float | None = None,
    max_active: int | None = None,
) -> PyTree:
    """Return the U-Hessian times w, without forming the matrix. w is shaped like x.

    Each call decomposes f anew. For many products at one point, use `FastTrack.u_hvp`. The
    options, and the cases that give NaN, are those of `u_hessian`.

    Examples:
        >>> f = vu.smooth(lambda x: x @ x) + vu.L1Norm()
        >>> print(vu.u_hvp(f, jnp.array([3.0, 0.0]), jnp.ones(2)))
        [2. 0.]
    """
    return product(active_manifold(f, x, args, tol, max_active), as_arrays(w), as_arrays(g))
