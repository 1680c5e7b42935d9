"""`minimize` where slopes vanish, curvatures are infinite or units mislead. Minima are known."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import vujax as vu
from vujax import Status

pytestmark = pytest.mark.slow

DTYPES = np.float32, np.float64
COSTS = np.array([1, -2, 0.5, -1])


def power(x, factor, costs, square):
    return factor * jnp.sum(x**1.5) + costs @ x + square * x @ x


@pytest.mark.parametrize("dtype, matrix_free", [(np.float32, False), (np.float64, True)])
def test_a_curvature_that_is_infinite_on_a_bound(dtype, matrix_free):
    f = vu.smooth(power) + vu.InBox(0, None)

    def solve(start, *args):
        return vu.minimize(f, *map(dtype, (np.full(4, start), *args)), matrix_free=matrix_free)

    for start in 0, 1:
        x = solve(start, 1, COSTS, 0).check().x
        np.testing.assert_allclose(x, (np.minimum(COSTS, 0) / 1.5) ** 2, rtol=1e-4)
    # With the other sign the origin is a maximum, and each variable is best at 9/16.
    x = solve(0, -1, 0 * COSTS, 1).check().x
    assert x.max() > 0
    np.testing.assert_allclose(x[x > 0], 9 / 16, rtol=1e-4)


def test_a_minimiser_on_a_bound_where_the_slope_is_nan():
    s = vu.minimize(vu.smooth(lambda x: x @ (jnp.sqrt(x) + COSTS)) + vu.InBox(0, None), np.ones(4))
    np.testing.assert_allclose(s.check().x, (np.minimum(COSTS, 0) / 1.5) ** 2, atol=1e-9)
    assert s.steps < 20


def test_the_largest_entropy_of_a_loaded_die_in_float32():
    faces = np.arange(1, 7, dtype=np.float32)
    f = vu.smooth(lambda p: p @ jnp.log(p)) + vu.InBox(0, None)
    f += vu.compose(vu.EqualsZero(), lambda p: jnp.array([p.sum() - 1, faces @ p - 5.9]))
    rate = scipy.optimize.brentq(lambda t: faces @ scipy.special.softmax(t * faces) - 5.9, 0, 9)
    for start in np.random.default_rng(0).uniform(0.05, 0.4, (10, 6)).astype(np.float32):
        x = vu.minimize(f, start).check().x
        np.testing.assert_allclose(x, scipy.special.softmax(rate * faces), atol=1e-3)


def test_a_warm_start_keeps_entries_that_a_projection_rounds_away():
    scores = np.array([60.0, 58, 0])
    f = vu.smooth(lambda x: x @ (jnp.log(x) - scores)) + vu.InSimplex()
    s = vu.minimize(f, np.full(3, 1 / 3), max_steps=1)
    s = s.replace(x=jnp.array([0.5, 0.5, 1e-30]))
    np.testing.assert_allclose(
        vu.minimize(f, s).check().x, scipy.special.softmax(scores), atol=1e-9
    )


def test_the_steps_stop_where_f_and_all_its_terms_vanish():
    def powell(x):
        a, b, c, d = x
        return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4

    for scale in 1, 10, 100:
        s = vu.minimize(vu.smooth(powell), scale * np.array([3.0, -1, 0, 1])).check()
        assert s.value < 1e-25 and s.steps < 100


def test_absolute_residuals_that_vanish_to_rounding():
    f = vu.compose(vu.L1Norm(), lambda x: jnp.append(x[:-1] + x.sum() - 31, x.prod() - 1))
    for start in 0.5, 5.0:
        assert vu.minimize(f, np.full(30, start)).check().value < 1e-12


def test_a_factorisation_from_zero():
    """After the first escape, the second factors are zero but for rounding."""
    rng = np.random.default_rng(0)
    f = vu.smooth(lambda x, a: jnp.sum((x[0] @ x[1] - a) ** 2))
    for _ in range(4):
        product = rng.normal(size=(6, 2)) @ rng.normal(size=(2, 5))
        assert vu.minimize(f, (np.zeros((6, 2)), np.zeros((2, 5))), product).check().value < 1e-20


def test_a_start_with_no_slope_and_no_curvature_is_left_if_f_falls():
    """x³ + x⁴ is least at −3/4."""
    f = vu.smooth(lambda x, c: c * x**3 + x**4)
    for factor in 1.0, -1.0, 0.0:
        np.testing.assert_allclose(vu.minimize(f, 0.0, factor).check().x, -0.75 * factor)


def test_the_largest_box_from_a_corner_of_the_bounds():
    f = vu.smooth(lambda x: -x.prod()) + vu.InBox(0, 42)
    f += vu.compose(vu.InBox(None, 72), lambda x: x[0] + 2 * x[1] + 2 * x[2])
    np.testing.assert_allclose(vu.minimize(f, -np.ones(3)).check().x, [24, 12, 12])


def test_a_banded_problem_leaves_its_saddle():
    f = vu.smooth(lambda x: 50 * jnp.sum(jnp.diff(x) ** 2) + jnp.sum((x * x - 1) ** 2) / 100)
    np.testing.assert_allclose(np.abs(vu.minimize(f, np.zeros(300)).check().x), 1, atol=1e-8)


def test_a_fit_with_a_huge_parameter_is_not_unbounded():
    kelvin = np.linspace(300, 400, 20)
    f = vu.smooth(lambda x, rates: jnp.sum((x[0] * jnp.exp(-x[1] / kelvin) - rates) ** 2))
    on_plateau = vu.minimize(f, np.array([1e11, 7e4]), 1e13 * np.exp(-1.1e4 / kelvin))
    assert on_plateau.status != Status.UNBOUNDED
    x = vu.minimize(f, np.array([1e27, 3e4]), 1e35 * np.exp(-3e4 / kelvin)).check().x
    np.testing.assert_allclose(x, [1e35, 3e4], rtol=1e-6)


def test_a_small_variable_beside_a_large_one_is_not_polished_away():
    f = vu.smooth(lambda x: (x[0] - 1e6) ** 2 + (x[1] - 2e-6) ** 2 + (x[0] * x[1] - 2) ** 2)
    np.testing.assert_allclose(vu.minimize(f, np.ones(2, np.float32)).check().x, [1e6, 2e-6], 1e-3)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_start_where_the_constraint_has_no_slope_is_not_infeasible(dtype):
    """The open box of least surface has the sides 2, 2 and 1. Stepping by hand finds it too."""
    f = vu.smooth(lambda x: x[0] * x[1] + 2 * x[2] * (x[0] + x[1])) + vu.InBox(0, None)
    f += vu.compose(vu.EqualsZero(), lambda x: x.prod() - 4)
    s = vu.minimize(f, np.zeros(3, dtype), max_steps=1)
    for _ in range(100):
        s = vu.minimize(f, s, max_steps=1) if s.status == Status.MAX_STEPS else s
    np.testing.assert_allclose(s.check().x, [2, 2, 1], rtol=1e-3)


def test_orthonormal_columns_from_zero():
    matrix = np.random.default_rng(0).normal(size=(5, 5))
    matrix += matrix.T
    f = vu.smooth(lambda q: jnp.trace(q.T @ matrix @ q))
    f += vu.compose(vu.EqualsZero(), lambda q: q.T @ q - np.eye(2))
    s = vu.minimize(f, np.zeros((5, 2))).check()
    np.testing.assert_allclose(s.value, np.linalg.eigvalsh(matrix)[:2].sum())


def test_a_singular_root_on_the_bounds_is_not_infeasible():
    """The steady state of Robertson's reactions."""

    def balance(x):
        rate = 0.04 * x[0] - 1e4 * x[1] * x[2]
        return jnp.array([-rate, rate - 3e7 * x[1] ** 2, x.sum() - 1])

    f = vu.compose(vu.EqualsZero(), balance) + vu.InBox(0, None)
    for start in np.random.default_rng(0).random((5, 3)):
        np.testing.assert_allclose(vu.minimize(f, start).check().x, [0, 0, 1], atol=1e-3)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 1e-3), (np.float64, 1e-7)])
def test_one_constraint_stated_three_times(dtype, rtol):
    """The multipliers cancel, and their rounding must not excuse a fall."""
    f = vu.smooth(lambda x: x[0] + 2 * x[1] + 3 * x[2])
    f += vu.compose(vu.EqualsZero(), lambda x: jnp.array([1, 1e6, x @ x + 1]) * (x @ x - 1))
    for start in 0.3 * np.random.default_rng(0).normal(size=(20, 3)):
        s = vu.minimize(f, dtype(start), max_steps=100).check()
        np.testing.assert_allclose(s.value, -(14**0.5), rtol=rtol)


def test_redundant_curved_equations_take_few_steps():
    """Off the twisted cubic, the tangents of its three equations meet in a single point."""

    def cubic(x, _):
        return jnp.array([x[1] - x[0] ** 2, x[2] - x[0] * x[1], x[0] * x[2] - x[1] ** 2])

    f = vu.smooth(lambda x, a: jnp.sum((x - a) ** 2)) + vu.compose(vu.EqualsZero(), cubic)
    steps = []
    for start, a in np.random.default_rng(0).normal(size=(30, 2, 3)):
        s = vu.minimize(f, start, a).check()
        # Where the squared distance from a to (t, t², t³) has no slope.
        roots = np.roots([3, 0, 2, -3 * a[2], 1 - 2 * a[1], -a[0]])
        assert np.abs(roots - float(s.x[0])).min() < 1e-5
        steps.append(s.steps)
    assert np.median(steps) < 30


@pytest.mark.parametrize("dtype, unit", [(np.float32, 1e-6), (np.float64, 1e-16)])
def test_a_tiny_variable_that_the_objective_does_not_reach(dtype, unit):
    """Only its equations show its unit, in which their whole violation would pass for rounding."""
    f = vu.smooth(lambda x, _: (x[1] - 1) ** 2)
    f += vu.compose(vu.EqualsZero(), lambda x, targets: x[0] / unit - targets)
    for start in dtype([[0, 2], [1, 2], [3 * unit, 2]]):
        s = vu.minimize(f, start, dtype([1, 1])).check()
        np.testing.assert_allclose(s.x, [unit, 1], rtol=1e-4)
        assert vu.minimize(f, start, dtype([1, 2])).status in (Status.INFEASIBLE, Status.STALLED)


def test_the_point_where_two_curves_cross_at_a_small_angle_is_no_saddle():
    """The Lagrangian curves steeply downward along them, but U holds no direction at all."""
    f = vu.smooth(lambda x, _: x[0])
    f += vu.compose(
        vu.EqualsZero(),
        lambda x, angle: x[1] - x[0] + jnp.array([0, 1]) * (angle + x[0] - 1) * (x[0] - 1),
    )
    for angle in np.float32([0.1, 0.05, 0.03]):
        s = vu.minimize(f, np.float32([1.2, 0.5]), angle).check()
        np.testing.assert_allclose(s.x, [1, 1], atol=1e-4)


def test_charges_on_a_sphere_in_float32():
    """Seven have a nearly flat minimum, beside which the constraints curve sharply."""
    i, j = np.triu_indices(7, 1)
    f = vu.smooth(lambda p: jnp.sum(1 / jnp.linalg.norm(p[i] - p[j], axis=1)))
    f += vu.compose(vu.EqualsZero(), lambda p: jnp.sum(p * p, 1) - 1)
    for start in np.random.default_rng(0).normal(size=(40, 7, 3)).astype(np.float32):
        np.testing.assert_allclose(vu.minimize(f, start).check().value, 14.452977, rtol=1e-4)


def test_a_stalled_solve_begins_afresh():
    """The product's slope is 2e-9 at the start, which makes its penalty far too high."""
    f = vu.compose(vu.EqualsZero(), lambda x: jnp.append(x[:-1] + x.sum() - 31, x.prod() - 1))
    np.testing.assert_allclose(np.prod(vu.minimize(f, np.full(30, 0.5)).check().x), 1)


def test_an_objective_that_leads_away_from_the_constraints_is_not_infeasible():
    """The least time to drive 300 m, which the first step can shrink to nothing."""

    def dynamics(z):
        duration, states, thrust = z
        rates = jnp.stack([states[:, 1], thrust], 1)
        defects = jnp.diff(states, axis=0) - duration / 17 * (rates[1:] + rates[:-1]) / 2
        return defects, states[0], states[-1] - jnp.array([300.0, 0])

    f = vu.smooth(lambda z: z[0]) + vu.compose(vu.EqualsZero(), dynamics)
    f += vu.separable((vu.InBox(0, None), None, vu.InBox(-2, 1)))
    for rng in map(np.random.default_rng, range(9)):
        start = (
            np.exp(0.4 * rng.normal()),
            0.3 * rng.normal(size=(18, 2)),
            0.3 * rng.normal(size=18),
        )
        # Full thrust for 20 s, and full brakes for 10 s.
        np.testing.assert_allclose(vu.minimize(f, start).check().value, 30, rtol=1e-2)


def test_a_root_beyond_a_minimum_of_the_violation_is_not_infeasible():
    """The cubic is −16 at its local maximum, x = 1, and its only root is 5."""
    f = vu.compose(vu.EqualsZero(), lambda x: x * (x - 3) ** 2 - 20)
    for start in 0.7, 1.0, 1.3, 1.6:
        np.testing.assert_allclose(vu.minimize(f, np.array([start])).check().x, 5, rtol=1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_constraints_that_saturate_are_not_infeasible(dtype):
    """They say that Ax = b, so the answer is a projection."""
    f = vu.smooth(lambda x, a, *_: jnp.sum((x - a) ** 2))
    f += vu.compose(vu.EqualsZero(), lambda x, _, rows, b: jnp.tanh(rows @ x) - jnp.tanh(b))
    rng = np.random.default_rng(0)
    for _ in range(15):
        start, (a, *rows), b = rng.exponential(size=12), rng.normal(size=(6, 12)), rng.random(5)
        s = vu.minimize(f, *map(dtype, (start, a, rows, b))).check()
        np.testing.assert_allclose(s.x, a + np.linalg.pinv(rows) @ (b - rows @ a), atol=1e-3)


def test_infeasible_returns_the_least_violation_that_was_found():
    """The try from further out ends in a higher trough."""
    f = vu.compose(vu.EqualsZero(), lambda x: 2 - jnp.cos(x) + x**2 / 200)
    for start in 0.5, 1.0, 1.5, 2.0:
        s = vu.minimize(f, np.array([start]))
        assert s.status == Status.INFEASIBLE
        np.testing.assert_allclose(s.violation, 1, rtol=1e-6)


def test_a_try_from_further_out_that_overflows_leaves_the_verdict():
    f = vu.smooth(lambda x: jnp.cosh(x).sum()) + vu.compose(vu.InBox(None, 0), lambda x: x @ x + 1)
    for start in range(4, 10):
        s = vu.minimize(f, np.array([start, 1], np.float32))
        assert s.status == Status.INFEASIBLE
        np.testing.assert_allclose(s.violation, 1, rtol=0.02)


def test_a_variable_that_acts_only_through_one_on_its_bound():
    """Its curvature is a millionth of their coupling, which makes the Hessian indefinite."""
    f = vu.smooth(lambda x: x[0] * (2 + jnp.cos(x[1])) + (x[2] - 10) ** 2)
    f += vu.InBox(np.array([1e-6, -np.inf, -np.inf]), None)
    for angle in 0.3, 1.0, 2.0:
        s = vu.minimize(f, np.array([1, angle, 1])).check()
        np.testing.assert_allclose(s.x, [1e-6, np.pi, 10], rtol=1e-9)
        assert s.steps < 20


def test_curvature_along_a_tangent_that_dependent_equations_cannot_follow():
    """Boggs and Tolle's eighth problem. f is at least 1 wherever the second equation holds."""

    def equations(x):
        return jnp.array([x[0] - x[3] ** 2 + x[1] ** 2, x[0] ** 2 + x[1] ** 2 - x[4] ** 2]) - 1

    f = vu.smooth(lambda x: x[:3] @ x[:3]) + vu.compose(vu.EqualsZero(), equations)
    np.testing.assert_allclose(vu.minimize(f, np.array([1.0, 1, 1, 0, 0])).check().value, 1)


def test_a_strict_minimum_that_other_multipliers_would_take_for_a_saddle():
    f = vu.compose(vu.Max(), lambda x, slopes, hessians: slopes @ x + x @ hessians @ x / 2)
    rng, weights = np.random.default_rng(0), np.array([0.3, 0.3, 0.2, 0.2])
    for _ in range(200):
        hessians, slopes = rng.normal(size=(4, 4, 4)), np.outer([1, 1, -1, -2], rng.normal(size=4))
        hessians += hessians.swapaxes(1, 2)
        least = np.linalg.eigvalsh(np.tensordot(weights, hessians, 1))[0]
        hessians[0] += (0.3 - least) * np.eye(4) / weights[0]
        s = vu.minimize(f, rng.normal(size=4) / 20, slopes, hessians).check()
        np.testing.assert_allclose(s.value, 0, atol=1e-9)
