"""Quadratics that need be convex only on their linear constraints, and are least at a known c.

The slope vanishes there, so the constraints bear no force and only B shows the units.
"""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import vujax as vu

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("dtype", [np.float32, np.float64])]
ACCURACY = {np.float32: 1e-3, np.float64: 1e-8}

QUADRATIC = vu.smooth(lambda x, c, b, a: (x - c) @ b @ (x - c))
QUADRATIC += vu.compose(vu.EqualsZero(), lambda x, c, b, a: a @ (x - c))
PRODUCTS = vu.smooth(lambda x, c, w, a: w @ jnp.prod(x - c, 1))
SQUARES = vu.smooth(lambda x, c, w, a: w @ jnp.sum((x - c) ** 2, 1))
LINES = vu.compose(vu.EqualsZero(), lambda x, c, w, a: (x - c)[:, 0] - a * (x - c)[:, 1])


def quadratics(share_of_squares):
    rng = np.random.default_rng(0)
    while True:
        b, a = rng.normal(size=(6, 6)), rng.normal(size=(4, 6))
        b = b + b.T - np.diag(2 * np.diag(b) * (rng.random(6) >= share_of_squares))
        free = scipy.linalg.null_space(a)
        if np.linalg.eigvalsh(free.T @ b @ free)[0] > 0.3:
            yield rng.normal(size=6), b, a


@pytest.mark.parametrize("share_of_squares", [0, 0.5, 1])
def test_a_dense_quadratic(share_of_squares, dtype):
    for _, data in zip(range(100), quadratics(share_of_squares), strict=False):
        s = vu.minimize(QUADRATIC, np.zeros(6, dtype), *map(dtype, data)).check()
        np.testing.assert_allclose(s.x, data[0], atol=ACCURACY[dtype])


@pytest.mark.parametrize("objective", [PRODUCTS, SQUARES], ids=["products", "squares"])
def test_many_pairs_of_variables(objective, dtype):
    """They take the banded path. Some entries of c are small enough to be taken for zero."""
    f, rng = objective + LINES, np.random.default_rng(0)
    for _ in range(24):
        (w, a), c = rng.uniform(0.5, 2, (2, 400)), rng.normal(size=(400, 2))
        s = vu.minimize(f, *map(dtype, (0 * c, c, w, a)), max_steps=30).check()
        np.testing.assert_allclose(s.x, c, atol=ACCURACY[dtype])
