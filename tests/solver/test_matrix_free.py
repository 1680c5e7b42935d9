"""`minimize` with products alone, as it runs by default on many variables."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import vujax as vu


def onto_simplex(a):
    level = scipy.optimize.brentq(
        lambda t: np.maximum(a - t, 0).sum() - 1, a.min() - 1, a.max(), xtol=1e-15
    )
    return np.maximum(a - level, 0)


def onto_cone(a):
    values, vectors = np.linalg.eigh(a)
    return vectors * np.maximum(values, 0) @ vectors.T


@pytest.mark.parametrize(
    "h, project, dtype",
    [(vu.InSimplex(), onto_simplex, np.float64), (vu.InPSDCone(), onto_cone, np.float32)],
)
def test_a_set_that_couples_entries_from_a_start_with_uneven_ones(h, project, dtype):
    f = vu.smooth(lambda x, a: jnp.sum((x - a) ** 2)) + h
    rng = np.random.default_rng(0)
    for _ in range(20):
        a, start = rng.normal(size=(2, 3, 3)) / 4
        a, start = a + a.T, start * 10 ** rng.uniform(-4, 0, (3, 3))
        s = vu.minimize(f, dtype(start), dtype(a), matrix_free=True).check()
        np.testing.assert_allclose(s.x, project(a), atol=np.finfo(dtype).eps ** 0.6)


def test_a_nonnegative_factorisation_in_float32_ends_ok():
    """Its flat valleys hide a fall from proximal gradient steps that Newton's still find."""
    f = vu.smooth(lambda x, m: jnp.sum((x[:12] @ x[12:].T - m) ** 2)) + vu.InBox(lower=0.0)
    rng = np.random.default_rng(0)
    for _ in range(40):
        m = rng.random((12, 3)) @ rng.random((3, 12)) + rng.random((12, 12)) / 10
        s = vu.minimize(f, np.float32(rng.random((24, 3))), np.float32(m), matrix_free=True).check()
        # No matrix of rank three comes nearer, and this one has nonnegative factors.
        least = np.sum(np.linalg.svd(m)[1][3:] ** 2)
        np.testing.assert_allclose(s.value, least, rtol=1e-2)


def test_negative_curvature_across_equations_does_not_slow_the_steps():
    f = vu.smooth(lambda x, a, c, b: x @ a @ x / 2)
    f += vu.compose(vu.EqualsZero(), lambda x, a, c, b: c @ x - b)
    rng = np.random.default_rng(0)
    for _ in range(10):
        c, b, root = rng.normal(size=(5, 20)), rng.normal(size=5), rng.normal(size=(20, 20))
        a = root @ root.T / 2000 - c.T @ c
        kkt = np.block([[a, c.T], [c, np.zeros((5, 5))]])
        s = vu.minimize(f, np.zeros(20), a, c, b, matrix_free=True, max_steps=13).check()
        np.testing.assert_allclose(
            s.x, np.linalg.solve(kkt, np.r_[np.zeros(20), b])[:20], atol=1e-7
        )
