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
