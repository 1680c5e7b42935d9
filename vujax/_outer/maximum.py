"""The largest entry, the sum of the k largest, and the largest magnitude."""

import math
import operator

import jax
import jax.numpy as jnp
from jax import Array

from vujax._linalg.arrays import count, divide
from vujax._linalg.simplex import project_capped_simplex, project_l1_ball, project_simplex
from vujax._outer.protocol import LocalModel, OuterFunction, SupportFunction, nearest
from vujax._pytree import PyTree, static


def _along(y: Array, axis: int | None) -> Array:
    """Put the entries that compete on the last axis."""
    return y.ravel() if axis is None else jnp.moveaxis(y, axis, -1)


def _back(y: Array, axis: int | None, shape: tuple[int, ...]) -> Array:
    return y.reshape(shape) if axis is None else jnp.moveaxis(y, -1, axis)


def _first(flags: Array, axis: int | None) -> Array:
    """Keep the first true flag along the axis."""
    rows = _along(flags, axis)
    index = jax.lax.broadcasted_iota(jnp.int32, rows.shape, rows.ndim - 1)
    first = jnp.min(jnp.where(rows, index, rows.shape[-1]), -1, keepdims=True)
    return _back(index == first, axis, flags.shape)


def _ties(y: Array, level: Array, tol: Array, axis: int | None = None) -> Array:
    """The entries that equal `level`, itself an entry, to within the tolerance of either."""
    at_level = jnp.max(jnp.where(y == level, tol, 0), axis, keepdims=True)
    return (y == level) | (jnp.abs(y - level) <= jnp.maximum(tol, at_level))


def _require_entries(h: OuterFunction, shape: tuple[int, ...], least: int = 1) -> None:
    if math.prod(shape) < least:
        raise ValueError(f"{h!r} needs at least {least} entries, got the shape {shape}.")


class TieModel(LocalModel):
    """The active entries tie: each equals the first of them, which needs no equation."""

    axis: int | None = static()

    def equations(self, y: Array) -> Array:
        first = self.active & ~self.enforced
        return y - jnp.sum(jnp.where(first, y, 0), self.axis, keepdims=True)

    def project(self, s: Array) -> Array:
        rows = _along(jnp.where(self.active, s, -jnp.inf), self.axis)
        return _back(project_simplex(rows), self.axis, s.shape)

    def project_v(self, w: Array) -> Array:
        total = jnp.sum(jnp.where(self.active, w, 0), self.axis, keepdims=True)
        ties = jnp.sum(self.active, self.axis, dtype=w.dtype, keepdims=True)
        return jnp.where(self.active, w - divide(total, ties), 0)

    def multiplicity(self) -> Array:
        return jnp.max(count(self.active, self.axis))

    def capacity(self, max_active: int) -> int:
        length = self.active.size if self.axis is None else self.active.shape[self.axis]
        return self.active.size // length * (min(max_active, length) - 1)

    def subtracted(self, normal: Array) -> Array | None:
        return None if self.axis is None else jnp.minimum(normal, 0)


class Max(SupportFunction):
    """The largest entry. With `axis`, the maxima along that axis, summed.

    Examples:
        >>> y = jnp.array([[1.0, 5.0], [3.0, 2.0]])
        >>> print(vu.Max()(y), vu.Max(axis=1)(y))
        5.0 8.0
    """

    axis: int | None = static(default=None)

    def blocks(self, y: PyTree) -> list[tuple[OuterFunction, list]]:
        return super().blocks(y) if self.axis is None else [(self, [a]) for a in jax.tree.leaves(y)]

    def check_shape(self, shape: tuple[int, ...]) -> None:
        _require_entries(self, shape)
        if self.axis is not None and not -len(shape) <= operator.index(self.axis) < len(shape):
            raise ValueError(f"{self!r} got an array of shape {shape}, which has no such axis.")

    def value(self, y: Array) -> Array:
        return jnp.sum(jnp.max(y, self.axis))

    def project_dual(self, s: Array) -> Array:
        return _back(project_simplex(_along(s, self.axis)), self.axis, s.shape)

    def local_model(self, y: Array, tol: Array) -> TieModel:
        top = jnp.max(y, self.axis, keepdims=True)
        tied = _ties(y, top, tol, self.axis)
        shares = tied.astype(y.dtype) / jnp.sum(tied, self.axis, dtype=y.dtype, keepdims=True)
        enforced = tied & ~_first(tied, self.axis)
        return TieModel(shares, enforced, tied, nearest(top - y, ~tied), self.axis)


class BorderTieModel(TieModel):
    """The entries `above` are among the largest, and the tied ones share the `places` left."""

    above: Array
    places: Array

    def project(self, s: Array) -> Array:
        tied = jnp.where(self.active, s, -jnp.inf).ravel()
        shares = project_capped_simplex(tied, jnp.maximum(self.places, 1)).reshape(s.shape)
        return jnp.where(self.active, shares, self.above.astype(s.dtype))

    def subtracted(self, normal: Array) -> Array:
        return (self.active & ~self.enforced).astype(normal.dtype)


class SumLargest(SupportFunction):
    """The sum of the `k` largest entries.

    Examples:
        >>> float(vu.SumLargest(2)(jnp.array([3.0, 1.0, 2.0])))
        5.0
    """

    k: int = static()

    def __post_init__(self) -> None:
        if not hasattr(self.k, "__index__") or self.k < 1:
            raise ValueError(f"k must be a positive integer, got {self.k!r}.")

    def check_shape(self, shape: tuple[int, ...]) -> None:
        _require_entries(self, shape, self.k)

    def value(self, y: Array) -> Array:
        return jnp.sum(jax.lax.top_k(y.ravel(), self.k)[0])

    def project_dual(self, s: Array) -> Array:
        return project_capped_simplex(s.ravel(), self.k).reshape(s.shape)

    def local_model(self, y: Array, tol: Array) -> BorderTieModel:
        last_in = jax.lax.top_k(y.ravel(), self.k)[0][-1]
        level = _ties(y, last_in, tol)
        inside = level | (y > last_in)
        # A tie is a kink only if it holds more entries than there are places left.
        tied = level & (count(inside) > self.k)
        above = inside & ~tied
        places = self.k - count(above)
        share = divide(places.astype(y.dtype), count(tied).astype(y.dtype))
        first_out = jnp.max(jnp.where(above, -jnp.inf, y))
        return BorderTieModel(
            subgradient=jnp.where(tied, share, above.astype(y.dtype)),
            enforced=tied & ~_first(tied, None),
            active=tied,
            margin=nearest(jnp.where(above, y - first_out, last_in - y), ~tied),
            axis=None,
            above=above,
            places=places,
        )


class SignedTieModel(TieModel):
    """Magnitudes tie. At the origin all `signs` are 0, and V is everything."""

    signs: Array

    @property
    def _at_origin(self) -> Array:
        return jnp.all(self.signs == 0)

    def equations(self, y: Array) -> Array:
        return super().equations(jnp.where(self._at_origin, 1, self.signs) * y)

    def project(self, s: Array) -> Array:
        ball = project_l1_ball(s.ravel()).reshape(s.shape)
        return jnp.where(self._at_origin, ball, self.signs * super().project(self.signs * s))

    def project_v(self, w: Array) -> Array:
        return jnp.where(self._at_origin, w, self.signs * super().project_v(self.signs * w))

    def capacity(self, max_active: int) -> int:
        return max_active if max_active >= self.active.size else max_active - 1


class LInfNorm(SupportFunction):
    """The largest magnitude.

    Examples:
        >>> float(vu.LInfNorm()(jnp.array([1.0, -3.0])))
        3.0
    """

    def check_shape(self, shape: tuple[int, ...]) -> None:
        _require_entries(self, shape)

    def value(self, y: Array) -> Array:
        return jnp.max(jnp.abs(y))

    def project_dual(self, s: Array) -> Array:
        return project_l1_ball(s.ravel()).reshape(s.shape)

    def local_model(self, y: Array, tol: Array) -> SignedTieModel:
        ties = Max().local_model(jnp.abs(y), tol)
        at_origin = jnp.max(jnp.abs(y)) <= jnp.max(jnp.where(ties.active, tol, 0))
        signs = jnp.where(at_origin, 0, jnp.sign(y))
        margin = jnp.where(at_origin, jnp.inf, jnp.minimum(ties.margin, jnp.max(jnp.abs(y))))
        flags = ties.enforced | at_origin, ties.active | at_origin
        return SignedTieModel(signs * ties.subgradient, *flags, margin, None, signs)
