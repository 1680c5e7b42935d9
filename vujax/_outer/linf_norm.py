"""The largest magnitude."""

import jax.numpy as jnp
from jax import Array

from vujax._function.outer import SupportFunction
from vujax._linalg.simplex import project_l1_ball
from vujax._outer.maximum import Max, TieModel, require_entries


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
        require_entries(self, shape)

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
