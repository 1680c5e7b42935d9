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
        lambda t: np.linalg.norm(along / (values + t)) - 1, 1e-12, 100, xtol=1e-16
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


def test_the_farthest_point_of_a_ball_is_not_left_once_found():
    """Its slopes cancel to rounding, which must not pass for the slope beside a pole."""
    f = vu.trace(lambda x, a, b: -jnp.linalg.norm(a @ x - b)) + vu.InBall()
    rng = np.random.default_rng(0)
    for _ in range(30):
        a, b = rng.normal(size=(9, 5)), rng.normal(size=9)
        x = trust_region_step(-a.T @ a, b @ a)
        s = vu.minimize(f, x + rng.normal(size=5) / 100, a, b, max_steps=15).check()
        np.testing.assert_allclose(s.x, x, atol=1e-8)
