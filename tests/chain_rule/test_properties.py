"""Seeded random decompositions against sampled subgradients, and the limits of rounding."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import null_space, orth

import vujax as vu
from tests.outer.test_outer import with_values

pytestmark = pytest.mark.usefixtures("strict")
dtypes = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def affine(x, a, y):
    return a @ x + y


@functools.partial(jax.jit, static_argnames="max_active")
def _decompose_all(h, xs, jacobians, ys, weights, max_active=None):
    def one(x, a, y, weight):
        return vu.decompose(weight * vu.compose(h, affine), x, a, y, max_active=max_active)

    return jax.vmap(one)(xs, jacobians, ys, weights)


def decompose_all(h, jacobians, ys, dtype=np.float64, weights=1.0, xs=0.0, **options):
    """Decompose weight · h(y + J(· − x)) at x, for a stack of each."""
    jacobians, count = np.asarray(jacobians), len(jacobians)
    xs = np.broadcast_to(xs, (count, jacobians.shape[-1]))
    offsets = ys - np.einsum("b...m,bm->b...", jacobians, xs)
    arrays = xs, jacobians, offsets, np.broadcast_to(weights, count)
    d = _decompose_all(h, *(np.array(a, dtype) for a in arrays), **options)
    return jax.tree.map(np.asarray, d)


def _top_k(y, k):
    return np.argsort(np.argsort(-y)) < k


def _top_vector(y):
    vector = np.linalg.eigh(y + y.T)[1][:, -1]
    return np.outer(vector, vector)


def _singular_pairs(y, k):
    left, _, right = np.linalg.svd(y, full_matrices=False)
    return left[:, :k] @ right[:k]


# Each function, a kink of it, and its gradient away from kinks.
KINKS = {
    "max": (vu.Max(), [1.0, 0, 1, 1, -2], lambda y: _top_k(y, 1)),
    "rows": (vu.Max(axis=1), [[1.0, 1, 0], [2, 2, 2]], lambda y: _top_k(y, 1)),
    "largest": (vu.SumLargest(3), [3.0, 1, 1, 1, 0], lambda y: _top_k(y, 3)),
    "linf": (vu.LInfNorm(), [2.0, -2, 1, 2], lambda y: np.sign(y) * _top_k(np.abs(y), 1)),
    "pinball": (vu.Pinball(0.3), [0.0, 1, -1, 0], lambda y: 0.3 - (y < 0)),
    "groups": (
        vu.L2Norm(axis=0),
        [[0.0, 1], [0, 2]],
        lambda y: y / np.linalg.norm(y, axis=0),
    ),
    "eigenvalue": (vu.MaxEigenvalue(), with_values((4, 4), [2.0, 2, 2, 1], True), _top_vector),
    "nuclear": (vu.NuclearNorm(), with_values((3, 2), [2.0, 0]), lambda y: _singular_pairs(y, 2)),
    "spectral": (
        vu.SpectralNorm(),
        with_values((4, 3), [2.0, 2, 1]),
        lambda y: _singular_pairs(y, 1),
    ),
}


@pytest.mark.parametrize(
    ("name", "dtype"),
    [(name, np.float64) for name in KINKS] + [("max", np.float32), ("eigenvalue", np.float32)],
)
def test_sampled_subgradients_at_any_rank_rotation_and_scale(name, dtype):
    h, y, gradient = KINKS[name]
    y, rng = np.asarray(y), np.random.default_rng(0)
    samples = np.array([gradient(y + 1e-14 * rng.normal(size=y.shape)) for _ in range(60)], float)
    samples = samples.reshape(60, -1)
    normals = orth((samples - samples[0]).T, 1e-5)
    cases = []
    for is_blind, rank in itertools.product([False, False, True], [1, 2, 7]):
        a = rng.normal(size=(y.size, rank)) @ orth(rng.normal(size=(7, rank))).T
        # An entry of Φ counts at any size, so only a tie can be lost in rounding.
        if is_blind and name not in ("pinball", "groups"):
            a -= np.outer(normals[:, 0], normals[:, 0] @ a)
        _, values, right = np.linalg.svd(normals.T @ a)
        basis = right[np.sum(values > 1e-6) :]
        u_grad, x = basis.T @ basis @ (samples[0] @ a), rng.normal(size=7) * (rank < 7)
        rotation = orth(rng.normal(size=(7, 7)))
        for scale in 1, 1e-8, 1e8:
            for weight, turn in (1, np.eye(7)), (1e-8, rotation), (1e8, rotation):
                jacobian = scale * (a @ turn).reshape(*y.shape, 7)
                cases.append(
                    (jacobian, scale * y, weight, x @ turn, scale, u_grad @ turn, len(basis))
                )
    jacobians, ys, weights, xs, scales, u_grads, dims = map(np.array, zip(*cases, strict=True))
    d = decompose_all(h, jacobians, ys, dtype, weights, xs).check()
    assert_array_equal(d.dim_u, dims)
    assert_array_equal(d.transversal, 7 - dims == normals.shape[1])
    tol = 2e-4 if dtype == np.float32 else 1e-10
    assert_allclose(d.u_grad / (weights * scales)[:, None], u_grads, atol=tol)


@pytest.mark.parametrize("max_active", [None, 20])
@pytest.mark.parametrize("counts", [range(1, 10), [2, 8, 9, 10, 16, 17, 18, 33, 40]])
def test_any_number_of_active_pieces_in_any_order(counts, max_active):
    rng = np.random.default_rng(0)
    a = rng.normal(size=(40, 35))
    orders = [rng.permutation(40) for _ in counts]
    ys = [-1.0 * (order >= count) for order, count in zip(orders, counts, strict=True)]
    d = decompose_all(vu.Max(), [a[order] for order in orders], np.array(ys), max_active=max_active)
    for i, count in enumerate(counts):
        if count > (max_active or 40):
            assert d.status[i] == vu.Status.TOO_MANY_ACTIVE
            continue
        basis = null_space(a[:count] - a[0])
        assert (d.status[i], d.dim_u[i], d.transversal[i]) == (0, basis.shape[1], count <= 36)
        assert_allclose(d.u_grad[i], basis @ (a[0] @ basis), atol=1e-12)


@dtypes
def test_nearly_dependent_rows_count_and_dependent_ones_do_not(dtype):
    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    gaps = np.repeat([0, eps**0.25, eps**0.5, eps**0.6], 25)
    a = rng.normal(size=(100, 4, 8))
    a[:, 3] = 0.4 * a[:, 0] + 0.6 * a[:, 2] + gaps[:, None] * a[:, 3]
    d = decompose_all(vu.Max(), a, np.zeros(4), dtype).check()
    assert_array_equal(d.dim_v, 2 + (gaps > 0))
    slopes = np.einsum("bpm,bm->bp", a, d.u_grad)
    assert np.ptp(slopes, axis=1).max() < 200 * eps


def test_long_dependent_rows_stay_dependent_in_float32():
    a = np.random.default_rng(0).uniform(1, 2, size=(1, 3, 400_000))
    a[:, 1] *= np.sign(a[:, 2] - 1.5)
    a[:, 2] = 0.3 * a[:, 0] + 0.6 * a[:, 1]
    assert decompose_all(vu.L1Norm(), a, np.zeros(3), np.float32).check().dim_v == 2


@pytest.mark.parametrize(
    ("h", "y", "sizes", "dim_v"),
    [
        (vu.L1Norm(), [0.0, 0, 0], [1e8, 1, 1e-8], 3),
        (vu.SumLargest(2), [5.0, 1, 1], [1e8, 1, 1], 1),
        (vu.Max(axis=1), [[0.0, 0], [0, 0]], [1e8, 1e8, 1e-8, 1e-8], 2),
    ],
)
def test_a_kink_survives_far_larger_entries_beside_it(h, y, sizes, dim_v):
    a = np.diag(sizes).reshape(1, *np.shape(y), -1)
    assert decompose_all(h, a, np.array(y), np.float32).check().dim_v == dim_v


@dtypes
def test_terms_of_very_different_weight_keep_their_kinks(dtype):
    f = 1e8 * vu.compose(vu.Max(), lambda x: x[:2]) + 1e-8 * vu.compose(vu.Max(), lambda x: x[2:])
    d = vu.decompose(f, np.ones(4, dtype)).check()
    assert d.dim_v == 2
    assert_allclose(d.u_grad, [5e7, 5e7, 5e-9, 5e-9], rtol=1e-6)


@pytest.mark.parametrize(
    ("h", "phi"),
    [(vu.InSimplex(), jax.nn.softmax), (vu.InBall(1.0), lambda x: x / jnp.sqrt(x @ x))],
)
def test_a_constraint_that_always_holds_adds_no_rounding_to_v(h, phi):
    xs = np.random.default_rng(0).normal(size=(20, 4))
    d = vu.batch_decompose(vu.compose(h, phi), xs)
    assert_array_equal(d.dim_v, 0)
    assert_array_equal(d.status, vu.Status.DEGENERATE)


def test_terms_that_share_the_entries_of_x():
    f = vu.L1Norm() + vu.L2Norm(axis=1) + vu.Max() + vu.LInfNorm()
    x = np.array([[0.0, 0], [3, 0], [3, -3], [1, 2]])
    d = vu.decompose(f, x).check()
    assert (d.dim_v, d.transversal) == (5, False)
    # U moves the three largest magnitudes together, and the last row freely.
    shared = (3 + 1 + 2**0.5 + 1 + 1) / 3
    assert_allclose(d.u_grad, [[0, 0], [shared, 0], [shared, -shared], 1 + x[3] / 5**0.5])
