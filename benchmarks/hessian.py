"""A U-Hessian product beside a plain Hessian-vector product of the same Lagrangian."""

import jax
import jax.numpy as jnp
import numpy as np

import vujax as vu
from benchmarks.timing import compare, race

GROUPS = 4


def losses(w, data, offsets):
    """One loss for each group of samples."""
    return jnp.mean(jnp.tanh(data @ w) ** 2, (1, 2)) - offsets


def plain_product(w, data, offsets, weights, tangent):
    gradient = jax.grad(lambda w: weights @ losses(w, data, offsets))
    return jax.jvp(gradient, (w,), (tangent,))[1]


def measure(width):
    """The worst of four tied losses plus L1, on a square layer that is half zeros."""
    rng = np.random.default_rng(0)
    w, tangent = rng.normal(size=(2, width, width))
    w = jnp.asarray(w * (rng.random(w.shape) < 0.5) / width**0.5)
    data = jnp.asarray(rng.normal(size=(GROUPS, 32, width)))
    offsets, tangent = losses(w, data, 0), jnp.asarray(tangent)
    f = vu.compose(vu.Max(), losses) + 1e-4 * vu.L1Norm()
    track = vu.fast_track(f, w, data, offsets, tol=1e-12)

    # The U-gradient's multipliers and the projection on U, by least squares on the support.
    support = np.asarray(w != 0)
    rows = np.asarray(jax.jacrev(losses)(w, data, offsets))[:, support]
    normals = (rows[1:] - rows[0]).T
    rest = np.linalg.lstsq(normals, -rows[0] - 1e-4 * np.sign(np.asarray(w)[support]))[0]
    weights = jnp.asarray(np.r_[1 - rest.sum(), rest])

    def project(vector):
        kept, result = np.asarray(vector)[support], np.zeros(w.shape)
        result[support] = kept - normals @ np.linalg.lstsq(normals, kept)[0]
        return result

    plain, along = jax.jit(plain_product), jnp.asarray(project(tangent))
    ours, peer = race(lambda: track.u_hvp(tangent), lambda: plain(w, data, offsets, weights, along))
    expected = project(peer.result)
    np.testing.assert_allclose(ours.result, expected, atol=1e-8 * np.abs(expected).max())
    case = f"U-Hessian product, worst of {GROUPS} losses plus L1, {w.size:,} parameters"
    return compare(case, ours, "plain Hessian-vector product", peer, cost=True)


def run(quick):
    for width in (100,) if quick else (100, 1000):
        yield measure(width)
