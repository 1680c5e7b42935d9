"""The sum of the k largest entries."""

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function.local_model import nearest
from vujax._function.outer import SupportFunction
from vujax._jax.pytree import static
from vujax._linalg.arrays import count, divide
from vujax._linalg.simplex import project_capped_simplex
from vujax._outer.maximum import TieModel, first_flag, require_entries, ties_with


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
        require_entries(self, shape, self.k)

    def value(self, y: Array) -> Array:
        return jnp.sum(jax.lax.top_k(y.ravel(), self.k)[0])

    def project_dual(self, s: Array) -> Array:
        return project_capped_simplex(s.ravel(), self.k).reshape(s.shape)

    def local_model(self, y: Array, tol: Array) -> BorderTieModel:
        last_in = jax.lax.top_k(y.ravel(), self.k)[0][-1]
        level = ties_with(y, last_in, tol)
        inside = level | (y > last_in)
        # A tie is a kink only if it holds more entries than there are places left.
        tied = level & (count(inside) > self.k)
        above = inside & ~tied
        places = self.k - count(above)
        share = divide(places.astype(y.dtype), count(tied).astype(y.dtype))
        first_out = jnp.max(jnp.where(above, -jnp.inf, y))
        return BorderTieModel(
            subgradient=jnp.where(tied, share, above.astype(y.dtype)),
            enforced=tied & ~first_flag(tied, None),
            active=tied,
            margin=nearest(jnp.where(above, y - first_out, last_in - y), ~tied),
            axis=None,
            above=above,
            places=places,
        )
