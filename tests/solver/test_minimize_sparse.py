"""`minimize` where the Jacobian is sparse, beside CVXPY and known minimisers."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.sparse.csgraph import maximum_bipartite_matching
from sklearn.linear_model import Lasso

import vujax as vu


def test_a_fused_lasso_with_a_budget_and_an_offset():
    """The budget is a dense row, and the offset a dense column."""
    rng = np.random.default_rng(0)
    y = np.repeat(rng.normal(size=14), 50) + 0.3 * rng.normal(size=700)
    fit = vu.trace(lambda p: jnp.sum((p[0] + p[1] - y) ** 2) / 2 + abs(jnp.diff(p[0])).sum())
    f = fit + vu.compose(vu.InBox(-jnp.inf, 100.0), lambda p: p[0] @ p[0])
    s = vu.minimize(f, (y, 0.0)).check()
    x, offset = cp.Variable(700), cp.Variable()
    loss = cp.sum_squares(x + offset - y) / 2 + cp.norm1(cp.diff(x))
    least = cp.Problem(cp.Minimize(loss), [cp.norm(x) <= 10]).solve("CLARABEL")
    np.testing.assert_allclose(s.value, least, rtol=1e-7)


def test_denoising_a_batch_in_float32_with_its_derivative():
    """Each of two plateaus of 150 points moves towards the other by the weight over 150."""
    f = vu.trace(lambda x, y, w: jnp.sum((x - y) ** 2) / 2 + w * abs(jnp.diff(x)).sum())
    y = np.repeat(np.float32([0, 1]), 150)

    def solve(weight):
        s = vu.minimize(f, y, y, weight)
        return s.x[0], s

    slopes, s = jax.vmap(jax.grad(solve, has_aux=True))(np.float32([3, 15]))
    assert s.status.tolist() == [vu.Status.OK] * 2 and s.dim_v.tolist() == [298] * 2
    np.testing.assert_allclose(s.x[:, 0], [0.02, 0.1], atol=1e-5)
    np.testing.assert_allclose(slopes, 1 / 150, rtol=1e-3)


def test_it_leaves_a_saddle_and_lowers_for_accelerators():
    """A chain of double wells, started on the ridge between its two minima."""
    f = vu.smooth(lambda x: jnp.sum((x**2 - 1) ** 2) / 1e4 + jnp.sum(jnp.diff(x) ** 2))
    s = vu.minimize(f, jnp.zeros(200)).check()
    np.testing.assert_allclose(s.x * s.x[0], 1, rtol=1e-7)
    solve = jax.jit(lambda x: vu.minimize(f, x).x)
    text = solve.trace(s.x).lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert "callback" not in text and "200x200" not in text


def test_an_image_under_isotropic_total_variation_takes_one_step():
    """The last differences are x − x, and the pixels have bounds."""
    y = np.kron(np.eye(2), np.ones((8, 8))) + 0.2 * np.random.default_rng(0).normal(size=(16, 16))

    def loss(x):
        down, right = jnp.diff(x, axis=0, append=x[-1:]), jnp.diff(x, append=x[:, -1:])
        return jnp.sum((x - y) ** 2) + 0.3 * jnp.hypot(down, right).sum()

    s = vu.minimize(vu.trace(loss) + vu.InBox(0.1, 1.0), y).check()
    x = cp.Variable(y.shape)
    variation = cp.tv(x) + cp.tv(x[-1]) + cp.tv(x[:, -1])
    conic = cp.Problem(cp.Minimize(cp.sum_squares(x - y) + 0.3 * variation), [x >= 0.1, x <= 1])
    np.testing.assert_allclose(s.value, conic.solve("CLARABEL"), rtol=1e-7)
    np.testing.assert_allclose(s.x, x.value, atol=1e-4)
    assert s.steps == 1 and np.all(s.x[x.value < 0.1 + 1e-7] == 0.1)


def test_a_denoised_signal_lies_exactly_on_its_kinks():
    """The dual problem is one of bounded least squares."""
    f = vu.trace(lambda x, y: jnp.sum((x - y) ** 2) / 2 + 0.3 * abs(jnp.diff(x)).sum())
    steps = np.diff(np.eye(240))
    for y in np.random.default_rng(0).normal(size=(6, 240)):
        dual = scipy.optimize.lsq_linear(steps, y, (-0.3, 0.3), "bvls", tol=1e-15)
        s = vu.minimize(f, np.zeros(240), y).check()
        np.testing.assert_allclose(s.x, y - steps @ dual.x, atol=1e-12)
        assert s.dim_v == vu.decompose(f, s.x, y).dim_v == np.sum(dual.active_mask == 0)


def test_a_trend_filter_in_float32_is_as_good_as_its_rounded_minimiser():
    y = np.float32(7 + np.cumsum(0.01 * np.random.default_rng(0).normal(size=2000)))

    def loss(x, y=y):
        return ((x - y) ** 2).sum() / 2 + 50 * abs(jnp.diff(x, 2)).sum()

    s, x = vu.minimize(vu.trace(loss), y).check(), cp.Variable(2000)
    conic = cp.Problem(cp.Minimize(cp.sum_squares(x - y) / 2 + 50 * cp.norm1(cp.diff(x, 2))))
    conic.solve("CLARABEL")
    assert loss(np.float64(s.x)) <= 1.005 * loss(np.float64(np.float32(x.value)))
    np.testing.assert_allclose(s.x, x.value, atol=2e-3)


def test_least_fuel_with_and_without_drag_and_out_of_reach():
    """Without drag, full thrust for a time t at each end covers t (10 − t), on 2 t of fuel."""
    steps, h = 250, 10 / 250

    def dynamics(z, goal, drag):
        place, speed, thrust = z
        moves = jnp.diff(place) - h * (speed[1:] + speed[:-1]) / 2
        pushes = jnp.diff(speed) - h * (thrust - drag * speed[:-1] ** 3)
        return jnp.concatenate([moves, pushes, speed[::steps], place[:1], place[-1:] - goal])

    f = vu.compose(vu.EqualsZero(), dynamics)
    f += vu.compose(h * vu.L1Norm() + vu.InBox(-1.0, 1.0), lambda z, *_: z[2])
    start = np.zeros(steps + 1), np.zeros(steps + 1), np.zeros(steps)
    s = vu.minimize(f, start, 16.0, 0.0).check()
    np.testing.assert_allclose(s.value, 4, rtol=1e-9)
    assert s.steps <= 2 and np.count_nonzero(s.x[2]) == 100
    assert vu.minimize(f, start, 26.0, 0.0).status == vu.Status.INFEASIBLE

    # An independent solver finds no gain in the linearised problem, within a small box.
    s = vu.minimize(f, start, 16.0, 0.01).check()
    jacobian = np.hstack(jax.jacfwd(dynamics)(s.x, 16.0, 0.01))
    d = cp.Variable(jacobian.shape[1])
    thrust = np.asarray(s.x[2]) + d[-steps:]
    constraints = [jacobian @ d == 0, cp.abs(thrust) <= 1, cp.abs(d) <= 1e-3]
    least = cp.Problem(cp.Minimize(h * cp.norm1(thrust)), constraints).solve("CLARABEL")
    assert s.value <= least + 1e-7 and np.abs(dynamics(s.x, 16.0, 0.01)).max() < 1e-10


def test_a_wide_lasso_path_with_an_intercept():
    """Working sets have room for 50 entries, which the last solution exceeds."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(100, 800))
    target = design[:, :8] @ rng.normal(size=8) + 2 + 0.3 * rng.normal(size=100)
    loss = vu.smooth(lambda p: jnp.mean((design @ p[0] + p[1] - target) ** 2) / 2)
    penalty = vu.compose(vu.L1Norm(), lambda p: p[0])
    for weight in 0.3, 0.08, 0.005:
        s = vu.minimize(loss + weight * penalty, (np.zeros(800), 0.0)).check()
        peer = Lasso(weight, tol=1e-13, max_iter=100_000).fit(design, target)
        np.testing.assert_allclose(s.x[0], peer.coef_, atol=1e-8)
        np.testing.assert_array_equal(s.x[0] == 0, peer.coef_ == 0)
    assert np.count_nonzero(s.x[0]) > 50


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_lovasz_number_of_bipartite_graphs(dtype):
    """Φ is sparse, but h couples it all. Such graphs are perfect, so a matching gives the value."""
    f = vu.compose(vu.MaxEigenvalue(), lambda x, edges: 1 + edges * x + (edges * x).T)
    for seed in range(10):
        rng, edges = np.random.default_rng(seed), np.zeros((20, 20), dtype)
        edges[:10, 10:] = rng.random((10, 10)) < 0.3
        matched = maximum_bipartite_matching(scipy.sparse.csr_array(edges[:10, 10:])) >= 0
        s = vu.minimize(f, dtype(rng.normal(size=(20, 20))), edges, max_steps=30).check()
        np.testing.assert_allclose(s.value, 20 - matched.sum(), np.finfo(dtype).eps ** 0.6)


@pytest.mark.slow
def test_a_sparse_matrix_that_is_nearest_in_the_spectral_norm():
    """Many singular values tie, so what the band leaves out has a high rank."""
    rng = np.random.default_rng(6)
    start, m = rng.normal(size=(20, 20)), rng.normal(size=(20, 2)) @ rng.normal(size=(2, 20))
    m = m + 5 * (rng.random((20, 20)) < 0.05) + 0.05 * rng.normal(size=(20, 20))
    f = vu.compose(vu.SpectralNorm(), lambda x: m - x) + vu.compose(vu.L1Norm(), lambda x: 0.05 * x)
    s, x = vu.minimize(f, start, max_steps=25).check(), cp.Variable((20, 20))
    loss = cp.sigma_max(m - x) + 0.05 * cp.sum(cp.abs(x))
    np.testing.assert_allclose(s.value, cp.Problem(cp.Minimize(loss)).solve("CLARABEL"), rtol=1e-7)
