"""Shortest subgradients, and nondegeneracy."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import vujax as vu
from tests import convex
from tests.kinked_points import KINKS
from vujax import Status

LINEAR_MAX = vu.compose(vu.Max(), lambda x, rows: rows @ x)


def test_a_zero_u_gradient_is_not_stationarity():
    rows = np.array([[1.0, 1], [-1, 1], [0, 3]])
    shortest = vu.min_norm_subgradient(LINEAR_MAX, jnp.zeros(2), rows).check()
    np.testing.assert_allclose(shortest.grad, [0, 1], atol=1e-14)
    np.testing.assert_allclose(shortest.multipliers[0], [0.5, 0.5, 0], atol=1e-14)
    assert not shortest.stationary and not shortest.in_relative_interior


def test_relative_interior():
    triangles = {
        (True, True): [[1, 1], [-1, 1], [0, -3]],
        (True, False): [[1, 0], [-1, 0], [0, -3]],
        (False, False): [[1, 1e-6], [-1, 1e-6], [0, 3]],
    }
    segments = {(True, True): [[1, 2], [-1, -2], [1, 2]], (True, False): [[0, 0], [1, 2], [2, 4]]}
    for expected, rows in [*triangles.items(), *segments.items()]:
        for scale in 1e-8, 1.0, 1e8:
            found = vu.min_norm_subgradient(
                LINEAR_MAX, jnp.zeros(2), scale * np.array(rows)
            ).check()
            assert (found.stationary, found.in_relative_interior) == expected


def test_norm_plus_smooth_terms_in_a_batch_with_a_bad_point():
    f = vu.compose(vu.L2Norm(), lambda x: x[:2])
    f += vu.smooth(lambda x: 3 * x[0] + 4 * x[1] + (x[2] - 1) ** 2)
    found = jax.vmap(lambda x: vu.min_norm_subgradient(f, x))(
        jnp.array([[0, 0, 0], [0, jnp.nan, 0]])
    )
    np.testing.assert_allclose(found.grad[0], [2.4, 3.2, -2], rtol=1e-14)
    assert list(found.status) == [Status.OK, Status.NONFINITE] and np.isnan(found.norm[1])


def test_many_dependent_rows_to_near_rounding():
    rng = np.random.default_rng(0)
    for shift in 0, 0.3, 1, 1, 3, 10:
        rows = (rng.normal(size=(20, 4)) + shift * rng.normal(size=4)) @ rng.normal(size=(4, 6))
        rows[10:] = rows[:10]
        # The nearest point of a polytope, as nonnegative least squares.
        weights = scipy.optimize.nnls(np.vstack([rows.T, np.ones(20)]), np.eye(7)[-1])[0]
        found = vu.min_norm_subgradient(LINEAR_MAX, jnp.zeros(6), rows).check()
        np.testing.assert_allclose(found.grad, weights @ rows / weights.sum(), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", KINKS)
def test_agrees_with_cvxpy(name):
    """A short proximal step of a convex f is a multiple of the shortest subgradient."""
    h, y, _ = KINKS[name]
    f = vu.compose(h, convex.affine) + vu.smooth(lambda x, _, __, g: g @ x)
    rng, step = np.random.default_rng(0), 1e-5
    project = jax.jit(lambda s: h.local_model(jnp.asarray(y), jnp.full(y.shape, 1e-12)).project(s))
    for spread in 0.1, 1, 3:
        matrix, g = rng.normal(size=(y.size, 4)), spread * rng.normal(size=4)
        found = vu.min_norm_subgradient(f, jnp.zeros(4), matrix, y, g).check()
        scaled = step * matrix, y
        d, _ = convex.solve(name, *scaled, lambda d, g=g: step * (g @ d + cp.sum_squares(d) / 2))
        np.testing.assert_allclose(found.grad, -d, atol=2e-3)
        # To rounding: s gives the subgradient, and no move within ∂h shortens it.
        (s,), downhill = found.multipliers, -(matrix @ found.grad).reshape(y.shape)
        np.testing.assert_allclose(g + matrix.T @ s.ravel(), found.grad, atol=1e-12)
        np.testing.assert_allclose(project(s + downhill), s, atol=1e-10)


def test_matrix_free_in_float32(strict):
    x, g = np.random.default_rng(0).normal(size=(2, 2000)).astype("float32")
    x[::2] = 0
    found = vu.min_norm_subgradient(vu.smooth(lambda x: g @ x) + vu.L1Norm(), x).check()
    expected = np.where(x == 0, g - np.clip(g, -1, 1), g + np.sign(x))
    np.testing.assert_allclose(found.grad, expected, atol=1e-6)
    assert found.grad.dtype == jnp.float32


def test_nondegeneracy_agrees_with_a_linear_program_and_transversality_implies_it():
    """Proposition 3.9, on two equalities and three inequalities."""
    f = vu.compose(vu.InBox(0, np.r_[0, 0, [np.inf] * 3]), lambda x, rows: rows @ x)
    rng, outcomes = np.random.default_rng(0), set()
    for case in range(60):
        rank = 3 + case % 3
        rows = (
            rng.normal(size=(5, rank))
            @ rng.normal(size=(rank, 5))
            * 10 ** rng.uniform(-3, 3, (5, 1))
        )
        rows[1] = 3 * rows[0] if case % 10 == 0 else rows[1]
        unit = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        # Mangasarian and Fromovitz: some direction keeps the equalities and enters the rest.
        entry = scipy.optimize.linprog(
            np.zeros(5), -unit[2:], -np.ones(3), unit[:2], np.zeros(2), (-1e5, 1e5)
        )
        expected = entry.success and np.linalg.matrix_rank(unit[:2], 1e-9) == 2
        assert vu.is_nondegenerate(f, jnp.zeros(5), rows) == expected
        outcomes.add((bool(vu.decompose(f, jnp.zeros(5), rows).transversal), bool(expected)))
    assert outcomes == {(True, True), (False, True), (False, False)}


def test_on_its_manifold_nondegenerate_means_transversal():
    """Proposition 3.11. Without the manifold, a finite h is nondegenerate anyway (Example 3.10)."""

    def phi(x, slope):
        return jnp.array([x[0] ** 2 + slope * x[0], x[1]])

    h = vu.compose(vu.L1Norm(), lambda y, _: y[0]) + vu.smooth(lambda y, _: y[1] ** 2)
    free, held = (
        vu.compose(h, phi),
        vu.compose(h + vu.compose(vu.EqualsZero(), lambda y, _: y[0]), phi),
    )
    for slope in 0.0, 1.0:
        assert vu.is_nondegenerate(free, jnp.zeros(2), slope)
        transversal = vu.decompose(free, jnp.zeros(2), slope).transversal
        assert vu.is_nondegenerate(held, jnp.zeros(2), slope) == transversal == bool(slope)


def test_tangent_constraints_are_degenerate():
    """Example 5.6."""
    f = vu.compose(vu.EqualsZero(), lambda x: [jnp.hypot(x[0] - 1, x[1]) - 1, x[0]])
    assert vu.min_norm_subgradient(f, jnp.zeros(2)).status == Status.DEGENERATE


def test_semidefinite_nondegeneracy():
    f = vu.compose(vu.InPSDCone(), lambda x, matrix: x * matrix)
    assert vu.is_nondegenerate(f, 0.0, np.array([[1.0, 1], [1, 2]]))
    assert not vu.is_nondegenerate(f, 0.0, np.array([[1.0, 2], [2, 1]]))
    assert not vu.is_nondegenerate(f, -1.0, np.eye(2))
