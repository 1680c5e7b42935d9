"""`minimize` where the Jacobian is sparse, beside CVXPY and known minimisers."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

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
