"""U-Hessians against values worked by hand. `test_fast_track` checks Taylor slopes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import vujax as vu
from benchmarks.published_problems import PROBLEMS

pytestmark = pytest.mark.usefixtures("strict")

BENT = vu.compose(vu.L2Norm(), lambda x: jnp.array([x[0], x[1] - x[2] ** 2])) + vu.smooth(
    lambda x: x[1] / 2 + x[2] ** 2
)
SWAP = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, 0]])
TURN = np.array([0.0, 1, -1, 0])
ROSENBROCK = PROBLEMS["nonsmooth_rosenbrock"]
CASES = {
    "curved kink": (BENT, np.zeros(3), np.diag([0, 0, 3])),
    "simple eigenvalue above a tie": (
        vu.compose(vu.MaxEigenvalue(), lambda t: np.diag([3.0, 1, 1]) + t * SWAP),
        0.0,
        [[1]],
    ),
    "nuclear norm at the identity": (vu.NuclearNorm(), np.eye(2), np.outer(TURN, TURN) / 2),
    "f2d": (vu.compose(vu.Max(), PROBLEMS["f2d"].phi), np.zeros(2), np.diag([0.5, 0])),
    "rosenbrock": (
        vu.compose(vu.L1Norm(), ROSENBROCK.phi) + vu.smooth(ROSENBROCK.smooth),
        np.ones(2),
        0.4 * np.outer([1, 2], [1, 2]) / 5,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_known_values(name):
    f, x, expected = CASES[name]
    assert_allclose(vu.u_hessian(f, x), expected, atol=1e-14)


def test_f3d():
    with jax.numpy_dtype_promotion("standard"):
        hessian = vu.u_hessian(vu.compose(vu.Max(), PROBLEMS["f3d_u1"].phi), np.zeros(3))
    assert_allclose(hessian, np.diag([1 / 3, 0, 0]), atol=1e-14)


def test_g_must_lie_in_the_affine_hull_and_one_bad_point_spoils_no_other():
    xs = np.zeros((5, 3), np.float32)
    xs[4] = np.nan
    gs = np.array([[0, 0, 0], [0.3, 1, 0], [0, 7, 0], [0, 0, 0.5], [0, 0, 0]], np.float32)
    hessians = jax.jit(jax.vmap(lambda x, g: vu.u_hessian(BENT, x, g=g)))(xs, gs)
    assert hessians.dtype == np.float32
    assert_allclose(hessians[:3, 2, 2], [3, 1, -11], rtol=1e-6)
    assert np.isnan(hessians[3:]).all()


def test_zero_is_admissible_at_a_computed_minimiser():
    f = vu.smooth(lambda x: x @ x)
    assert_allclose(vu.u_hessian(f, [1e-12, 0.0], g=[0.0, 0.0]), 2 * np.eye(2))


def test_dependent_kinks_must_agree_to_second_order():
    def phi(x, gap, scale):
        first, second = x[0] - x[2] ** 2, x[1] + x[2] ** 2
        return scale * jnp.array([first, second, x[0] + x[1] + gap * x[2] ** 2])

    f = vu.compose(vu.L1Norm(), phi) + vu.smooth(lambda x, *_: x[0] / 2)
    gaps, scales = np.array([[0, 0, 0, 1e-3, 1e-3], [1, 1e-8, 1e8, 1, 1e-8]])
    hessians = jax.vmap(lambda *args: vu.u_hessian(f, np.zeros(3), *args))(gaps, scales)
    assert_allclose(hessians[:3, 2, 2], 1, rtol=1e-7)
    assert np.isnan(hessians[3:]).all()


def test_a_kink_with_no_gradient_has_no_u_hessian():
    assert np.isnan(vu.u_hessian(vu.compose(vu.L1Norm(), jnp.square), 0.0)).all()


def test_a_repeated_constraint_on_a_curved_set_changes_nothing():
    sphere = vu.compose(vu.EqualsZero(), lambda x: x @ x - 1)
    f = vu.InBall(1.0) + sphere + vu.smooth(lambda x: -3 * x[0] - 4 * x[1])
    assert_allclose(vu.u_hessian(f, [0.6, 0.8]), 5 * np.outer([0.8, -0.6], [0.8, -0.6]))


def test_masks_and_rows_on_a_pytree_match_the_dense_formula():
    rng = np.random.default_rng(0)
    point = np.array([0, 1.0, -2, 0, 0.5, 1.5, 0.7])
    slopes, bends = rng.normal(size=(3, 7)), rng.normal(size=(3, 7))

    def pieces(x):
        step = jnp.concatenate([x["a"], x["b"].ravel()]) - point
        return slopes @ step + bends @ step**2 / 2

    f = vu.compose(vu.Max(), pieces) + 0.3 * vu.L1Norm()
    x = {"a": point[:3], "b": point[3:].reshape(2, 2)}
    normals = np.vstack([slopes[1:] - slopes[0], np.eye(7)[point == 0]])
    weights = np.linalg.lstsq(normals.T, -slopes[0] - 0.3 * np.sign(point))[0][:2]
    basis = scipy.linalg.null_space(normals)
    curvature = np.diag(np.r_[1 - weights.sum(), weights] @ bends)
    expected = basis @ basis.T @ curvature @ basis @ basis.T
    assert_allclose(vu.u_hessian(f, x), expected, atol=1e-12)
    product = vu.u_hvp(f, x, jax.tree.map(np.ones_like, x))
    assert_allclose(np.r_[product["a"], product["b"].ravel()], expected.sum(1), atol=1e-12)


def test_tol_and_max_active():
    f = vu.Max() + vu.smooth(lambda x: x @ x)
    x = np.array([1, 1 + 1e-7, 1 - 1e-7])
    assert_allclose(vu.u_hessian(f, x, tol=1e-6), np.full((3, 3), 2 / 3))
    assert np.isnan(vu.u_hessian(f, x, tol=1e-6, max_active=2)).all()


def test_a_million_parameters_get_products_but_no_matrix():
    x = np.tile([1.0, 0, -1, 0], 250_000)
    f = vu.compose(vu.Max(), lambda x: x @ x + jnp.array([x[0] - 1, x[2] + 1])) + vu.L1Norm()
    w = np.random.default_rng(0).normal(size=x.size)
    expected = 2 * np.where(x == 0, 0, w)
    expected[[0, 2]] = w[0] + w[2]
    assert_allclose(vu.u_hvp(f, x, w), expected, atol=1e-9)
    with pytest.raises(ValueError, match="u_hvp"):
        vu.u_hessian(f, x)


def test_phi_may_have_a_custom_vjp():
    square = jax.custom_vjp(lambda t: t**2)
    square.defvjp(lambda t: (t**2, t), lambda t, cotangent: (2 * t * cotangent,))
    f = vu.compose(vu.L1Norm(), lambda x: x[1] - square(x[0])) + vu.smooth(lambda x: x[1])
    assert_allclose(vu.u_hessian(f, np.zeros(2)), np.diag([2, 0]))
