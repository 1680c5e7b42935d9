"""Directional derivatives against one-sided differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import vujax as vu
from tests.kinked_points import KINKS, curved, tilt

pytestmark = pytest.mark.usefixtures("strict")


def slopes(f, x, directions, **options):
    return jax.vmap(lambda d: vu.directional_derivative(f, x, d, **options))(directions)


def test_every_finite_outer_function_on_a_curved_phi():
    x = np.linspace(-1, 1, 5)
    finite = [(h, y) for h, y, _ in KINKS.values() if not h.is_indicator]
    f = sum((curved(h, y, x, seed) for seed, (h, y) in enumerate(finite)), vu.smooth(tilt))
    directions = np.random.default_rng(0).normal(size=(20, 5))
    values = np.array([jax.jit(f)(point) for point in (x, *(x + 1e-8 * directions))])
    found = [vu.directional_derivative(f, x, direction) for direction in directions]
    assert_allclose(found, (values[1:] - values[0]) / 1e-8, atol=2e-5)


@pytest.mark.parametrize("name", [name for name in KINKS if KINKS[name][0].is_indicator])
def test_a_constraint_allows_exactly_the_tangent_directions(name):
    h, x, _ = KINKS[name]
    anywhere = np.random.default_rng(0).normal(size=(10, *x.shape))
    project = jax.jit(jax.vmap(h.project))
    inward = project(x + anywhere) - x[None]
    leaves = np.abs(project(x + 1e-6 * anywhere) - (x + 1e-6 * anywhere)).reshape(10, -1).max(1)
    found = slopes(h + vu.smooth(jnp.sum), x, np.concatenate([inward, anywhere]))
    assert_allclose(found[:10], inward.reshape(10, -1).sum(1), atol=1e-14)
    assert_allclose(found[10:], np.where(leaves > 1e-10, np.inf, anywhere.reshape(10, -1).sum(1)))


def test_a_double_eigenvalue_rises_both_ways_at_any_weight():
    top = vu.compose(vu.MaxEigenvalue(), lambda x: jnp.array([[x[0], x[1]], [x[1], -x[0]]]))
    x, directions = np.float32([0, 0, 1]), np.float32([[0, 1, 0], [0, -1, 0], [0, 0, 0]])
    weights = np.float32([1, 1e-8, 1e8])
    found = jax.vmap(lambda w: slopes(w * top + vu.smooth(lambda x: x[2] ** 2), x, directions))
    assert_allclose(found(weights), np.outer(weights, [1, 1, 0]), rtol=1e-6)


def test_pytrees_tol_and_bad_points():
    x, direction = {"a": np.array([1e-7, 1e-3, np.nan])}, {"a": -1.0}
    found = jax.vmap(lambda x: vu.directional_derivative(vu.L1Norm(), x, direction, tol=1e-6))(x)
    assert_array_equal(found, [1, -1, np.nan])
    with pytest.raises(ValueError, match="shaped like x"):
        vu.directional_derivative(vu.L1Norm(), x, direction)


def test_degenerate_constraints_give_no_finite_slope():
    touching = vu.compose(vu.EqualsZero(), lambda x: jnp.array([x[0], x[0] - x[1] ** 2]))
    assert_array_equal(slopes(touching, np.zeros(2), np.eye(2)), [np.inf, np.nan])
