"""The report on active kinks, against matrices and flags written by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import vujax as vu
from tests.kinked_points import KINKS

pytestmark = pytest.mark.usefixtures("strict")


def test_definition_2_8_and_the_reduced_set_of_a_sum():
    slopes = np.array([[1.0, 1, 0, 0], [9, 9, 9, 9], [1, 4, 0, 0], [0, 0, 2, 0]])
    worst = vu.compose(vu.Max(), lambda x: slopes @ (x - np.eye(4)[3]) - np.eye(4)[1] / 4)
    f = worst + 3 * vu.L1Norm(np.array([1.0, 1, 0, 1])) + vu.smooth(jnp.sum) + vu.InBox(0.0, 9.0)
    xs = np.array([[0, 0, 0, 1], [0, 0, 0, np.nan]])
    reports = jax.vmap(lambda x: vu.structure(f, x))(xs)
    matrices = reports.matrix()
    report, bad = (jax.tree.map(lambda a, i=i: a[i], reports) for i in range(2))

    columns = np.vstack([slopes[2:] - slopes[0], np.eye(4)[:2], np.eye(4)[:3]])
    assert_array_equal(matrices[0], np.pad(columns.T, [(0, 0), (0, matrices.shape[2] - 7)]))
    assert (report.equations, report.dim_v, report.strongly_transversal) == (7, 3, False)
    assert_array_equal(np.flatnonzero(report.reduced), [2, 3, 6])
    found = [(t.name, t.active.tolist(), t.count, t.equations, t.margin) for t in report.terms]
    assert found == [
        ("Max", [True, False, True, True], 3, 2, 0.25),
        ("L1Norm", [True, True, False, False], 2, 2, 1),
        ("InBox", [True, True, True, False], 3, 3, 1),
    ]
    assert (bad.status, bad.equations, bad.terms[0].count) == (vu.Status.NONFINITE, -1, -1)
    assert np.isnan(matrices[1]).all() and not bad.reduced.any()


def test_how_close_the_rank_decision_was():
    f = vu.compose(vu.L1Norm(), lambda x, gap: jnp.array([x[0], x[0] + gap * x[1]]))
    report = jax.vmap(lambda gap: vu.structure(f, np.zeros(2), gap))(np.array([1e-9, 1e-14]))
    assert_array_equal(report.strongly_transversal, [True, False])
    assert_array_equal(report.reduced.sum(1), [2, 1])
    assert_allclose(report.smallest_kept, [1e-9, 1])
    assert_allclose(report.largest_dropped, [0, 1e-14])
    assert 1e-14 < report.rank_threshold[0] < 1e-9


def test_matrix_terms_count_values_and_pytree_terms_keep_their_shape():
    f = vu.separable({"a": vu.MaxEigenvalue(), "b": vu.NuclearNorm(), "c": vu.Max()})
    x = {"a": KINKS["eigenvalue"][1], "b": KINKS["nuclear"][1], "c": (np.array([1.0, 0]), 1 + 1e-9)}
    report = vu.structure(f, x, tol=1e-6)
    assert [(term.count, term.equations) for term in report.terms] == [(2, 2), (1, 2), (2, 1)]
    assert_allclose([term.margin for term in report.terms], [2, 2, 1])
    assert_array_equal(report.terms[0].active, [True, True, False, False])
    assert jax.tree.map(lambda a: a.tolist(), report.terms[2].active) == ([True, False], True)
    assert np.linalg.matrix_rank(report.matrix()[:, report.reduced]) == 5 == report.dim_v


def test_a_smooth_function_has_nothing_to_report():
    report = vu.structure(vu.smooth(jnp.sum), np.ones(3))
    assert (report.terms, report.matrix().shape, report.strongly_transversal) == ((), (3, 0), True)


def test_only_the_matrix_needs_dense_memory():
    report = vu.structure(vu.L1Norm(), np.arange(20_000.0))
    assert report.terms[0].count == 1
    with pytest.raises(ValueError, match="matrix-free"):
        report.matrix()
