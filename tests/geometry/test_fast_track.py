"""Theorem 2.19 claim by claim, the U-Lagrangian, and the U-Hessian by Taylor slopes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import vujax as vu
from benchmarks.published_problems import PROBLEMS
from tests.kinked_points import KINKS, curved, tilt

pytestmark = pytest.mark.usefixtures("strict")

SLOPES, BENDS = np.random.default_rng(0).normal(size=(2, 3, 4))
SLOPES, BENDS = np.vstack([SLOPES, np.zeros(4)]), np.vstack([BENDS, np.ones(4)])


def primal(x):
    """f₀, f₁, f₂ and φ₁, which all vanish at the origin of ℝ⁵."""
    return SLOPES @ x[:4] + BENDS @ x[:4] ** 2 / 4 + np.eye(4)[3] * x[4]


def equations(x):
    y = primal(x)
    return np.r_[y[1:3] - y[0], y[3]]


def gradients(x):
    """V(u) of the theorem, by hand."""
    rows = np.c_[SLOPES + BENDS * x[:4] / 2, np.eye(4)[3]]
    return np.vstack([rows[1:3] - rows[0], rows[3]]).T


F = vu.PDG(lambda x: primal(x)[:3], lambda x: primal(x)[3])
V = gradients(np.zeros(5))
U = scipy.linalg.null_space(V.T)
STEP = U @ [0.1, -0.07]


@pytest.fixture(scope="module")
def track():
    return vu.fast_track(F, np.zeros(5))


def test_theorem_2_19_i_v_solves_the_system(track):
    v = scipy.optimize.root(lambda v: equations(STEP + V @ v), np.zeros(3), tol=1e-13).x
    assert_allclose(track.v(STEP), V @ v, atol=1e-13)
    assert_allclose(track(STEP + V[:, 0]), STEP + V @ v, atol=1e-13)


def test_theorem_2_19_ii_jacobian(track):
    at_u = gradients(np.asarray(track(STEP)))
    expected = U - V @ np.linalg.solve(at_u.T @ V, at_u.T @ U)
    assert_allclose(jax.jacfwd(track)(STEP) @ U, expected, atol=1e-12)
    assert_allclose(jax.jacrev(track)(STEP) @ U, expected, atol=1e-12)


def test_theorem_2_19_iii_at_zero(track):
    assert_array_equal(track(np.zeros(5)), 0)
    assert_allclose(jax.jacfwd(track)(np.zeros(5)), U @ U.T, atol=1e-14)
    assert_allclose(track.v(1e-7 * STEP) / 1e-7, 0, atol=1e-7)


def test_theorem_2_19_iv_v_is_of_second_order(track):
    sizes = [np.linalg.norm(track.v(t * STEP)) for t in (1e-2, 1e-3, 1e-4)]
    assert_allclose(-np.diff(np.log10(sizes)), 2, atol=0.01)


def test_theorem_2_19_v_all_pieces_stay_active(track):
    point = np.asarray(track(STEP))
    assert_allclose(primal(point), [*[F(point)] * 3, 0], atol=1e-15)


def test_theorem_2_19_vi_bases_along_the_track(track):
    point = np.asarray(track(STEP))
    there, tangents = vu.fast_track(F, point).decomposition, jax.jacfwd(track)(STEP) @ U
    assert there.dim_u == int(np.linalg.matrix_rank(tangents)) and there.dim_v == 3
    assert_allclose([there.project_u(w) for w in gradients(point).T], 0, atol=1e-13)
    assert_allclose([there.project_v(w) for w in tangents.T], 0, atol=1e-13)


def test_u_lagrangian_is_the_minimum_over_v_and_has_the_u_hessian(track):
    g = np.asarray(track.decomposition.subgradient)
    shifts = track.v(STEP)[None] + 1e-3 * np.random.default_rng(0).normal(size=(50, 3)) @ V.T
    others = jax.vmap(lambda v: F(STEP + v) - g @ v)(shifts)
    value = track.u_lagrangian(STEP, g)
    assert_allclose(value, F(track(STEP)) - g @ track.v(STEP), atol=1e-15)
    assert value < others.min()
    assert np.isnan(track.u_lagrangian(STEP, g + U[:, 0]))

    def slope(u):
        return (jax.grad(track.u_lagrangian)(u, g),) * 2

    hessian, gradient = jax.jit(jax.jacrev(slope, has_aux=True))(np.zeros(5))
    d = track.decomposition
    assert_allclose(d.restrict_u(g), np.asarray(gradient) @ d.u_basis(), atol=1e-14)
    assert_allclose(gradient, U @ U.T @ g, atol=1e-14)
    assert_allclose(hessian, [track.u_hvp(w, g) for w in np.eye(5)], atol=1e-13)


def assert_remainder_is_cubic(f, x, dim_v):
    """f along the track, less its quadratic model, falls 1000 times when u falls 10 times."""
    track = vu.fast_track(f, x)
    d = track.decomposition
    assert d.dim_v == dim_v
    u = np.array(d.project_u(np.random.default_rng(2).normal(size=x.shape)))
    u /= np.linalg.norm(u)
    slope, curvature = np.vdot(d.u_grad, u), np.vdot(u, track.u_hvp(u))
    remainders = [
        jax.jit(f)(track(t * u)) - d.value - t * slope - t**2 * curvature / 2 for t in (1e-2, 1e-3)
    ]
    assert np.log10(remainders[0] / remainders[1]) > 2.8
    return track, u


@pytest.mark.parametrize(
    "names",
    [
        ("max", "sum_largest", "linf", "pinball", "l2"),
        ("eigenvalue", "nuclear", "spectral"),
        ("box", "ball", "simplex", "psd"),
    ],
    ids="+".join,
)
def test_taylor_slope_of_every_local_model_on_a_curved_phi(names):
    x = np.linspace(-1, 1, 12)
    terms = (curved(*KINKS[name][:2], x, seed) for seed, name in enumerate(names))
    assert_remainder_is_cubic(sum(terms, vu.smooth(tilt)), x, sum(KINKS[n][2] for n in names))


def test_taylor_slope_of_a_matrix_term_on_x_itself_beside_rows():
    h, x, dim_v = KINKS["nuclear"]
    row = vu.compose(vu.L1Norm(), lambda z: tilt(2 * z) - tilt(2 * jnp.asarray(x)))
    track, u = assert_remainder_is_cubic(h + row + vu.smooth(tilt), x, dim_v + 1)
    assert np.linalg.svdvals(track(0.2 * u))[-1] < 1e-14


def test_second_derivative_away_from_x_uses_the_eigenvectors_there():
    h, y, _ = KINKS["eigenvalue"]
    track = vu.fast_track(h, y)
    u = track.decomposition.project_u(np.random.default_rng(0).normal(size=y.shape)) / 20

    def exact(t):
        point = np.asarray(track(t * u))
        return np.linalg.eigvalsh((point + point.T) / 2)[-1]

    def derivative(function):
        return lambda t: jax.jvp(function, (t,), (1.0,))[1]

    found = jax.jit(derivative(derivative(lambda t: track.u_lagrangian(t * u))))(1.0)
    assert_allclose(found, (exact(1.001) - 2 * exact(1) + exact(0.999)) / 1e-6, rtol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_f2d_and_a_step_past_the_end_of_its_track(dtype):
    track = vu.fast_track(vu.compose(vu.Max(), PROBLEMS["f2d"].phi), np.zeros(2, dtype))
    t = np.array([0, 1e-6, 0.5, -1.9, 2.1, 1e30, np.nan], dtype)
    us = np.outer(t, np.array([1, 0], dtype))
    points, statuses = jax.vmap(lambda u: (track(u), track.status(u)))(us)
    heights = t[:4] ** 2 / (2 + np.sqrt(4 - t[:4] ** 2))
    assert points.dtype == dtype
    assert_allclose(points[:4], np.c_[t[:4], heights], rtol=20 * np.finfo(dtype).eps)
    assert np.isnan(points[4:]).all()
    assert statuses.tolist() == [0] * 4 + [vu.Status.NO_TRACK] * 2 + [vu.Status.NONFINITE]


def test_the_track_ends_where_the_piece_does():
    f = vu.separable({"l1": vu.L1Norm(), "box": vu.InBox(0.0, 1.0), "max": vu.Max()})
    x = {"l1": np.array([1.0, 1e-9]), "box": np.array([0.5, 1]), "max": np.array([1.0, 1, 0])}
    track = vu.fast_track(f, x, tol=1e-6)
    still = jax.tree.map(np.zeros_like, x)
    point = track(still | {"l1": np.array([-0.5, 3])})
    assert_array_equal(point["l1"], [0.5, 0])
    for name, u in [("l1", [-1.5, 0]), ("box", [0.6, 0]), ("max", [0, 0, 1.5])]:
        assert track.status(still | {name: np.array(u, float)}) == vu.Status.NO_TRACK


def test_redundant_equations_must_hold_too():
    def phi(x, gap):
        circle = (x[0] - 1) ** 2 + x[1] ** 2 - 1
        return jnp.array([circle, 3 * circle + gap * x[1] ** 2])

    f, gaps = vu.compose(vu.L1Norm(), phi), np.array([0, 0, 0, 1e-3, np.nan])
    tracks = jax.vmap(lambda gap: vu.fast_track(f, np.zeros(2), gap))(gaps)
    t = np.array([0.6, 1e-3, 1e-7, 0.6, 0.6])
    follow = jax.vmap(lambda track, t: (track(t * np.eye(2)[1]), track.status(t * np.eye(2)[1])))
    (points, statuses), (slopes, _) = jax.jvp(lambda t: follow(tracks, t), (t,), (np.ones(5),))
    assert statuses.tolist() == [0, 0, 0, vu.Status.NO_TRACK, vu.Status.NONFINITE]
    assert_allclose(points[:3], np.c_[1 - np.sqrt(1 - t**2), t][:3], atol=1e-15)
    assert_allclose(slopes[0], [0.75, 1])
    assert np.isnan([points[3:], slopes[3:]]).all()
    with pytest.raises(ValueError, match="batch of tracks"):
        tracks(np.zeros(2))
