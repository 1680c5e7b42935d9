"""The value of a function, constraints included."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from vujax._function.entry import own_point
from vujax._function.linearization import Linearization
from vujax._function.protocol import HasParts
from vujax._function.stack import stack
from vujax._jax.layout import Layout
from vujax._jax.pytree import PyTree


def value_at(f: HasParts, x: PyTree, args: tuple) -> Array:
    """f(x). A constraint counts as met when it is met to rounding."""
    layout = Layout.of(x)
    at = stack(f, layout, args, layout.flatten(x))
    result = at.finite_value()
    if any(h.is_indicator for h in at.outers):
        inside = at.is_inside(Linearization(f, own_point(f, x, args), args).tolerances())
        result += jnp.where(inside, 0, jnp.where(at.is_finite(), jnp.inf, jnp.nan))
    return jnp.where(at.is_valid(), result, jnp.nan)
