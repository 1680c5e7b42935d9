"""Derivatives of solutions, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vujax as vu

HESSIAN = np.array([[2.0, 1], [1, 2]])


def lasso(weight, extra=0, **options):
    loss = vu.smooth(lambda w: w @ HESSIAN @ w / 2 - w @ np.array([4.0, 2]))
    return vu.minimize(loss + weight * vu.L1Norm() + extra, jnp.ones(2), **options)


@pytest.mark.parametrize("matrix_free", [False, True])
def test_lasso_weight(matrix_free):
    @jax.jit
    def slopes(weight):
        s, change = jax.jvp(lambda t: lasso(t, matrix_free=matrix_free), (weight,), (1.0,))
        return s, (change.x, change.value, change.multipliers[0])

    s, (dx, dvalue, dmultipliers) = slopes(1.0)
    assert s.differentiable and s.x[1] == 0
    np.testing.assert_allclose([*s.x, *dx, dvalue], [1.5, 0, -0.5, 0, 1.5], atol=1e-9)
    np.testing.assert_allclose(dmultipliers, [1, 0.5], atol=1e-9)

    s, (dx, dvalue, _) = slopes(4.0)
    assert s.status == vu.Status.OK and not s.differentiable
    assert np.isnan(dx).all() and dvalue == 0


def test_redundant_kinks_have_a_derivative_until_they_are_pulled_apart():
    def coefficient(weight, lower):
        return lasso(weight, vu.InBox(lower, None)).x.sum()

    gradients = jax.jit(lambda *a: [jax.grad(coefficient, i)(*a) for i in (0, 1)])(1.0, 0.0)
    np.testing.assert_allclose(gradients[0], -0.5)
    assert np.isnan(gradients[1])


def test_reverse_mode_through_closures_arguments_and_curved_kinks():
    rng = np.random.default_rng(0)
    matrices, weights = rng.normal(size=(5, 3, 3)), rng.normal(size=5)

    def outcome(p, order):
        f = p[0] * vu.compose(
            vu.MaxEigenvalue(), lambda x, _: jnp.tensordot(x, matrices, 1) + p[1] * jnp.diag(order)
        )
        f += vu.smooth(lambda x, a: jnp.sum(jnp.cosh(x - a)) / 10) + vu.InBall(p[2])
        s = vu.minimize(f, jnp.zeros(5), p[3])
        return weights @ s.x + s.value + s.multipliers[0][0, 1], s

    both = jax.jit(jax.value_and_grad(outcome, has_aux=True))
    p, order = np.array([1.0, 0.3, 0.6, 1.5]), np.arange(3)
    (_, s), gradient = both(p, order)
    assert s.differentiable and s.dim_v == 3
    differences = [
        (both(p + e, order)[0][0] - both(p - e, order)[0][0]) / 2e-5 for e in 1e-5 * np.eye(4)
    ]
    np.testing.assert_allclose(gradient, differences, rtol=1e-6)


def test_a_set_of_minimisers_has_no_derivative_but_its_value_has():
    def solve(a):
        return vu.minimize(
            vu.compose(vu.Max(), lambda x: (x.sum() - jnp.array([0, a])) ** 2), [1.0, 5]
        )

    s, change = jax.jvp(solve, (2.0,), (1.0,))
    assert s.status == vu.Status.OK and not s.differentiable and np.isnan(change.x).all()
    np.testing.assert_allclose(change.value, 1)


def test_a_hessian_that_vanishes_at_the_minimiser_gives_no_derivative():
    f = vu.smooth(lambda x, b: (x - 1) ** 4 + b * x)
    slope = jax.jit(jax.jacfwd(lambda b: vu.minimize(f, 0.0, b).x))
    assert np.isnan(slope(0.0))
    np.testing.assert_allclose(slope(-4.0), -1 / 12)


def test_second_derivatives_in_a_weight_a_bound_and_an_argument():
    """x = (a − weight, upper, 0), so the value is a quadratic that can be written down."""

    def outcomes(p):
        weight, upper, a = p
        loss = vu.smooth(lambda w, a: jnp.sum((w - jnp.array([a, 9, 0.5])) ** 2) / 2)
        s = vu.minimize(loss + weight * vu.L1Norm() + vu.InBox(None, upper), jnp.ones(3), a * a)
        return jnp.array([s.value, s.x[0], s.multipliers[1][1] * upper])

    def by_hand(p):
        weight, upper, a = p
        value = weight * (a * a + upper) - weight**2 / 2 + (upper - 9) ** 2 / 2
        return jnp.array([value, a * a - weight, (9 - upper - weight) * upper])

    p = jnp.array([1.0, 5.0, 2.0])
    expected = jax.jit(jax.hessian(by_hand))(p)
    np.testing.assert_allclose(jax.jit(jax.hessian(outcomes))(p), expected, atol=1e-8)


def test_a_custom_rule_may_close_over_an_argument():
    def loss(x, a, b):
        square = jax.custom_jvp(lambda y: a * y * y)
        square.defjvp(lambda p, t: (square(p[0]), 2 * a * p[0] * t[0]))
        return square(x) - b * x

    x, slope = jax.value_and_grad(lambda b: vu.minimize(vu.smooth(loss), 1.0, 2.0, b).x)(3.0)
    np.testing.assert_allclose([x, slope], [3 / 4, 1 / 4])


def test_the_derivative_multiplies_at_full_precision():
    f = vu.compose(vu.Max(), lambda x, b: (np.arange(6.0).reshape(3, 2) @ x - b) ** 2)
    text = jax.jit(jax.grad(lambda b: vu.minimize(f, jnp.ones(2), b).x[0])).lower(jnp.ones(3))
    products = [line for line in text.as_text().splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_a_float32_projection_on_a_polytope_has_a_derivative_of_five_digits():
    f = vu.smooth(lambda x, c, a: jnp.sum((x - c) ** 2) / 2)
    f += vu.compose(vu.InBox(None, 1.0), lambda x, c, a: a @ x)

    @jax.jit
    def slopes(c, a):
        s, change = jax.jvp(lambda c: vu.minimize(f, 0 * c, c, a), (c,), (jnp.ones_like(c),))
        return s.multipliers[0] > 0, change.x, change.multipliers[0]

    rng = np.random.default_rng(0)
    for _ in range(5):
        c, a = (rng.normal(size=shape).astype(np.float32) for shape in (20, (80, 20)))
        active, dx, dmultipliers = map(np.asarray, slopes(c, a))
        normals = np.float64(a[active]).T
        expected = np.linalg.lstsq(normals, np.ones(20))[0]
        np.testing.assert_allclose(dx, 1 - normals @ expected, atol=1e-5)
        np.testing.assert_allclose(dmultipliers[active], expected, atol=1e-5)


@pytest.mark.parametrize(("dtype", "angle"), [(np.float32, 0.02), (np.float64, 5e-4)])
def test_constraints_that_cross_at_a_small_angle_hold_a_concave_objective(dtype, angle):
    """They fix x₀ and x₁, and x₂ follows x₁."""
    normals = np.array([[1, 0, 0], [1, angle, 0]], dtype)
    f = vu.smooth(lambda x, b: (x[2] - x[1]) ** 2 - (x[0] - 1) ** 2 - (x[1] - 1) ** 2)
    f += vu.compose(vu.EqualsZero(), lambda x, b: normals @ (x - jnp.array([1, b, 0])))
    s, change = jax.jvp(lambda b: vu.minimize(f, np.zeros(3, dtype), b), (dtype(1),), (dtype(1),))
    assert s.status == vu.Status.OK and s.differentiable
    np.testing.assert_allclose([s.x, change.x], [[1, 1, 1], [0, 1, 1]], atol=1e-3)
