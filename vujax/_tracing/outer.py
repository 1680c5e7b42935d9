"""Outer functions with one weight an entry or a group, so that such terms on x stay masks."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from vujax._function.local_model import nearest
from vujax._function.outer import SupportFunction
from vujax._linalg.arrays import divide
from vujax._outer.euclidean import L2Norm, NormModel
from vujax._outer.slopes import TwoSlopes


class Slopes(TwoSlopes):
    """Σ max(−fallingᵢ yᵢ, risingᵢ yᵢ)."""

    falling: Any
    rising: Any

    def slopes(self) -> tuple[Any, Any]:
        return -self.falling, self.rising


class WeightedNorms(SupportFunction):
    """Σ weights · ‖y‖ along the axes of `norm`, on which the weights have length one."""

    weights: Any
    norm: L2Norm

    def is_valid(self) -> Array:
        return jnp.all(self.weights >= 0)

    def largest_group(self, shape: tuple[int, ...]) -> int:
        return self.norm.largest_group(shape)

    def value(self, y: Array) -> Array:
        return jnp.sum(self.weights * self.norm.norms(y))

    def project_dual(self, s: Array) -> Array:
        return self.weights * self.norm.project_dual(divide(s, self.weights))

    def prox(self, y: Array, step: Array | float) -> Array:
        return self.norm.prox(y, step * self.weights)

    def local_model(self, y: Array, tol: Array) -> NormModel:
        model, on = self.norm.local_model(y, tol), self.weights > 0
        return model.replace(
            subgradient=self.weights * model.subgradient,
            enforced=model.enforced & on,
            active=model.active & on,
            margin=nearest(self.norm.norms(y), on & ~model.zero),
            zero=model.zero & on,
            outer=self,
        )
