"""What the first release pickled still opens, and works."""

import pickle

import numpy as np
import pytest

import vujax as vu
from tests.data.pickled import GEOMETRY, PATH, STEP, X, functions, with_geometry

STATUS, FUNCTIONS, DECOMPOSITIONS, SOLUTION = pickle.loads(PATH.read_bytes())


def test_a_status_and_the_functions():
    assert STATUS is vu.Status.STALLED
    assert repr(FUNCTIONS) == repr(functions())
    np.testing.assert_allclose(FUNCTIONS[-1](X), DECOMPOSITIONS[-1].value)


def test_the_decompositions():
    for d in DECOMPOSITIONS:
        np.testing.assert_allclose(d.project_u(d.subgradient), d.u_grad, atol=1e-12)


def test_the_reports_and_the_tracks():
    with_geometry()  # JAX must know the classes in a tree's structure
    for report, matrix, track, point in pickle.loads(GEOMETRY.read_bytes()):
        np.testing.assert_allclose(report.matrix(), matrix, atol=1e-12)
        np.testing.assert_allclose(track(STEP), point, atol=1e-12, equal_nan=False)


@pytest.mark.slow
def test_a_solution_is_a_start():
    np.testing.assert_array_equal(vu.minimize(vu.L2Norm(), SOLUTION).check().x, 0 * X)
