"""Total variation at sizes where no basis fits, beside SciPy's connected components."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from scipy import sparse

import vujax as vu


def steps(x):
    return x[1:, :-1] - x[:-1, :-1], x[:-1, 1:] - x[:-1, :-1]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_isotropic_total_variation_with_a_mask(dtype):
    rng = np.random.default_rng(0)
    x = np.kron(rng.integers(0, 3, (32, 32)), np.ones((4, 4))).astype(dtype)
    f = vu.trace(lambda x: jnp.hypot(*steps(x)).sum()) + vu.Hinge()
    d = vu.decompose(f, x).check()

    flat, numbers = np.hypot(*steps(x)) == 0, np.arange(x.size).reshape(x.shape)
    first = np.tile(numbers[:-1, :-1][flat], 2)
    second = np.append(numbers[1:, :-1][flat], numbers[:-1, 1:][flat])
    edges = sparse.coo_array((np.ones(len(first)), (first, second)), (x.size,) * 2)
    labels = sparse.csgraph.connected_components(edges)[1].reshape(x.shape)
    assert d.dim_u == len(np.unique(labels[x > 0])) and not d.transversal

    w = rng.normal(size=x.shape)
    means = np.bincount(labels.ravel(), w.ravel()) / np.bincount(labels.ravel())
    np.testing.assert_allclose(d.project_u(dtype(w)), means[labels] * (x > 0), atol=1e-6)
    np.testing.assert_allclose(np.sum(d.u_grad * x), f(x), rtol=1e-5)  # f is homogeneous


def test_a_million_points_in_float32():
    x = np.repeat(np.float32([1, 3, 2]), [500_000, 300_000, 200_000])
    f = vu.compose(vu.L1Norm(), jnp.diff)
    compiled = jax.jit(vu.decompose).lower(f, x).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2**28
    d = compiled(f, x).check()
    assert d.dim_u == 3 and d.transversal
    np.testing.assert_allclose(d.u_grad[::400_000], [-2e-6, -2e-6, -5e-6], rtol=1e-6)


def test_rows_that_are_no_differences_take_the_general_way():
    f = vu.compose(vu.L1Norm(), lambda x, ratio: x[1:] - ratio * x[:-1])
    x = np.random.default_rng(0).normal(size=2100)
    x[:3] = 1, 2, 4
    d = vu.decompose(f, x, 2.0).check()
    u = scipy.linalg.null_space([[-2, 1, 0], [0, -2, 1]])
    assert d.dim_v == 2
    np.testing.assert_allclose(d.project_u(np.ones(2100))[:3], u @ u.sum(0))
    large = vu.decompose(f, np.tile(x, 10), 2.0)
    assert large.status == vu.Status.TOO_MANY_ACTIVE
