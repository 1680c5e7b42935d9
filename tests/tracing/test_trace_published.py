"""Each published problem, written as one plain function, is its declared form."""

import jax
import jax.numpy as jnp
import numpy as np

import vujax as vu
from benchmarks.declared import declare
from benchmarks.published_problems import PROBLEMS
from tests.tracing.helpers import run_once, stacked, structure

OUTER = {
    "max": jnp.max,
    "linf": lambda y: jnp.abs(y).max(),
    "l1": lambda y: jnp.abs(y).sum(),
    "rowmax": lambda y: y.max(1).sum(),
    "rowl2": lambda y: jnp.linalg.norm(y, axis=1).sum(),
    "eigmax": lambda y: jnp.linalg.eigvalsh(y)[-1],
}


def plain(problem):
    smooth = problem.smooth or (lambda x: 0.0)
    return lambda x: smooth(x) + OUTER[problem.outer](problem.phi(x))


def test_all_have_the_declared_terms():
    """The kernel and the solver see only these: the outer function, Φ and the smooth term."""
    pairs = [(vu.trace(plain(problem)), declare(problem)) for problem in PROBLEMS.values()]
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


def test_minimize_reaches_the_published_value():
    problem = PROBLEMS["crescent"]
    solution = run_once(lambda x: vu.minimize(vu.trace(plain(problem)), x), problem.x0)
    assert (solution.status, solution.dim_v) == (vu.Status.OK, problem.dim_v)
    np.testing.assert_allclose(solution.value, problem.f_star, atol=1e-7)
