"""Concave costs whose slope is infinite on a bound, where their minimisers lie."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.scipy.special import entr

import vujax as vu
from vujax import Status

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("dtype", [np.float32, np.float64])]


def solve_each(f, *batches, **options):
    solutions = [vu.minimize(f, *row, **options) for row in zip(*batches, strict=True)]
    return jax.tree.map(lambda *a: np.stack(a), *solutions)


def close(dtype):
    return {"rtol": 1e-3 if dtype == np.float32 else 1e-7}


def shrunk(targets):
    """The local minimisers of (x − a)² / 2 + √x other than 0, by bracketing, or 0."""

    def root(a):
        turn = 4 ** (-2 / 3)  # where the curvature changes sign
        slope = lambda x: x - a + 0.5 / np.sqrt(x)  # noqa: E731
        return scipy.optimize.brentq(slope, turn, a, xtol=1e-14) if slope(turn) < 0 else 0

    return np.vectorize(root, otypes=[float])(targets.astype(float))


def targets_of(rng, shape, dtype):
    """Each has the minimiser 0 alone, or another one near itself."""
    return (rng.uniform(0.1, 0.9, shape) + 4 * (rng.random(shape) < 0.5)).astype(dtype)


@pytest.mark.parametrize("size, matrix_free", [(6, None), (6, True), (300, None)])
def test_a_root_penalty_has_exact_zeros(size, matrix_free, dtype):
    f = vu.smooth(lambda x, a: jnp.sum((x - a) ** 2 / 2 + jnp.sqrt(x))) + vu.InBox(0.0, None)
    targets = targets_of(np.random.default_rng(0), (5, size), dtype)
    s, best = solve_each(f, targets, targets, matrix_free=matrix_free).check(), shrunk(targets)
    np.testing.assert_allclose(s.x, best, **close(dtype))
    np.testing.assert_array_equal(s.dim_v, (best == 0).sum(1))
    np.testing.assert_array_equal(s.multipliers[0] == -np.inf, best == 0)
    assert s.steps.max() < 30


def test_an_upper_bound_holds_in_any_units(dtype):
    rng = np.random.default_rng(0)
    units = (2.0 ** rng.integers(-20, 20, 6)).astype(dtype)
    f = vu.smooth(lambda x, a: jnp.sum((8 - x / units - a) ** 2 / 2 + (8 - x / units) ** 0.5))
    targets = targets_of(rng, (10, 6), dtype)
    s = solve_each(f + vu.InBox(None, 8 * units), units * (8 - targets), targets).check()
    np.testing.assert_allclose(8 - s.x / units, shrunk(targets), **close(dtype))


@pytest.mark.parametrize("power", [0.2, 0.8])
def test_economies_of_scale_end_on_a_vertex(power, dtype):
    """Each customer is then served by one source, and each such vertex is a local minimiser."""
    rng = np.random.default_rng(0)
    demand = np.array([30, 25, 45, 35], dtype)
    f = vu.smooth(lambda x, costs: jnp.sum(costs * x**power)) + vu.InBox(0.0, None)
    f += vu.compose(vu.EqualsZero(), lambda x, _: x.sum(0) - demand)
    s = solve_each(f, *rng.uniform(1, 30, (2, 20, 3, 4)).astype(dtype)).check()
    assert np.all((s.x > 0).sum(1) == 1) and np.all(s.dim_v == 12)
    np.testing.assert_allclose(s.x.max(1) / demand, 1, **close(dtype))


@pytest.mark.parametrize("matrix_free", [False, True])
def test_the_least_entropy_is_at_a_corner_of_the_simplex(matrix_free, dtype):
    starts = np.random.default_rng(0).dirichlet(np.ones(6), 10).astype(dtype)
    f = vu.smooth(lambda x: entr(x).sum()) + vu.InSimplex()
    s = solve_each(f, starts, matrix_free=matrix_free).check()
    np.testing.assert_allclose(np.sort(s.x), np.tile(np.eye(6)[-1], (10, 1)), **close(dtype))


@pytest.mark.parametrize("bound", [0.0, 1.0])
@pytest.mark.parametrize("power", [0.1, 0.5])
def test_a_pinned_root_leaves_no_trace_in_the_other_slopes(power, bound, dtype):
    """Within rounding of the bound, a tenth root is still a few hundredths."""

    def cost(x):
        root = (x[0] - bound) ** power
        return (x[1] - 2 - root) ** 2 + 9 * root

    f = vu.smooth(cost) + vu.InBox(bound, None)
    s = vu.minimize(f, np.array([1.5, 5], dtype)).check()
    np.testing.assert_allclose(s.x, [bound, 2], rtol=1e-5 if dtype == np.float32 else 1e-9)


def test_a_root_in_a_constraint_pins_only_while_that_binds(dtype):
    f = vu.smooth(lambda x, _: jnp.sum((x - np.array([4, 0.5], dtype)) ** 2)) + vu.InBox(0.0, None)
    f += vu.compose(vu.InBox(None, 0.0), lambda x, budget: jnp.sqrt(x).sum() - budget)
    tight = vu.minimize(f, np.ones(2, dtype), dtype(1)).check()
    np.testing.assert_allclose(tight.x, [1, 0], **close(dtype))
    for start in tight, tight.x:
        ample = vu.minimize(f, start, dtype(5)).check()
        np.testing.assert_allclose(ample.x, [4, 0.5], **close(dtype))


@pytest.mark.parametrize(
    "utility, best", [(jnp.sqrt, lambda c: 0.25 / c**2), (entr, lambda c: np.exp(-1 - c))]
)
def test_a_start_on_a_bound_leaves_it_down_an_infinite_slope(utility, best, dtype):
    prices = np.array([0.1, 1, 3], dtype)
    f = vu.smooth(lambda x: jnp.sum(prices * x - utility(x))) + vu.InBox(0.0, None)
    s = vu.minimize(f, np.zeros(3, dtype)).check()
    np.testing.assert_allclose(s.x, best(prices), **close(dtype))


def test_a_pin_that_bars_the_constraints_is_not_infeasibility(dtype):
    f = vu.smooth(lambda x: jnp.sqrt(x).sum()) + vu.InBox(0.0, 1.0)
    f += vu.compose(vu.InBox(1.5, None), jnp.sum)
    s = vu.minimize(f, np.zeros(2, dtype)).check()
    np.testing.assert_allclose(np.sort(s.x), [0.5, 1], **close(dtype))


def test_the_value_has_a_derivative_and_a_bad_member_stays_alone(dtype):
    f = vu.smooth(lambda x, a: jnp.sum((x - a) ** 2 / 2 + jnp.sqrt(x))) + vu.InBox(0.0, None)

    def value(a):
        s = vu.minimize(f, np.array([4, 0.5], dtype), a)
        return s.value, s.status

    targets = np.array([[4, 0.5], [np.nan, 0.5]], dtype)
    slopes, status = jax.vmap(jax.grad(value, has_aux=True))(targets)
    assert status.tolist() == [Status.OK, Status.NONFINITE]
    np.testing.assert_allclose(slopes[0], targets[0] - shrunk(targets[0]), **close(dtype))
