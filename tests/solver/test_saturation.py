"""Rows of Φ that level off, so that their slopes fall to the bottom of the dtype's range."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import vujax as vu

_LEVEL = 0.25
_RADIUS = np.sqrt(-np.log(_LEVEL))  # at which a bump has that level


def _bumps(x, centres):
    return jnp.exp(-jnp.sum((x[None] - centres) ** 2, 1))


def _remote(dtype):
    """Distances at which a bump's square is too small for the dtype, and then the bump itself."""
    return np.sqrt(-np.log(np.finfo(dtype).tiny) * np.linspace(0.3, 1.1, 9))


@pytest.mark.parametrize(
    "dtype, matrix_free", [(np.float32, False), (np.float64, False), (np.float32, True)]
)
def test_obstacles_that_are_far_away(dtype, matrix_free):
    """The target lies inside the first obstacle, and the nearest free point on its rim."""
    distance = vu.smooth(lambda x, _: (x[0] - 0.5) ** 2 + x[1] ** 2)
    f = distance + vu.compose(vu.InBox(None, _LEVEL), _bumps)
    for far in _remote(dtype):
        centres = dtype([[0, 0], [0, -far]])
        s = vu.minimize(f, dtype([far, 1]), centres, matrix_free=matrix_free).check()
        np.testing.assert_allclose(s.x, [_RADIUS, 0], atol=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_polytope_behind_exponentials(dtype):
    def walls(x, a, b, _):
        return jnp.exp(a @ x - b)

    distance = vu.smooth(lambda x, a, b, target: jnp.sum((x - target) ** 2))
    f, rng = distance + vu.compose(vu.InBox(None, 1.0), walls), np.random.default_rng(0)
    for _ in range(10):
        a, b = rng.normal(size=(8, 4)), rng.choice(_remote(dtype) ** 2, 8)
        target = b.max() * rng.normal(size=4)
        # The distance to a polytope is the residual of a nonnegative fit (Lawson and Hanson).
        rows = np.vstack([-a.T, (a @ target - b) / b.max()])
        left = rows @ scipy.optimize.nnls(rows, np.eye(5)[4])[0] - np.eye(5)[4]
        s = vu.minimize(f, np.zeros(4, dtype), *map(dtype, (a, b, target))).check()
        np.testing.assert_allclose((s.x - target) / b.max(), -left[:4] / left[4], atol=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_start_on_the_tail_of_a_bump_is_not_infeasible(dtype):
    f = vu.smooth(lambda x, _: x @ x) + vu.compose(vu.InBox(_LEVEL, None), _bumps)
    for far in np.sqrt(-np.log(np.finfo(dtype).eps) * np.linspace(0.5, 2, 7)):
        s = vu.minimize(f, dtype([0.5, -0.5]), dtype([[far, 0]])).check()
        np.testing.assert_allclose(s.x, [far - _RADIUS, 0], atol=1e-2)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("h", [vu.InBox(None, _LEVEL), vu.Hinge(), vu.Max(), vu.L2Norm()], ids=repr)
def test_a_saturated_term_leaves_the_gradient_of_the_rest(h, dtype):
    f = vu.smooth(lambda x, _: x @ x) + vu.compose(h, _bumps)
    x, prox_grad = dtype([1, -1]), jax.jit(vu.value_and_prox_grad(f, 0.1))
    for far in _remote(dtype):
        centres = x + dtype([[far, 0], [0, far + 1]])
        np.testing.assert_allclose(prox_grad(x, centres)[1], 2 * x, rtol=1e-6)
        np.testing.assert_allclose(vu.min_norm_subgradient(f, x, centres).check().grad, 2 * x)
