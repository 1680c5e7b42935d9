"""`minimize` where x, the multipliers or the curvature vanish, and so show no unit."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import vujax as vu
from vujax import Status

pytestmark = pytest.mark.slow
both_dtypes = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def residuals(x, a, b):
    return a @ x + (1 - jnp.cos(b @ x)) / 2 + (jnp.exp(b @ x) - 1) / 4


@both_dtypes
@pytest.mark.parametrize("h", [vu.L1Norm(), vu.LInfNorm()], ids=["l1", "linf"])
def test_a_root_at_the_origin_is_kept(h, dtype):
    f, rng = vu.compose(h, residuals), np.random.default_rng(0)
    for _ in range(30):
        a, b = rng.normal(size=(2, 8, 8)) / 3
        s = vu.minimize(f, *map(dtype, (rng.normal(size=8) / 2, a + 2 * np.eye(8), b)))
        assert s.status == Status.OK
        np.testing.assert_allclose(s.x, 0, atol=10 * np.finfo(dtype).eps)


def test_a_largest_residual_that_has_reached_zero_stays_there():
    groups = np.arange(50) // 5 + 1

    def trigonometric(x):
        sums = jnp.repeat(jnp.cos(x).reshape(-1, 5).sum(1), 5)
        return 5 - groups * (1 - jnp.cos(x)) - jnp.sin(x) - sums

    s = vu.minimize(vu.compose(vu.LInfNorm(), trigonometric), np.full(50, 0.02))
    assert s.check().value == 0 and s.steps < 15


@both_dtypes
def test_curvatures_that_cancel_at_the_origin_make_no_saddle(dtype):
    """f is ‖Φ‖₁ − λ·Φ with |λ| < 1, so it is least where Φ = 0."""
    f = vu.smooth(lambda x, a, b, slopes: -slopes @ residuals(x, a, b))
    f += vu.compose(vu.L1Norm(), lambda x, a, b, _: residuals(x, a, b))
    rng = np.random.default_rng(0)
    for _ in range(30):
        (a, b), slopes = rng.normal(size=(2, 4, 6)), rng.uniform(-0.9, 0.9, 4)
        s = vu.minimize(f, *map(dtype, (np.zeros(6), a, b, slopes)))
        np.testing.assert_allclose(s.check().value, 0, atol=100 * np.finfo(dtype).eps)


def test_a_curvature_that_is_nan_proves_no_saddle_and_hides_no_fall():
    """|x|^2.5 times a weight, plus x⁴. The constraints hold with room at every answer."""
    f = vu.smooth(lambda x, weight: jnp.sum(weight * (x * x) ** 1.25 + x**4))
    f += vu.compose(vu.InBox(None, 9), lambda x, _: x[1:] ** 2 + x[:-1])
    for start in 0.0, 1.0:
        assert vu.minimize(f, np.full(40, start), 1.0).check().value == 0
    x = vu.minimize(f, np.zeros(40), -1.0).check().x
    np.testing.assert_allclose(np.abs(x), (5 / 8) ** (2 / 3), rtol=1e-8)


@both_dtypes
@pytest.mark.parametrize("objective", [vu.smooth(lambda x, _: x @ x), vu.L1Norm()])
def test_the_origin_does_not_pass_for_an_answer_in_tiny_units(objective, dtype):
    rows = np.array([[2, 1], [1, 2]], dtype)
    f = objective + vu.compose(vu.InBox(0, None), lambda x, demand: rows @ x - demand)
    for start, demand in itertools.product([0, 1], [1e-6, 1e-10, 1e-16]):
        s = vu.minimize(f, np.full(2, start, dtype), dtype(demand)).check()
        np.testing.assert_allclose(s.x, demand / 3, rtol=1e-4)
