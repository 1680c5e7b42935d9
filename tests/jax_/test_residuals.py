"""With many variables, a linearisation stores fewer arrays and gives the same products."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vujax as vu
from vujax._jax.chunks import CACHE
from vujax._jax.residuals import lean_linearize

X, D = np.random.default_rng(0).normal(size=(2, CACHE + 1))


def chain(x):
    return sum(jnp.square(x := 0.9 * x - 0.1) for _ in range(5))


@pytest.mark.parametrize("function", [lambda x: jnp.tanh(x) ** 2, jax.nn.gelu, chain])
def test_the_derivative_is_that_of_jax(function):
    linear, aux = lean_linearize(
        lambda x: (function(x[0]), (x[0][0], jnp.asarray(False))), [jnp.asarray(X)]
    )
    np.testing.assert_allclose(linear([D]), jax.jvp(function, [X], [D])[1], atol=1e-13)
    assert aux[0] == X[0] and aux[1].dtype == bool


def test_what_follows_from_a_stored_array_is_not_stored():
    linear, _ = lean_linearize(lambda x: (jnp.tanh(x[0]) ** 2, None), [jnp.asarray(X)])
    (stored,) = (a for a in jax.make_jaxpr(linear)([D]).consts if np.size(a) > 1)
    np.testing.assert_allclose(stored, np.tanh(X))


def test_a_tie_among_many_weights_has_its_u_gradient_and_a_derivative():
    def losses(w):
        return jnp.stack([jnp.sum(jnp.tanh(w) ** 2), jnp.sum((w - D) ** 2)])

    def by_hand(w):
        first, second = 2 * jnp.tanh(w) / jnp.cosh(w) ** 2, 2 * (w - D)
        normal = first - second
        return first - normal * (normal @ first) / (normal @ normal)

    offsets = losses(X)
    u_grad = vu.u_grad(vu.compose(vu.Max(), lambda w: losses(w) - offsets), tol=1e-6)
    np.testing.assert_allclose(jax.jvp(u_grad, [X], [D]), jax.jvp(by_hand, [X], [D]), atol=1e-10)
