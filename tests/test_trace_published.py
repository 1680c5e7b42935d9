"""Each published problem, written as one plain function, is its declared form."""

import jax
import jax.numpy as jnp
import numpy as np

import vujax as vu
from benchmarks.published_problems import PROBLEMS
from tests.trace_helpers import run_once, stacked, structure

OUTERS = {
    "max": (jnp.max, vu.Max()),
    "linf": (lambda y: jnp.abs(y).max(), vu.LInfNorm()),
    "l1": (lambda y: jnp.abs(y).sum(), vu.L1Norm()),
    "rowmax": (lambda y: y.max(1).sum(), vu.Max(axis=1)),
    "rowl2": (lambda y: jnp.linalg.norm(y, axis=1).sum(), vu.L2Norm(axis=1)),
    "eigmax": (lambda y: jnp.linalg.eigvalsh(y)[-1], vu.MaxEigenvalue()),
}


def traced_and_declared(problem):
    (plain, outer), smooth = OUTERS[problem.outer], problem.smooth or (lambda x: 0.0)
    traced = vu.trace(lambda x: smooth(x) + plain(problem.phi(x)))
    return traced, vu.smooth(smooth) + vu.compose(outer, problem.phi)


def test_all_have_the_declared_terms():
    """The kernel and the solver see only these: the outer function, Φ and the smooth term."""
    pairs = [traced_and_declared(problem) for problem in PROBLEMS.values()]
    rng = np.random.default_rng(0)
    points = [rng.uniform(0.5, 1, size=(2, p.x0.size)) for p in PROBLEMS.values()]

    def jet(f, point):
        def terms(x):
            at = stacked(f, x)
            (h,), (y,) = at.outers, at.ys
            # The weight of a term may have moved from Φ to h.
            weight = getattr(h, "weight", 1)
            return jnp.append(weight * y, jnp.stack([at.smooth, h.value(y)]))

        return jnp.stack(jax.jvp(terms, (point[0],), (point[1],)))

    def jets(points):
        return [[jet(f, point) for f in pair] for pair, point in zip(pairs, points, strict=True)]

    for name, pair, results in zip(PROBLEMS, pairs, run_once(jets, points), strict=True):
        ours, theirs = (structure(f, PROBLEMS[name].x0) for f in pair)
        # The pieces of davidon2 are sums of squares, so taking their magnitudes changes nothing.
        assert ours == ("Max" if name == "davidon2" else theirs), name
        np.testing.assert_allclose(*results, rtol=1e-13, atol=1e-13, err_msg=name)
