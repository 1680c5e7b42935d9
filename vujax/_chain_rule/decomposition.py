"""The result of the chain rule."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vujax._chain_rule.subspace import Either, Subspace
from vujax._function.status import check, public_fields
from vujax._jax.compile import compiled
from vujax._jax.layout import Layout, as_arrays
from vujax._jax.pytree import Module, PyTree, nan_unless, static
from vujax._linalg.arrays import join, require_dense, split


def _pointwise(method: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a method of one point, and let it run over a batch.

    In a batch, its argument is either one for each point or one for all.
    """

    @compiled
    def run(self: "Decomposition", *vectors: PyTree) -> Any:
        def is_shared(w: PyTree) -> bool:
            return tuple(map(np.shape, jax.tree.leaves(w))) == self._layout.shapes

        mapped = method
        for _ in range(self.status.ndim):
            mapped = jax.vmap(mapped, (0, *(None if is_shared(w) else 0 for w in vectors)))
        return mapped(self, *vectors)

    @functools.wraps(method)
    def public(self: "Decomposition", *vectors: PyTree, **named: PyTree) -> Any:
        return run(self, *map(as_arrays, (*vectors, *named.values())))

    return public


class Decomposition(Module):
    """The subspaces U and V of a function at a point, and its gradient on U.

    From a batch, every field has a leading batch axis and every method works point by point.
    Bases and coordinates refer to the leaves of x, flattened and joined in order.

    Attributes:
        value: f(x).
        u_grad: The projection of any subgradient on U, shaped like x.
        subgradient: A subgradient in the relative interior of ∂f(x), shaped like x.
        dim_u: The dimension of U, along which f is smooth.
        dim_v: The dimension of V, across which f is kinked.
        transversal: Whether the active kinks are independent, which guarantees a fast track.
        status: A `Status`. Where numbers would be wrong they are NaN, and dimensions are −1.

    Examples:
        >>> d = vu.decompose(vu.L1Norm(), jnp.array([2.0, 0.0]))
        >>> print(d.u_grad, d.dim_u, d.project_v(jnp.array([3.0, 4.0])))
        [1. 0.] 1 [0. 4.]
    """

    value: Array
    u_grad: PyTree
    subgradient: PyTree
    dim_u: Array
    dim_v: Array
    transversal: Array
    status: Array
    _subspace: Subspace | Either
    _layout: Layout = static()

    __repr__ = public_fields

    @_pointwise
    def project_u(self, w: PyTree) -> PyTree:
        """The orthogonal projection of w, which is shaped like x, on U."""
        along = self._subspace.project_out(self._layout.flatten(w))
        return self._layout.unflatten(nan_unless(self.dim_v >= 0, along))

    @_pointwise
    def project_v(self, w: PyTree) -> PyTree:
        """The orthogonal projection of w, which is shaped like x, on V."""
        leaves = self._layout.flatten(w)
        across = jax.tree.map(jnp.subtract, leaves, self._subspace.project_out(leaves))
        return self._layout.unflatten(nan_unless(self.dim_v >= 0, across))

    @_pointwise
    def u_basis(self) -> Array:
        """An m × m matrix: `dim_u` orthonormal columns that span U, then zero columns."""
        return self._basis(-1, self.dim_u)

    @_pointwise
    def v_basis(self) -> Array:
        """An m × m matrix: `dim_v` orthonormal columns that span V, then zero columns."""
        return self._basis(1, self.dim_v)

    @_pointwise
    def restrict_u(self, w: PyTree) -> Array:
        """The coordinates of w in `u_basis` (Def. 2.15)."""
        return join(self._layout.flatten(w)) @ self.u_basis()

    @_pointwise
    def restrict_v(self, w: PyTree) -> Array:
        """The coordinates of w in `v_basis` (Def. 2.15)."""
        return join(self._layout.flatten(w)) @ self.v_basis()

    def check(self) -> Self:
        """Outside `jit`, raise a `ValueError` with cause and remedy unless every status is OK."""
        check(self.status)
        return self

    def _basis(self, sign: int, dim: Array) -> Array:
        """The first `dim` eigenvectors of `sign` times the projector on U."""
        size, shapes = self._layout.size, self._layout.shapes
        require_dense((size, size), "A basis", "project_u and project_v are matrix-free.")
        identity = jnp.eye(size, dtype=self._layout.dtype)
        projector = jax.vmap(lambda w: join(self._subspace.project_out(split(w, shapes))))(identity)
        vectors = jnp.linalg.eigh(sign * projector)[1]
        peaks = jnp.take_along_axis(vectors, jnp.argmax(jnp.abs(vectors), 0)[None], 0)
        kept = jnp.arange(size, dtype=jnp.int32)[None] < dim
        return nan_unless(dim >= 0, jnp.where(kept, vectors * jnp.sign(peaks), 0))
