"""The examples of Hare, Planiden and Sagastizábal, with their misprints corrected."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import null_space
from sklearn.datasets import load_diabetes
from sklearn.linear_model import lars_path

import vujax as vu

pytestmark = pytest.mark.usefixtures("strict")


def on_kernel(rows, g):
    basis = null_space(rows)
    return basis @ (g @ basis)


@pytest.mark.parametrize("independent", [True, False])
def test_examples_2_11_and_5_7_a_finite_maximum(independent):
    rng = np.random.default_rng(0)
    slopes = rng.normal(size=(4, 5))
    if not independent:
        slopes[2] = 0.3 * slopes[0] + 0.7 * slopes[1]
    f = vu.compose(vu.Max(), _pieces)
    d = vu.decompose(f, np.zeros(5), slopes).check()
    assert (d.dim_v, d.transversal) == (1 + independent, independent)
    for weights in rng.dirichlet(np.ones(3), 3):
        assert_allclose(d.u_grad, on_kernel(slopes[1:3] - slopes[0], weights @ slopes[:3]))


def _pieces(x, slopes):
    return x @ x + slopes @ x - np.array([0.0, 0, 0, 1])


def test_example_2_12_the_largest_eigenvalue():
    rng = np.random.default_rng(0)
    q = np.linalg.qr(rng.normal(size=(4, 4)))[0]
    a = rng.normal(size=(4, 4, 7))
    a += a.transpose(1, 0, 2)
    f = vu.compose(vu.MaxEigenvalue(), lambda x: q @ np.diag([2.0, 2, 2, 1]) @ q.T + a @ x)
    d = vu.decompose(f, np.zeros(7)).check()
    ts = rng.normal(size=(20, 3)) @ q[:, :3].T
    ts /= np.linalg.norm(ts, axis=1, keepdims=True)
    subgradients = np.einsum("si,ijk,sj->sk", ts, a, ts)
    assert (d.dim_v, d.transversal) == (5, True)
    assert_allclose(d.u_grad, on_kernel(subgradients - subgradients[0], subgradients[0]))


def test_examples_2_13_and_5_4_l1_regularisation():
    x = np.array([0.5, 0, -2, 0])
    d = vu.decompose(vu.smooth(lambda x: jnp.sum(jnp.exp(x))) + 0.3 * vu.L1Norm(), x).check()
    assert (d.dim_v, d.transversal) == (2, True)
    assert_allclose(d.u_grad, (np.exp(x) + 0.3 * np.sign(x)) * (x != 0))
    assert np.all(np.abs(d.subgradient - np.exp(x))[1::2] < 0.3)


def test_example_3_10_nondegenerate_but_not_transversal():
    h = vu.separable((vu.L1Norm(), vu.smooth(jnp.square)))
    d = vu.decompose(vu.compose(h, lambda x: (x[0] ** 2, x[1])), [0.0, 0.0])
    assert (d.status, d.dim_v, d.transversal) == (vu.Status.OK, 0, False)


def test_corollary_5_2_a_quadratic_term_leaves_u_alone():
    x = np.array([2.0, 2, 1])
    d = vu.decompose(vu.Max() + 3 * vu.smooth(lambda x: x @ x / 2), x).check()
    assert d.dim_v == 1
    assert_allclose(d.u_grad, [0.5, 0.5, 0] + 3 * x)


def test_corollary_5_5_the_u_gradient_vanishes_on_the_lasso_path():
    a, b = load_diabetes(return_X_y=True)
    alphas, _, path = lars_path(a, b, method="lasso")
    taus, xs = len(b) * (alphas[1:] + alphas[:-1]) / 2, (path[:, 1:] + path[:, :-1]).T / 2
    xs[np.abs(xs) < 1e-10] = 0
    loss = vu.smooth(lambda x: jnp.sum((a @ x - b) ** 2) / 2)
    d = vu.batch_map(lambda x, tau: vu.decompose(loss + tau * vu.L1Norm(), x), xs, taus, in_axes=0)
    assert_array_equal(d.check().dim_u, np.count_nonzero(xs, axis=1))
    assert_allclose(d.u_grad, 0, atol=1e-8)


def test_example_5_6_a_circle_and_its_tangent_have_no_sum_rule():
    circle = vu.compose(vu.EqualsZero(), lambda x: (x[0] - 1) ** 2 + x[1] ** 2 - 1)
    line = vu.compose(vu.EqualsZero(), lambda x: x[0])
    d = vu.decompose(circle + line, [0.0, 0.0])
    assert (d.status, d.transversal) == (vu.Status.DEGENERATE, False)
