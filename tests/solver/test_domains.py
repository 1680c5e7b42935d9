"""`minimize` where only a logarithm or a root says what the domain of f is."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import vujax as vu

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("dtype", [np.float32, np.float64])]


def sinkhorn(costs, rows, columns):
    plan = np.exp(-costs)
    for _ in range(2000):
        plan *= (rows / plan.sum(1))[:, None]
        plan *= columns / plan.sum(0)
    return plan


def test_entropic_transport_from_outside_its_constraints(dtype):
    def margins(plan, costs, rows, columns):
        return jnp.concatenate([plan.sum(1) - rows, plan.sum(0) - columns])

    f = vu.smooth(lambda plan, costs, *_: jnp.sum(plan * (jnp.log(plan) + costs)))
    f += vu.compose(vu.EqualsZero(), margins)
    rng = np.random.default_rng(0)
    for _ in range(10):
        args = rng.uniform(0, 6, (4, 5)), rng.dirichlet([3] * 4), rng.dirichlet([3] * 5)
        s = vu.minimize(f, *map(dtype, (rng.uniform(0.1, 1, (4, 5)), *args))).check()
        np.testing.assert_allclose(s.x, sinkhorn(*args), atol=np.finfo(dtype).eps ** 0.45)
        assert s.steps < 40


def test_a_logarithmic_utility_from_far_over_its_budget(dtype):
    f = vu.smooth(lambda x, weights, _: -weights @ jnp.log(x))
    f += vu.compose(vu.InBox(None, 1), lambda x, _, prices: prices @ x)
    rng = np.random.default_rng(1)
    for _ in range(10):
        start, weights, prices = 10 ** rng.uniform(-1.5, 1.5, (3, 8))
        s = vu.minimize(f, *map(dtype, (start, weights, prices))).check()
        least = -weights @ np.log(weights / weights.sum() / prices)
        np.testing.assert_allclose(s.value, least, rtol=np.finfo(dtype).eps ** 0.6)
        assert s.steps < 40


def test_a_start_beside_a_pole_of_the_curvature(dtype):
    f = vu.smooth(lambda x, scores: x @ (jnp.log(x) - scores) + (1 - x) @ jnp.log1p(-x))
    rng, eps = np.random.default_rng(2), np.finfo(dtype).eps
    for near in eps, eps**2, eps**4, 1 - 8 * eps:
        start, scores = np.r_[near, rng.uniform(0.2, 0.8, 3)], rng.normal(size=4)
        x = vu.minimize(f, dtype(start), dtype(scores)).check().x
        np.testing.assert_allclose(x, scipy.special.expit(scores), atol=eps**0.45)


def test_a_start_whose_projection_on_the_simplex_has_no_slope(dtype):
    scores = np.array([0.5, -1, 2], dtype)
    f = vu.smooth(lambda x: x @ (jnp.log(x) - scores)) + vu.InSimplex()
    x = vu.minimize(f, np.array([0.6, 0.4, 1e-20], dtype)).check().x
    np.testing.assert_allclose(x, scipy.special.softmax(scores), atol=np.finfo(dtype).eps ** 0.45)


@pytest.mark.parametrize("bound", [1e-12, 1e-20])
def test_a_tiny_bound_under_a_logarithm_costs_no_steps(bound, dtype):
    f = vu.smooth(lambda x, weights, prices: prices @ x - weights @ jnp.log(x))
    f += vu.InBox(bound, None)
    rng = np.random.default_rng(3)
    for _ in range(10):
        start, weights, prices = 10 ** rng.uniform(-1, 1, (3, 6))
        s = vu.minimize(f, *map(dtype, (start, weights, prices))).check()
        np.testing.assert_allclose(s.x, weights / prices, rtol=np.finfo(dtype).eps ** 0.4)
        assert s.steps < 25


def test_a_chemical_equilibrium_with_a_tiny_bound(dtype):
    """At the least Gibbs energy, log(xᵢ / Σx) + cᵢ is the sum of its atoms' potentials."""

    def energy(x, c, *_):
        return x @ (c + jnp.log(x / x.sum()))

    f = vu.smooth(energy) + vu.InBox(1e-20, None)
    f += vu.compose(vu.EqualsZero(), lambda x, _, atoms, totals: atoms @ x - totals)
    rng = np.random.default_rng(4)
    for _ in range(20):
        atoms = np.c_[np.eye(3), rng.integers(1, 3, (3, 7))]
        best = 10 ** rng.uniform(-4, 0, 10)
        c = rng.uniform(-15, -5, 3) @ atoms - np.log(best / best.sum())
        s = vu.minimize(f, *map(dtype, (np.full(10, 0.1), c, atoms, atoms @ best))).check()
        np.testing.assert_allclose(s.value, energy(best, c), rtol=np.finfo(dtype).eps ** 0.55)
