"""Starts on saddles whose way down is hard to see. The minima are known in closed form."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import vujax as vu

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("dtype", [np.float32, np.float64])]
ACCURACY = {np.float32: 1e-4, np.float64: 1e-8}


def test_equal_factors_part_without_a_matrix(dtype):
    """A factorisation has no other local minimum than Eckart and Young's."""
    f = vu.smooth(lambda x, a: jnp.sum((x[0] @ x[1] - a) ** 2))
    rng = np.random.default_rng(0)
    for size in 0, 1, 0, 1, 0, 1:
        a = dtype(rng.normal(size=(6, 7)))
        u, v = np.tile(rng.normal(size=(6, 1)), 3), np.tile(rng.normal(size=7), (3, 1))
        s = vu.minimize(f, (dtype(size * u), dtype(size * v)), a, matrix_free=True).check()
        np.testing.assert_allclose(
            s.value, np.sum(scipy.linalg.svdvals(a)[3:] ** 2), ACCURACY[dtype]
        )


def test_one_way_down_among_very_many_variables(dtype):
    f = vu.smooth(lambda x, a: a @ x**2 + (x @ x) ** 2)
    rng = np.random.default_rng(0)
    for _ in range(3):
        a = rng.permutation([-0.5, *rng.uniform(1, 2, 20_000)])
        s = vu.minimize(f, np.zeros(len(a), dtype), dtype(a), matrix_free=True).check()
        np.testing.assert_allclose(s.value, -1 / 16, ACCURACY[dtype])


def test_a_start_on_a_constrained_saddle_gets_its_multipliers(dtype):
    """Rows of ±1 are critical. For a cost of −vvᵀ, the best rows have the signs of v."""
    f = vu.smooth(lambda x, v: -jnp.sum((v @ x) ** 2))
    f += vu.compose(vu.EqualsZero(), lambda x, v: jnp.sum(x**2, 1) - 1)
    rng = np.random.default_rng(0)
    for _ in range(8):
        x0, v = rng.choice([-1, 1], (10, 1)) * [1, 0, 0], rng.normal(size=10)
        s = vu.minimize(f, dtype(x0), dtype(v), matrix_free=True).check()
        np.testing.assert_allclose(s.value, -(np.abs(v).sum() ** 2), ACCURACY[dtype])


def test_a_long_beam_buckles(dtype):
    """The negative curvature of the straight beam is 1e-5 of the Hessian's diagonal."""
    size, load = 800, 30.0

    def energy(x):
        return jnp.mean((size * jnp.diff(jnp.pad(x, 1))) ** 2) / 2 + load * jnp.mean(jnp.cos(x))

    def slope(x):
        bends = -np.diff(np.pad(x, 1), 2)
        return size**2 / (size + 1) * bends - load * np.sin(x) / size

    bent = scipy.optimize.fsolve(slope, 2.5 * np.sin(np.linspace(0, np.pi, size)))
    s = vu.minimize(vu.smooth(energy), np.zeros(size, dtype)).check()
    np.testing.assert_allclose(s.value, energy(bent), 10 * ACCURACY[dtype])


def test_a_row_that_is_only_rounding_grows_under_a_matrix_constraint(dtype):
    """XᵀX takes the two largest eigenvalues of the target, cut off at 1."""
    f = vu.smooth(lambda x, a: jnp.sum((x.T @ x - a) ** 2))
    f += vu.compose(vu.InPSDCone(), lambda x, a: jnp.eye(2, dtype=dtype) - x @ x.T)
    rng, values = np.random.default_rng(0), np.array([3.0, 2.0, 0.5, -1.0, -2.0])
    for size in 0, 1e-20, 1e-15, 1e-10:
        vectors = np.linalg.qr(rng.normal(size=(5, 5)))[0]
        x0 = rng.normal(size=(2, 5)) * [[0.5], [size]]
        s = vu.minimize(f, dtype(x0), dtype(vectors * values @ vectors.T)).check()
        np.testing.assert_allclose(
            s.value, np.sum((values - [1, 1, 0, 0, 0]) ** 2), ACCURACY[dtype]
        )
