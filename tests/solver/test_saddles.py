"""`minimize` on saddles among weak kinks. SLSQP, started beside the answer, must find no fall."""

import itertools

import numpy as np
import pytest
import scipy.optimize

import vujax as vu

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("dtype", [np.float32, np.float64])]

# A saddle falls by about the square of this. Other minimisers may lie ten times as far away.
REACH = 1e-3
ACCURACY = {np.float32: 1e-5, np.float64: 1e-9}


def closeness(x):
    points = x.reshape(-1, 2)
    i, j = np.triu_indices(len(points), 1)
    return -((points[i] - points[j]) ** 2).sum(1)


SPREAD = vu.compose(vu.Max(), closeness) + vu.InBox(0.0, 1.0)


def fall_nearby(x, rng):
    x = np.float64(x)
    lower, upper, value = np.maximum(x - REACH, 0), np.minimum(x + REACH, 1), closeness(x).max()
    ends = [
        scipy.optimize.minimize(
            lambda z: z[0],
            [value, *rng.uniform(lower, upper)],
            bounds=[(None, None), *zip(lower, upper, strict=True)],
            constraints={"type": "ineq", "fun": lambda z: z[0] - closeness(z[1:])},
            tol=1e-12,
        ).x[1:]
        for _ in range(4)
    ]
    return value - min(closeness(end).max() for end in ends)


def test_points_on_a_grid_with_holes_spread_out(dtype):
    rng, grid = np.random.default_rng(0), np.array(list(itertools.product(range(4), repeat=2))) / 3
    for _ in range(4):
        s = vu.minimize(SPREAD, dtype(rng.permutation(grid)[:12].ravel())).check()
        assert s.value < -1 / 9 - 1e-3
        assert fall_nearby(s.x, rng) < ACCURACY[dtype]


def test_two_jammed_rows_give_way_one_after_the_other(dtype):
    """Moving the middle of one row gains nothing while the other is straight."""
    rows = dtype([[0, 0], [0.5, 0], [1, 0], [0, 0.5], [0, 1], [0.9, 0.8]])
    s = vu.minimize(SPREAD, rows.ravel()).check()
    assert s.value < -1 / 4 - 1e-2
    assert fall_nearby(s.x, np.random.default_rng(0)) < ACCURACY[dtype]


def test_a_flat_variable_that_is_coupled_to_a_bound_is_no_saddle(dtype):
    """At a local minimum, -f is the size of an independent set to which no node can be added."""
    rng = np.random.default_rng(1)
    edges = np.triu(rng.random((14, 14)) < 0.3, 1)
    f = vu.smooth(lambda x, edges: x @ edges @ x - x.sum()) + vu.InBox(0.0, 1.0)
    sets = np.array(list(itertools.product([0, 1], repeat=14)))
    neighbours = sets @ (edges | edges.T)
    sizes = sets[np.all((neighbours > 0) != (sets > 0), 1)].sum(1)
    for _ in range(12):
        s = vu.minimize(f, dtype(rng.integers(0, 2, 14)), dtype(edges)).check()
        assert np.abs(sizes + float(s.value)).min() < 1e-5
