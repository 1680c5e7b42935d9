"""The check of a function's numeric parameters."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_WORKING = np.dtype("float32"), np.dtype("float64")


def parameter(value: Any, name: str, low: float = -np.inf, high: float = np.inf) -> Any:
    """Return a numeric parameter as floating point, after checking its range if it is known."""
    if isinstance(value, jax.core.Tracer):
        return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)
    known = np.asarray(jax.device_get(value))
    if known.dtype.kind in "cOSU":
        raise TypeError(f"The {name} must be a real number or an array of them, got {value!r}.")
    known = known.astype(float)
    if not np.all((low <= known) & (known <= high)):
        span = "nonnegative" if (low, high) == (0, np.inf) else f"in [{low}, {high}]"
        raise ValueError(f"The {name} must be {span}, or the term is not convex; got {value}.")
    if known.ndim == 0:
        return float(known)
    # An array that is tied to some devices goes to the host, from where it follows x to any.
    stays = isinstance(value, jax.Array) and not value.committed and value.dtype in _WORKING
    with jax.ensure_compile_time_eval():
        return jnp.copy(value) if stays else known  # a copy outlives the donation of its original
