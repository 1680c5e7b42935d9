"""Numbers to log while training."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from vujax._chain_rule.kernel import chain_rule
from vujax._chain_rule.local import Local
from vujax._function.entry import compiled_at_point
from vujax._function.function import Function
from vujax._geometry.subdifferential import Subdifferential
from vujax._jax.layout import as_arrays
from vujax._jax.pytree import PyTree, nan_unless
from vujax._linalg.arrays import count, norm


@compiled_at_point
def _monitor(
    f: Function, x: PyTree, args: tuple, tol: Array | float | None, max_active: int | None
) -> dict[str, Array]:
    at = Local(f, x, args, tol)
    d, _ = chain_rule(at, max_active)
    subdifferential, _ = Subdifferential.near_shortest(at)
    shortest, _, _ = subdifferential.shortest(subdifferential.gradient)
    zeros = jnp.asarray(sum(count(leaf == 0) for leaf in at.x))
    return {
        "value": d.value,
        "dim_u": d.dim_u,
        "sparsity": zeros.astype(at.layout.dtype) / at.layout.size,
        "u_grad_norm": norm(at.layout.flatten(d.u_grad)),
        "stationarity": nan_unless(d.dim_u >= 0, norm(shortest)),
        "status": d.status,
    }


def monitor(
    f: Function,
    x: PyTree,
    *args: Any,
    tol: Array | float | None = None,
    max_active: int | None = None,
) -> dict[str, Array]:
    """Return scalars to log, from one forward pass. The options are those of `decompose`.

    They are `value`, `dim_u`, `sparsity` (the share of exact zeros in x), `u_grad_norm`,
    `stationarity` (the distance from 0 to ∂f) and `status`.

    Examples:
        >>> log = vu.monitor(vu.L1Norm(), jnp.array([2.0, 0.0, 0.0, 0.0]))
        >>> print(log["dim_u"], log["sparsity"], log["stationarity"])
        1 0.75 1.0
    """
    return _monitor(f, as_arrays(x), args, tol, max_active)
