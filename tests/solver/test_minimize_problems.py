"""`minimize` against published values and CVXPY."""

import functools

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import vujax as vu
from benchmarks import hard_problems, published_problems
from benchmarks.declared import declare
from tests import convex
from tests.kinked_points import KINKS

pytestmark = pytest.mark.slow

PROBLEMS = published_problems.PROBLEMS | hard_problems.PROBLEMS
# Every start leads to the least value.
ONE_MINIMUM = "cb2 dem mifflin1 rosen_suzuki shor maxquad maxl goffin f2d f3d_u1 half_and_half"
ONE_MINIMUM += (
    " chained_lq_50 chained_cb3_50 theta_c5 maxq mxhilb l1hilb theta_petersen flat_valley"
)
HARD = "maxq mxhilb l1hilb spiral theta_petersen flat_valley quartic polak5 curved_valley watson"


@functools.cache
def steps_to_solve(name):
    problem = PROBLEMS[name]
    f, rng = declare(problem), np.random.default_rng(0)
    spreads = [0, 0.1, 1, 1, 3] if name in ONE_MINIMUM.split() else [0]
    solutions = [vu.minimize(f, problem.x0 + s * rng.normal(size=len(problem.x0))) for s in spreads]
    for s in solutions:
        s.check()
        assert abs(s.value - problem.f_star) <= 1e-7 * max(1, abs(problem.f_star))
        assert problem.dim_v is None or s.dim_v == problem.dim_v
    return int(solutions[0].steps)


def test_published_problems_take_a_median_of_at_most_twelve_steps():
    assert np.median(list(map(steps_to_solve, published_problems.PROBLEMS))) <= 12


@pytest.mark.parametrize("name", HARD.split())
def test_degenerate_and_ill_conditioned_problems(name):
    assert steps_to_solve(name) <= 100


@pytest.mark.parametrize("name", KINKS)
def test_random_convex_problems_agree_with_cvxpy(name):
    h, y, _ = KINKS[name]
    f = vu.compose(h, convex.affine) + vu.smooth(lambda x, _, __, a: jnp.sum((x - a) ** 2) / 8)
    rng = np.random.default_rng(0)
    for spread in 0.3, 1, 1, 3, 10:
        matrix, (a, start) = rng.normal(size=(y.size, 7)), spread * rng.normal(size=(2, 7))
        s = vu.minimize(f, 10 * start, matrix, y, a).check()
        x, value = convex.solve(name, matrix, y, lambda x, a=a: cp.sum_squares(x - a) / 8)
        np.testing.assert_allclose(s.value, value, rtol=1e-8, atol=1e-8)
        np.testing.assert_allclose(s.x, x, atol=1e-6)
        np.testing.assert_allclose(matrix.T @ s.multipliers[0].ravel(), (a - s.x) / 4, atol=1e-9)
        assert s.violation <= 1e-12


def test_linear_programs_of_many_rows_get_the_verdict_of_highs():
    """Of each three, one has a free ray and one has two rows that contradict each other."""
    f = vu.smooth(lambda x, c, *_: c @ x)
    f += vu.compose(vu.InBox(upper=0.0), lambda x, _, rows, ends: rows @ x - ends)
    rng = np.random.default_rng(0)
    for verdict in 3 * ["OK", "UNBOUNDED", "INFEASIBLE"]:
        rows = rng.normal(size=(140, 40)) * np.outer(
            *(10 ** rng.uniform(-2, 2, n) for n in (140, 40))
        )
        c, ends = -rng.random(140) @ rows, rows @ rng.normal(size=40) + rng.random(140)
        if verdict == "UNBOUNDED":
            rows[:, 0], c[0] = -np.abs(rows[:, 0]), -1
        if verdict == "INFEASIBLE":
            rows[1], ends[1] = -rows[0], -ends[0] - 1
        s = vu.minimize(f, np.zeros(40), c, rows, ends)
        peer = scipy.optimize.linprog(c, rows, ends, bounds=(None, None))
        assert vu.Status(int(s.status)).name == verdict
        assert peer.status == {"OK": 0, "INFEASIBLE": 2, "UNBOUNDED": 3}[verdict]
        assert verdict != "OK" or np.isclose(s.value, peer.fun, rtol=1e-8)


def test_a_fit_with_hundreds_of_coupled_kinks_past_600_variables():
    """Least absolute deviations, around a minimiser that is planted with its multipliers."""
    rng = np.random.default_rng(0)
    matrix, best = rng.normal(size=(1000, 640)), rng.normal(size=640)
    misfit = rng.normal(size=1000) * (np.arange(1000) >= 640)
    slopes = np.where(misfit == 0, rng.uniform(-0.9, 0.9, 1000), np.sign(misfit))
    matrix -= np.outer(slopes, slopes @ matrix) / (slopes @ slopes)
    f = vu.compose(vu.L1Norm(), lambda x, a, b: a @ x - b)
    s = vu.minimize(f, np.zeros(640), matrix, matrix @ best - misfit, max_steps=3).check()
    np.testing.assert_allclose(s.x, best, atol=1e-7)
