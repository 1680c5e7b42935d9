"""Minimisers at which only the outer function's own curvature makes the U-Hessian positive."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import vujax as vu

QUADRATIC = vu.smooth(lambda x, a, b: x.ravel() @ a @ x.ravel() / 2 + b @ x.ravel())


def indefinite(rng, size):
    a = rng.normal(size=(size, size))
    return (a + a.T) / 2, rng.normal(size=size) / 10


def trust_region_step(a, b):
    """The global minimiser in the unit ball, from the secular equation."""
    values, vectors = np.linalg.eigh(a)
    values, along = values - values[0], b @ vectors
    shift = scipy.optimize.brentq(
        lambda t: np.linalg.norm(along / (values + t)) - 1, 1e-12, 10, xtol=1e-16
    )
    return -vectors @ (along / (values + shift))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_an_indefinite_quadratic_in_a_ball_at_newtons_rate(dtype):
    f, rng, steps = QUADRATIC + vu.InBall(), np.random.default_rng(0), []
    for _ in range(10):
        a, b = indefinite(rng, 20)
        x = trust_region_step(a, b)
        s = vu.minimize(f, *map(dtype, (x + rng.normal(size=20) / 20, a, b))).check()
        # The U-Hessian is nearly singular, so only the value has the dtype's accuracy.
        np.testing.assert_allclose(s.value, x @ a @ x / 2 + b @ x, np.finfo(dtype).eps ** 0.6)
        steps.append(s.steps)
    assert np.mean(steps) <= 15


def test_a_concave_reward_for_groups_at_newtons_rate():
    f = QUADRATIC + vu.smooth(lambda x, *_: jnp.sum(x**4) / 4) + 2 * vu.L2Norm(axis=1)
    rng = np.random.default_rng(0)
    for _ in range(10):
        a, b = indefinite(rng, 30)
        s = vu.minimize(f, rng.normal(size=(6, 5)), a, b, max_steps=50, history=True).check()
        residuals = np.asarray(s.history.stationarity)
        assert np.sum((residuals < 1e-3) & (residuals > 1e-10)) <= 4
