"""Feasible problems from starts at which a full step would saturate the constraints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import vujax as vu

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("dtype", [np.float32, np.float64])]


def least_height(slacks, near):
    """By SLSQP, from the parameters that made the data, and in units of those."""
    near = np.array(near, float)
    return (
        scipy.optimize.minimize(
            lambda z: z[0],
            np.ones(3),
            bounds=[(0.5, 2)] * 3,
            constraints={"type": "ineq", "fun": lambda z: slacks(z * near)},
            tol=1e-10,
        ).fun
        * near[0]
    )


def test_a_sigmoid_is_fitted_within_a_ball_from_poor_starts(dtype):
    times, rng = np.linspace(0, 50, 20, dtype=dtype), np.random.default_rng(0)

    def residuals(x, y):
        return x[0] * jax.nn.sigmoid(x[1] * (times - x[2])) - y

    def slack(x):
        return 10 - np.linalg.norm(x[0] / (1 + np.exp(-x[1] * (times.astype(float) - x[2]))) - y)

    f = vu.smooth(lambda x, _: x[0]) + vu.compose(vu.InBall(10.0), residuals)
    for size in np.tile([0.1, 1, 10], 4):
        y = (100 / (1 + np.exp(-0.2 * (times - 25))) + rng.normal(size=20)).astype(dtype)
        least = vu.minimize(f, np.array([100, 0.2, 25], dtype), y).check()
        s = vu.minimize(f, np.full(3, size, dtype), y).check()
        np.testing.assert_allclose(jnp.linalg.norm(residuals(s.x, y)), 10, rtol=1e-3)
        np.testing.assert_allclose(s.value, least.value, rtol=1e-3)
        np.testing.assert_allclose(s.value, least_height(slack, [100, 0.2, 25]), rtol=1e-3)


@pytest.mark.parametrize("start", [(0.3, 4, 1.5), (1, 8, 3), (0.5, 0.5, 2)])
def test_a_rate_of_little_effect_does_not_take_the_whole_step(start, dtype):
    """A Gompertz curve through a band. From these rates, it is level at nearly all times."""
    times = np.linspace(0, 50, 20, dtype=dtype)
    y = 90 * np.exp(-5 * np.exp(-0.1 * times))

    def residuals(x):
        return x[0] * jnp.exp(-x[1] * jnp.exp(-x[2] * times)) - y

    def slacks(x):
        errors = x[0] * np.exp(-x[1] * np.exp(-x[2] * times.astype(float))) - y
        return np.r_[2 - errors, 2 + errors]

    f = vu.smooth(lambda x: x[0]) + vu.compose(vu.InBox(-2.0, 2.0), residuals)
    s = vu.minimize(f, np.array(start, dtype)).check()
    assert 80 < s.value < 90
    np.testing.assert_allclose(s.value, least_height(slacks, [90, 5, 0.1]), rtol=1e-3)
    np.testing.assert_allclose(jnp.abs(residuals(s.x)).max(), 2, rtol=1e-3)


def test_a_peak_is_found_from_starts_that_are_level_to_rounding(dtype):
    """The peak starts far past all times, or so narrow that it lies between two."""
    times = np.linspace(0, 50, 20, dtype=dtype)
    y = 50 * np.exp(-(((times - 20) / 8) ** 2))

    def residuals(x):
        return x[0] * jnp.exp(-(((times - x[1]) / x[2]) ** 2)) - y

    def slacks(x):
        errors = x[0] * np.exp(-(((times.astype(float) - x[1]) / x[2]) ** 2)) - y
        return np.r_[2 - errors, 2 + errors]

    f = vu.smooth(lambda x: x[0]) + vu.compose(vu.InBox(-2.0, 2.0), residuals)
    least = least_height(slacks, [50, 20, 8])
    for start in [(13, 90, 1.6), (250, 84, 2.7), (300, 180, 1), (0.4, 4, 0.15), (1, 1.3, 0.1)]:
        s = vu.minimize(f, np.array(start, dtype)).check()
        np.testing.assert_allclose(s.value, least, rtol=1e-3)


def test_a_bound_that_no_plateau_reaches_is_still_infeasible(dtype):
    f = vu.smooth(lambda x: x @ x) + vu.compose(vu.InBox(2.0, None), lambda x: jnp.tanh(x.sum()))
    s = vu.minimize(f, np.array([0.5, -1], dtype))
    assert s.status == vu.Status.INFEASIBLE
    np.testing.assert_allclose(s.violation, 1, atol=1e-2)
