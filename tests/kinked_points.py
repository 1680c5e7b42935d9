"""For each outer function, a curved Φ that puts x on one of its kinks."""

import jax.numpy as jnp
import numpy as np

import vujax as vu


def with_singular_values(values, shape, seed=0):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(n, n)))[0][:, : len(values)] for n in shape)
    return left * values @ right.T


def with_eigenvalues(values):
    vectors = np.linalg.qr(np.random.default_rng(1).normal(size=(len(values),) * 2))[0]
    return vectors * values @ vectors.T


# Each outer function, a point on a kink, and dim V there.
KINKS = {
    "max": (vu.Max(), np.array([1.0, 1, 0, 1]), 2),
    "sum_largest": (vu.SumLargest(2), np.array([3.0, 1, 1, 0]), 1),
    "l1": (vu.L1Norm(), np.array([0.0, -1, 0, 2]), 2),
    "linf": (vu.LInfNorm(), np.array([2.0, -2, 1]), 1),
    "hinge": (vu.Hinge(), np.array([0.0, -1, 1]), 1),
    "pinball": (vu.Pinball(0.3), np.array([0.0, -1, 1]), 1),
    "l2": (vu.L2Norm(axis=1), np.array([[0.0, 0], [1, 2]]), 2),
    "groups": (vu.GroupNorm([0, 1, 1]), np.array([0.0, 1, -1]), 1),
    "eigenvalue": (vu.MaxEigenvalue(), with_eigenvalues([2.0, 2, 0, 0]), 2),
    "nuclear": (vu.NuclearNorm(), with_singular_values([2.0, 2, 0], (3, 4)), 2),
    "spectral": (vu.SpectralNorm(), with_singular_values([2.0, 2, 1], (4, 3)), 2),
    "zero": (vu.EqualsZero(), np.zeros(1), 1),
    "box": (vu.InBox(-1.0, 1.0), np.array([1.0, 0, -1]), 2),
    "ball": (vu.InBall(5.0), np.array([3.0, 4]), 1),
    "simplex": (vu.InSimplex(), np.array([0.5, 0.5, 0]), 2),
    "psd": (vu.InPSDCone(), with_eigenvalues([2.0, 0, 0]), 3),
}


def curved(h, y, x, seed=0):
    """h∘Φ for a random quadratic Φ with Φ(x) = y."""
    rng = np.random.default_rng(seed)
    linear = rng.normal(size=(y.size, x.size))
    quadratic = rng.normal(size=(y.size, x.size, x.size)) / 4
    return vu.compose(h, lambda z: y + ((linear + quadratic @ (z - x)) @ (z - x)).reshape(y.shape))


def tilt(x):
    """A smooth term whose gradient has a part in every V."""
    return jnp.sum(jnp.sin(x.ravel() + jnp.arange(x.size, dtype=x.dtype)))
