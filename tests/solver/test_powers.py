"""`minimize` on fractional powers above 1, whose curvature is infinite at zero."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import vujax as vu
from vujax._outer.power import Power

both_dtypes = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@pytest.mark.parametrize("exponent", [1.001, 1.1, 1.5, 1.99])
def test_the_prox_balances_the_slope(exponent):
    ys, step = np.append(np.logspace(-9, 9, 19), 1 + np.logspace(-9, 0, 10)), 1 / exponent

    def excess(slope, y):
        with np.errstate(over="ignore"):
            return np.power(slope / exponent, 1 / (exponent - 1)) + step * slope - y

    tops = 1.01 * exponent * np.minimum(ys, ys ** (exponent - 1))
    slopes = [brentq(excess, 0, top, (y,), 1e-300) for y, top in zip(ys, tops, strict=True)]
    both = np.stack([ys, -ys])
    even, positive = (Power(exponent, a).envelope_gradient(both, step) for a in (True, False))
    np.testing.assert_allclose(even, [slopes, np.negative(slopes)], rtol=1e-14)
    np.testing.assert_allclose(positive, [slopes, 0 * ys], rtol=1e-14)


def in_a_loop(r):
    def add(total, row):
        return total + jnp.sum(abs(row) ** 1.25), None

    return jax.lax.scan(add, 0 * r[0], r.reshape(5, 4))[0]


LOSSES = {
    "near 1": (lambda r: jnp.sum(abs(r) ** 1.1), lambda r: cp.abs(r) ** 1.1),
    "one side": (
        lambda r: jnp.sum(jax.nn.relu(r) ** 1.5 - r / 2),
        lambda r: cp.pos(r) ** 1.5 - r / 2,
    ),
    "in a loop": (in_a_loop, lambda r: cp.abs(r) ** 1.25),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, dtype",
    [*((name, np.float64) for name in LOSSES), ("near 1", np.float32), ("one side", np.float32)],
)
def test_a_fit_with_residuals_of_zero(name, dtype):
    """A level that only one row has is fitted exactly, and whole numbers make others tie."""
    (loss, reference), rng = LOSSES[name], np.random.default_rng(0)
    f = vu.trace(lambda x, a, b: loss(a @ x - b))
    for _ in range(10):
        a = np.c_[np.arange(20) == 0, np.ones(20), rng.integers(-1, 2, (20, 3))]
        b, x = rng.integers(-2, 3, 20), cp.Variable(5)
        least = cp.Problem(cp.Minimize(cp.sum(reference(a @ x - b)))).solve("CLARABEL")
        s = vu.minimize(f, *map(dtype, (np.zeros(5), a, b))).check()
        np.testing.assert_allclose(s.value, least, rtol=1e-5 if dtype == np.float32 else 1e-7)
        assert s.steps < 20


@pytest.mark.slow
@both_dtypes
def test_a_fit_that_ends_at_the_origin(dtype):
    f, rng = vu.trace(lambda x, a: jnp.sum(abs(a @ x) ** 1.1)), np.random.default_rng(0)
    for _ in range(5):
        s = vu.minimize(f, *map(dtype, (rng.normal(size=6), rng.normal(size=(20, 6))))).check()
        np.testing.assert_allclose(s.x, 0, atol=np.finfo(dtype).eps ** 0.6)


def test_a_bridge_penalty_and_its_derivative():
    f = vu.trace(lambda x, targets, weight: jnp.sum(weight * abs(x) ** 1.5 - targets * x))
    targets = np.array([-3.0, 0.0, 1e-9, 2.0])
    expected = np.sign(targets) * (targets / 3) ** 2  # at a weight of 2, and it falls as its square

    def solution(weight):
        s = vu.minimize(f, jnp.ones(4), targets, weight)
        return s.x, s

    x, slope, s = jax.jvp(solution, (2.0,), (1.0,), has_aux=True)
    assert s.status == vu.Status.OK and s.dim_v == 0 and s.multipliers == ()
    np.testing.assert_allclose([x, slope], [expected, -expected], atol=1e-9)
    # The other tools need a curvature.
    assert vu.decompose(f, expected, targets, 2.0).status == vu.Status.INNER_KINK


@pytest.mark.slow
def test_a_power_above_2_is_smooth():
    f = vu.trace(lambda x: jnp.sum(abs(x) ** 2.5 + x**2) - 4.5 * x[0])
    np.testing.assert_allclose(vu.minimize(f, jnp.zeros(2)).check().x, [1, 0])


@pytest.mark.slow
def test_a_concave_power_is_left():
    s = vu.minimize(vu.trace(lambda x: jnp.sum(x**2 - abs(x) ** 1.5)), jnp.zeros(3)).check()
    np.testing.assert_allclose(abs(s.x), 9 / 16)


@pytest.mark.slow
def test_a_power_on_the_edge_of_its_domain():
    costs = np.array([-3.0, 1.0, 0.0, -0.3])
    f = vu.trace(lambda x: jnp.sum(x**1.5) + costs @ x)
    s = vu.minimize(f + vu.InBox(0.0, None), jnp.ones(4)).check()
    np.testing.assert_allclose(s.x, (np.minimum(costs, 0) / 1.5) ** 2, atol=1e-9)
    assert vu.minimize(f, -jnp.ones(4)).status == vu.Status.NONFINITE
