"""Penalties that start like L1 and level off, so that large entries are not shrunk.

Each is threshold · |y| minus a convex function whose slope is continuous, and so is an L1 term plus
a smooth one.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vujax._function.function import Function, require_scalar
from vujax._function.parameter import parameter
from vujax._function.protocol import Parts
from vujax._jax.pytree import PyTree
from vujax._outer.slopes import L1Norm


class Folded(Function):
    """The slope is `threshold` up to |y| = knee · threshold, and 0 from gamma · threshold."""

    threshold: Array | float
    gamma: Array | float

    knee: ClassVar[float]

    def __post_init__(self) -> None:
        for name, low in ("threshold", 0), ("gamma", self.knee):
            value = parameter(getattr(self, name), name, low=low)
            vars(self)[name] = require_scalar(value, f"The {name}")
        if not isinstance(self.gamma, jax.core.Tracer) and not self.knee < self.gamma < np.inf:
            raise ValueError(f"gamma must be finite and above {self.knee}, got {self.gamma}.")

    def _relief(self, y: Array) -> Array:
        threshold, gamma = (jnp.asarray(a, y.dtype) for a in (self.threshold, self.gamma))
        width = (gamma - self.knee) * threshold
        beyond = jnp.where(y < 0, -y, y) - self.knee * threshold
        bent = jnp.where(beyond < 0, 0, jnp.where(beyond < width, beyond, width))
        straight = jnp.where(beyond < width, 0, beyond - width)
        return jnp.sum(bent**2 / (2 * (gamma - self.knee)) + threshold * straight)

    def parts(self, x: PyTree, *args: Any) -> Parts:
        with jax.numpy_dtype_promotion("standard"):
            relief = sum(self._relief(jnp.asarray(y)) for y in jax.tree.leaves(x))
        weight = jnp.where(self.gamma > self.knee, self.threshold, jnp.nan)
        return Parts(-relief, ((L1Norm().weighted(weight), x),))


class MCP(Folded):
    """Zhang's minimax concave penalty, summed over the entries.

    It is threshold · |y| − y² / (2 gamma) up to |y| = gamma · threshold, and constant beyond.

    Examples:
        >>> float(vu.MCP(1.0, 2.0)(jnp.array([0.0, 1.0, -9.0])))
        1.75
    """

    knee: ClassVar[float] = 0


class SCAD(Folded):
    """Fan and Li's smoothly clipped absolute deviation, summed over the entries.

    It is threshold · |y| up to |y| = threshold, constant from gamma · threshold, and a parabola
    between. The usual gamma is 3.7.

    Examples:
        >>> float(vu.SCAD(1.0, 3.0)(jnp.array([0.5, 2.0, -9.0])))
        4.25
    """

    knee: ClassVar[float] = 1
