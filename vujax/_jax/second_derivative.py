"""A second derivative for a `custom_jvp` rule that computes the first from frozen values.

JAX drops the `custom_jvp` of anything that it applies to tangents in reverse mode. It does keep
the operator of a `custom_linear_solve`, and differentiates that without ever running it. So the
second derivative is hung on a system whose solution is at hand, and costs nothing until it is used.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from vujax._jax.settings import full_precision
from vujax._jax.varying import vary_like


def with_second_derivative(
    function: Callable, second: Callable, primals: tuple, tangents: tuple, frozen: tuple
) -> tuple[Array, Array]:
    """Return `frozen`, the value and the tangent of `function`, made differentiable in `primals`.

    Args:
        function: Of an array and a scalar. Its Jacobian J in the array must be symmetric.
        second: Its second derivative, as a function of the primals and two pairs of tangents.
        primals: The array and the scalar.
        tangents: Theirs.
        frozen: What the rule computes from `stop_gradient(primals)`.
    """
    value, tangent = frozen
    array, scalar = primals = vary_like(primals, value)

    def operator(pair: Array) -> Array:
        """[[−ΔJ, I], [I, 0]], whose inverse takes (a, b) to (b, a + ΔJ b)."""
        drift = _drift(second, primals, (pair[0], jnp.zeros_like(scalar)))
        return jax.lax.concatenate([pair[1:] - drift[None], pair[:1]], 0)

    tangent += tangents[1] * _drift(second, primals, (jnp.zeros_like(array), jnp.ones_like(scalar)))
    pair = jnp.stack([tangent, tangents[0]])
    solved = jax.lax.custom_linear_solve(operator, pair, lambda _, b: b[::-1], symmetric=True)
    return _known(function, value, primals), solved[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _known(function: Callable, value: Array, primals: tuple) -> Array:
    """function(*primals), which is `value`."""
    return value


@_known.defjvp
def _known_rule(function: Callable, given: tuple, tangents: tuple) -> tuple[Array, Array]:
    return jax.jvp(function, given[1], tangents[1])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _drift(second: Callable, primals: tuple, direction: tuple) -> Array:
    """The derivative along a fixed direction, minus its frozen value: zero, with a slope."""
    return jnp.zeros_like(direction[0])


@_drift.defjvp
@full_precision
def _drift_rule(second: Callable, given: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _drift(second, *given), second(*given, tangents[0])
