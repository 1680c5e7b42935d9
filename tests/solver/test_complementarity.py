"""Bilevel programs: z = (x, y) is nearest a target, with y ≥ 0, w = Az + q ≥ 0 and each yᵢwᵢ = 0.

Where yᵢ and wᵢ both vanish, so does the normal of their product. Each choice of a factor that is
zero gives a convex program, and a local minimiser solves all those that pass through it.
"""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import vujax as vu

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("dtype", [np.float32, np.float64])]
LEADERS, FOLLOWERS = 3, 5


def factors(z, a, q, _):
    return jnp.stack([z[LEADERS:], a @ z + q])


def least_on_branches(z, a, q, target, near):
    rows, offsets = np.stack([np.eye(len(z))[LEADERS:], a]), np.stack([0 * q, q])
    both, pairs = rows @ z + offsets, np.arange(FOLLOWERS)
    assert both.min() > -near and both.min(0).max() < near**0.5
    zeros = both <= np.maximum(both.min(0), near)
    for choice in itertools.product(*map(np.flatnonzero, zeros.T)):
        zero, other = (np.array(choice), pairs), (1 - np.array(choice), pairs)
        constraints = [
            scipy.optimize.LinearConstraint(rows[zero], -offsets[zero], -offsets[zero]),
            scipy.optimize.LinearConstraint(rows[other], -offsets[other]),
        ]
        yield scipy.optimize.minimize(
            lambda z: np.sum((z - target) ** 2), z, constraints=constraints, tol=1e-10
        ).fun


@pytest.mark.parametrize("h", [vu.EqualsZero(), vu.InBox(None, 0)], ids=["equal", "at_most"])
def test_no_branch_through_the_answer_leads_lower(h, dtype):
    f = vu.smooth(lambda z, a, q, target: jnp.sum((z - target) ** 2))
    f += vu.compose(vu.InBox(0, None), factors) + vu.compose(h, lambda *a: factors(*a).prod(0))
    rng, near, solved = np.random.default_rng(0), np.finfo(dtype).eps ** 0.4, 0
    for _ in range(60):
        root = rng.normal(size=(FOLLOWERS, FOLLOWERS))
        convex = root @ root.T / FOLLOWERS + np.eye(FOLLOWERS) / 2
        a, q = np.c_[rng.normal(size=(FOLLOWERS, LEADERS)), convex], rng.normal(size=FOLLOWERS)
        start, target = rng.normal(size=(2, LEADERS + FOLLOWERS)) * [[1], [2]]
        s = vu.minimize(f, *map(dtype, (start, a, q, target)))
        assert s.status in (vu.Status.OK, vu.Status.STALLED)
        if s.status == vu.Status.OK:
            solved += 1
            least = min(least_on_branches(np.float64(s.x), a, q, target, near))
            np.testing.assert_allclose(s.value, least, rtol=near)
    assert solved >= 56
