"""`minimize` on kinks inside kinks, beside CVXPY, skglm and known minimisers."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vujax as vu

norm = jnp.linalg.norm
CONVEX = {  # of a 4 × 6 matrix of residuals
    "worst group": (lambda r: abs(r).sum(1).max(), lambda r: cp.max(cp.sum(cp.abs(r), 1))),
    "three deep": (
        lambda r: norm(jax.nn.relu(abs(r).max(1) - 0.5)) + jnp.max(norm(r, axis=0)),
        lambda r: cp.norm(cp.pos(cp.max(cp.abs(r), 1) - 0.5)) + cp.max(cp.norm(r, axis=0)),
    ),
    "drawdown": (
        lambda r: jnp.max(jax.lax.cummax(r.cumsum()) - r.cumsum()) + jnp.sum(r**2) / 10,
        lambda r: cp.max(cp.cummax(c := cp.cumsum(cp.vec(r, "C"))) - c) + cp.sum_squares(r) / 10,
    ),
    "Huber": (lambda r: optax.losses.huber_loss(r).sum(), lambda r: cp.sum(cp.huber(r)) / 2),
}


@pytest.mark.parametrize(
    ("name", "dtype"), [*((name, np.float64) for name in CONVEX), ("worst group", np.float32)]
)
def test_convex_problems_agree_with_cvxpy(name, dtype):
    ours, theirs = CONVEX[name]
    f, rng = vu.trace(lambda x, a, b: ours((a @ x - b).reshape(4, 6))), np.random.default_rng(0)
    for _ in range(6):
        a, b, x = rng.normal(size=(24, 10)), rng.normal(size=24), cp.Variable(10)
        least = cp.Problem(cp.Minimize(theirs(cp.reshape(a @ x - b, (4, 6), "C")))).solve(
            "CLARABEL"
        )
        s = vu.minimize(f, np.zeros(10, dtype), dtype(a), dtype(b)).check()
        np.testing.assert_allclose(s.value, least, rtol=1e-7 if dtype == np.float64 else 1e-5)


def test_exact_zeros_newtons_rate_and_the_derivative():
    """x − a + w / (1 + x) = 0 where x is not zero."""
    f = vu.trace(lambda x, a, w: jnp.sum((x - a) ** 2 / 2 + w * jnp.log1p(abs(x))))
    a = np.array([3.0, 0.2, -0.3])

    def exact(w):
        return jnp.array([1 + jnp.sqrt(4 - w), 0, 0])

    def solve(w):
        s = vu.minimize(f, jnp.ones(3), a, w)
        return s.x, s

    slope, s = jax.jacfwd(solve, has_aux=True)(0.5)
    assert s.status == vu.Status.OK and s.dim_v == 2 and s.steps <= 8 and s.multipliers == ()
    np.testing.assert_allclose(s.x, exact(0.5), rtol=1e-13)
    np.testing.assert_allclose(slope, jax.jacfwd(exact)(0.5), atol=1e-10)


def test_derivative_of_the_smallest_ball_around_three_points():
    corners = jnp.array([[-1.0, 0], [1, 0]])
    distances = [vu.compose(vu.L2Norm(), lambda x, h, c=c: x - c) for c in corners]
    f = vu.maximum(*distances, vu.compose(vu.L2Norm(), lambda x, h: x - jnp.array([0, h])))
    height, slope = jax.value_and_grad(lambda h: vu.minimize(f, jnp.ones(2), h).x[1])(2.0)
    np.testing.assert_allclose([height, slope], [3 / 4, 5 / 8], rtol=1e-9)


def test_nesterovs_rosenbrock_passes_its_stationary_points():
    f = vu.trace(lambda x: abs(x[0] - 1) / 4 + abs(x[1:] - 2 * abs(x[:-1]) + 1).sum())
    starts = [
        [-1, 1, 1, 1],
        [0, -1, 1, 1],
        [0.5, 0, -1, 1],
        *np.random.default_rng(0).normal(size=(5, 4)),
    ]
    for start in starts:
        np.testing.assert_allclose(vu.minimize(f, np.array(start, float)).check().x, 1, rtol=1e-9)


def test_a_concave_kink_is_left_unless_the_rest_outweighs_it():
    f = vu.trace(lambda x, c: x @ x / 2 + abs(x[1] + abs(x[0])) + c * x[1] - abs(x[0]) / 4)
    np.testing.assert_allclose(vu.minimize(f, jnp.zeros(2), -0.5).check().x, 0, atol=1e-12)
    s = vu.minimize(f, jnp.zeros(2), 0.25).check()
    np.testing.assert_allclose([abs(s.x[0]), s.x[1]], [0.25, -0.25])


SHARP = {
    "worst group": lambda r: norm(r.reshape(3, 3), axis=1).max(),
    "two deep": lambda r: jnp.exp(abs(r).max()) - 1,
}


@pytest.mark.slow
@pytest.mark.parametrize("name, dtype", [("worst group", np.float32), ("two deep", np.float64)])
def test_an_exact_fit_at_which_all_kinks_meet(name, dtype):
    f, rng = vu.trace(lambda x, a, b: SHARP[name](a @ x - b)), np.random.default_rng(0)
    for _ in range(15):
        a, b = rng.normal(size=(9, 9)) / 3 + 2 * np.eye(9), rng.normal(size=9)
        s = vu.minimize(f, *map(dtype, (rng.normal(size=9), a, b))).check()
        np.testing.assert_allclose(s.x, np.linalg.solve(a, b), atol=np.finfo(dtype).eps ** 0.6)


def violation(x, a, b):
    return norm(jax.nn.relu(a @ x - b))


@pytest.mark.slow
def test_inequalities_that_only_one_point_meets():
    """The norm's multipliers are arbitrary there, and negative ones are no concave kinks."""
    f, rng = vu.trace(violation), np.random.default_rng(0)
    for _ in range(10):
        a = rng.normal(size=(20, 3))
        s = vu.minimize(f, rng.normal(size=3), a, np.zeros(20)).check()
        np.testing.assert_allclose(s.x, 0, atol=1e-12)


@pytest.mark.slow
def test_a_weight_that_is_zero_to_the_rounding_in_its_multiplier():
    f = vu.trace(lambda x, a, b: violation(x, a, b) + 5 * abs(x).sum())
    rng = np.random.default_rng(0)
    for _ in range(10):
        a, b = rng.integers(-1, 2, (20, 6)) * 1.0, rng.integers(-2, 3, 20) * 1.0
        assert np.abs(np.maximum(-b, 0) @ a).max() < 5 * np.linalg.norm(np.maximum(-b, 0))
        np.testing.assert_array_equal(vu.minimize(f, np.zeros(6), a, b).check().x, 0)
