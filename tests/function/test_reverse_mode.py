"""First-order tools on a Φ that has nothing but a backward pass."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import vujax as vu

X = np.array([1.0, 1.0, 2.0])
SLOPE = -np.exp(-1)


def by_ode(k):
    return odeint(lambda y, t, k: -k * y, jnp.ones(3), jnp.array([0.0, 1.0]), k)[-1]


def on_host(function, *arrays):
    return jax.pure_callback(function, jax.ShapeDtypeStruct((3,), float), *arrays)


@jax.custom_vjp
def by_callback(k):
    return on_host(lambda k: np.exp(-np.asarray(k)), k)


by_callback.defvjp(
    lambda k: (by_callback(k),) * 2,
    lambda y, g: (on_host(lambda y, g: -np.asarray(y) * np.asarray(g), y, g),),
)


@pytest.mark.parametrize("phi", [by_ode, by_callback])
def test_two_tied_decays(phi):
    f, middle = vu.compose(vu.Max(), phi), [SLOPE / 2, SLOPE / 2, 0]
    np.testing.assert_allclose(vu.u_grad(f)(X), middle, atol=1e-6)
    slope = vu.directional_derivative(f, X, np.array([1.0, -2.0, 5.0]))
    np.testing.assert_allclose(slope, -2 * SLOPE, atol=1e-6)
    np.testing.assert_allclose(vu.min_norm_subgradient(f, X).grad, middle, atol=1e-6)
    assert vu.compose(vu.InBox(0.0, 1.0), phi)(X) == 0
