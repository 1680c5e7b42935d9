"""The examples of the kernel and the solver."""

import numpy as np
import pytest
from sklearn.linear_model import lasso_path

from examples import (
    demo,
    denoise,
    lovasz_theta,
    mcp_and_lasso,
    minimax_filter,
    robust_fit,
    tune_lasso,
    worst_group,
)

pytestmark = pytest.mark.slow


def test_demo(capsys):
    maxquad, path, supports = demo.main(copies=1)
    assert maxquad.dim_v == 3 and np.linalg.norm(maxquad.u_grad) < 1e-8
    np.testing.assert_array_equal(path.dim_u, supports)
    np.testing.assert_allclose(path.u_grad, 0, atol=1e-12)
    assert "plain gradients" in capsys.readouterr().out


def test_minimax_filter(tmp_path):
    s, remez = minimax_filter.main(tmp_path / "filter.png")
    assert 0.99 * remez <= s.value <= remez
    assert s.dim_v == len(s.x)  # Chebyshev's alternation theorem


def test_robust_fit():
    ours, linear_program, _ = robust_fit.main()
    np.testing.assert_allclose(ours, linear_program, rtol=1e-7)


def test_lovasz_theta():
    np.testing.assert_allclose(*lovasz_theta.main(), rtol=1e-13)


def test_tune_lasso(tmp_path):
    np.testing.assert_allclose(*tune_lasso.main(tmp_path / "lasso.png"), atol=1e-4)


def test_worst_group(tmp_path):
    ours, subgradient = worst_group.main(tmp_path / "groups.png")
    assert abs(ours[-1]) < 1e-6 < 1e-4 < subgradient[-100:].mean()


def test_mcp_and_lasso(tmp_path):
    """On a support whose coefficients are all past the knee, MCP is least squares."""
    thresholds, paths = mcp_and_lasso.main(tmp_path / "mcp.png")
    features, target = mcp_and_lasso.FEATURES, mcp_and_lasso.TARGET
    expected = lasso_path(features, target, alphas=thresholds, tol=1e-13, max_iter=10**5)[1]
    np.testing.assert_allclose(paths["LASSO"], expected.T, atol=1e-8)
    fits = zip(paths["MCP"], mcp_and_lasso.GAMMA * thresholds, strict=True)
    free = [w for w, knee in fits if w.any() and np.abs(w[w != 0]).min() > knee]
    assert free
    for w in free:
        np.testing.assert_allclose(w[w != 0], np.linalg.lstsq(features[:, w != 0], target)[0])


def test_denoise(tmp_path):
    trail, error = denoise.main(tmp_path / "denoise.png", size=16, rounds=6)
    assert error < 0.15 and trail[-1, 1] < trail[0, 1]  # the noise is 0.2
    secant = (trail[1, 1] - trail[0, 1]) / np.log(trail[1, 0] / trail[0, 0])
    np.testing.assert_allclose(trail[:2, 2].mean(), secant, rtol=0.3)
