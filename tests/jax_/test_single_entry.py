"""A row of a Jacobian, looked up where the backward pass starts with a matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from vujax._jax.single_entry import at_single_entry

A, B = (np.random.default_rng(0).normal(size=shape) for shape in ((6, 4), (3, 2, 4)))
FUNCTIONS = {
    "matrix first": lambda x: A @ jnp.tanh(x),
    "matrix last": lambda x: jnp.tanh(x) @ A.T,
    "scaled and reshaped": lambda x: (-jnp.sin(A @ x) / A[:, 0]).reshape(3, 2),
    "transposed": lambda x: (A @ x).reshape(3, 2).T,
    "reshaped by columns": lambda x: jax.lax.reshape((A @ x).reshape(3, 2), (6,), (1, 0)),
    "reversed": lambda x: (A @ x)[::-1],
    "centred": lambda x: (y := A @ x) - y.mean(),
    "used twice": lambda x: (y := A @ x) * jnp.roll(y, 1) + jnp.exp(A @ x**2),
    "broadcast": lambda x: jnp.broadcast_to(A[:1] @ x, (6,)),
    "outer product": lambda x: jnp.outer(A[:3] @ x, x[:2]),
    "tensor": lambda x: B @ x,
    "batched product": lambda x: jnp.einsum("ij,ij->i", A, jnp.tile(x, (6, 1)) ** 2),
}
X = np.array([0.3, -0.7, 1.1, 0.2])


def row(function, place):
    y, pull = jax.vjp(function, X)
    unit = 2 * (jnp.arange(y.size) == place).astype(y.dtype).reshape(y.shape)
    return at_single_entry(pull, unit, place)[0]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_rows_are_those_of_the_jacobian_and_zero_past_the_last(name):
    expected = np.r_[2 * jax.jacfwd(FUNCTIONS[name])(X).reshape(6, 4), np.zeros((1, 4))]
    found = jax.jit(jax.vmap(lambda place: row(FUNCTIONS[name], place)))(jnp.arange(7))
    np.testing.assert_allclose(found, expected, atol=1e-13)


def test_the_other_rows_of_the_matrix_are_not_read():
    spoilt = np.where(np.arange(6)[:, None] == 2, A, np.nan)
    found = row(lambda x: (3 * (spoilt @ x)).reshape(3, 2), jnp.int32(2))
    np.testing.assert_allclose(found, 6 * A[2])
