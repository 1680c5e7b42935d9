"""Second derivatives of the spectral maps, at ties, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vujax as vu

STEP = 1e-4
# Ties among the values that are moved, those that are held, both, and with all on one side.
SINGULAR = [2, 2, 0.3, 0.3], [3, 2, 0, 0], [2, 2, 2, 2], [0.1, 0.1, 0, 0], [2 + 1e-13, 2, 0.5, 0]
SIGNED = [2, 2, -1, -1], [3, 2.9, 2.9, -1], [2, 2, 2, 2], [-1, -1, -1, -1], [2 + 1e-13, 2, 2, -3]
MAPS = {
    "semidefinite": (vu.InPSDCone().prox, (4, 4), SIGNED),
    "eigenvalue": (vu.MaxEigenvalue().prox, (4, 4), SIGNED),
    "nuclear": (vu.NuclearNorm().prox, (6, 4), SINGULAR),
    "nuclear dual": (vu.NuclearNorm().envelope_gradient, (4, 4), SINGULAR),
    "spectral": (vu.SpectralNorm().prox, (4, 5), SINGULAR),
}


def with_values(values, shape, rng, symmetric=False):
    left, right = (np.linalg.qr(rng.normal(size=(n, len(values))))[0] for n in shape)
    return left * values @ (left if symmetric else right).T


@pytest.mark.parametrize("name", MAPS)
def test_second_derivative_at_ties(name, strict):
    function, shape, spectra = MAPS[name]
    rng = np.random.default_rng(0)
    weights, first, second = rng.normal(size=(3, *shape))

    def along(t, y):
        moved = function(y + t[0] * first + t[1] * second, 0.8 + t[0] / 2 - t[1])
        return jnp.sum(weights * jnp.sin(moved))

    outermost = jax.jacrev if name in ("eigenvalue", "nuclear") else jax.jacfwd
    value, hessian = jax.jit(along), jax.jit(outermost(jax.grad(along)))
    steps = STEP * np.eye(2)
    for values in spectra:
        y = with_values(values, shape, rng, spectra is SIGNED)
        sums = [
            [sum(a * b * float(value(a * s + b * t, y)) for a in (1, -1) for b in (1, -1))]
            for s in steps
            for t in steps
        ]
        expected = np.reshape(sums, (2, 2)) / (4 * STEP**2)
        np.testing.assert_allclose(hessian(np.zeros(2), y), expected, 1e-5, 1e-5)


def test_third_derivative_away_from_ties():
    rng = np.random.default_rng(0)
    y, direction = with_values([2, 1, -1], (3, 3), rng, True), rng.normal(size=(3, 3))

    def slope(function):
        return lambda t: jax.jvp(function, (t,), (1.0,))[1]

    second = slope(slope(lambda t: vu.InPSDCone().project(y + t * direction)))
    both = jax.jit(lambda t: jax.jvp(second, (t,), (1.0,)))
    expected = (both(STEP)[0] - both(-STEP)[0]) / (2 * STEP)
    np.testing.assert_allclose(both(0.0)[1], expected, atol=1e-6)
