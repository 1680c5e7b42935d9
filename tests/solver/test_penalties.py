"""Kinks far steeper than the rest of f. An exact penalty has the minimiser of its constraint."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import vujax as vu

pytestmark = pytest.mark.slow

DISTANCE = vu.smooth(lambda x, q, c, *_: jnp.sum((q @ (x - c)) ** 2) + 1)
WEIGHTS = {np.float32: [1e4, 1e6], np.float64: [1e6, 1e12]}
ACCURACY = {np.float32: 1e-2, np.float64: 1e-4}


def problems(dtype, rows):
    rng = np.random.default_rng(0)
    for weight in WEIGHTS[dtype] * 5:
        q, c = np.eye(5) + 0.3 * rng.normal(size=(5, 5)), rng.normal(size=5)
        data = q, c, rng.normal(size=(rows, 5)), rng.uniform(0.5, 1.5, rows), weight
        yield [np.asarray(a, dtype) for a in data]


def constrained(kind, *data):
    q, c, a, b, _ = (np.float64(array) for array in data)
    constraint = {"type": kind, "fun": lambda x: b - a @ x, "jac": lambda x: -a}
    return scipy.optimize.minimize(
        lambda x: np.sum((q @ (x - c)) ** 2),
        np.zeros(5),
        jac=lambda x: 2 * q.T @ q @ (x - c),
        constraints=constraint,
        tol=1e-14,
    ).x


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("h", "kind", "rows"), [(vu.Hinge(), "ineq", 8), (vu.L1Norm(), "eq", 2)])
def test_a_heavy_penalty_has_the_minimiser_of_its_constraint(h, kind, rows, dtype):
    f = DISTANCE + vu.compose(h, lambda x, q, c, a, b, weight: weight * (a @ x - b))
    for data in problems(dtype, rows):
        s = vu.minimize(f, np.zeros(5, dtype), *data)
        assert s.status == vu.Status.OK
        np.testing.assert_allclose(s.x, constrained(kind, *data), atol=ACCURACY[dtype])
        assert s.differentiable or dtype == np.float32


@pytest.mark.parametrize("h", [vu.Hinge(), vu.InBox(None, 0.0)])
def test_a_steep_kink_that_is_not_active_has_no_say(h):
    """The slope reaches 5e34, whose square float32 cannot hold."""
    f = vu.smooth(lambda x, c: jnp.sum((x - c) ** 2)) + vu.compose(h, lambda x, _: 1 - jnp.exp(x))
    for far in (20, 50, 70, 80):
        s = vu.minimize(f, np.ones(2, np.float32), np.float32([far, 2]))
        assert s.status == vu.Status.OK and s.differentiable
        np.testing.assert_allclose(s.x, [far, 2], rtol=1e-5)
