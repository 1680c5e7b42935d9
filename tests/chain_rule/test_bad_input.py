"""Misuse raises an error that names the cause, and a bad point gets a status of its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import vujax as vu
from vujax import Status

X, L1 = np.array([1.0, 0.0]), vu.L1Norm()

MISUSE = [
    (lambda: vu.decompose(L1, np.array([1, 2])), "must be real floating"),
    (lambda: vu.decompose(L1, [1, 2]), "must be real floating"),
    (lambda: vu.decompose(L1, {"z": X + 1j}), r"x\['z'\] has type complex"),
    (lambda: vu.decompose(L1, np.zeros(0)), "x is empty"),
    (lambda: vu.decompose(jnp.sum, X), "Expected a vujax function"),
    (lambda: vu.decompose(vu.Max, X), "instance of an outer function"),
    (lambda: vu.decompose(L1, X, tol=X), "tol must be a nonnegative scalar"),
    (lambda: vu.decompose(L1, X, max_active=0), "max_active must be a positive"),
    (lambda: vu.decompose(L1, X).project_u(np.ones(3)), "shaped like x"),
    (lambda: vu.decompose(vu.MaxEigenvalue(), np.ones((2, 3))), "needs a square matrix"),
    (lambda: vu.decompose(vu.InPSDCone(), X), "needs a square matrix"),
    (lambda: vu.decompose(vu.NuclearNorm(), X), "needs a matrix"),
    (lambda: vu.decompose(vu.NuclearNorm(), np.ones((20_000, 2))), "past the limit"),
    (lambda: vu.decompose(vu.SpectralNorm(), (X, X)), "takes one matrix"),
    (lambda: vu.decompose(vu.SumLargest(3), X), "at least 3 entries"),
    (lambda: vu.decompose(vu.Max(axis=1), X), "no such axis"),
    (lambda: vu.decompose(vu.L2Norm(axis=1), X), "no such axis"),
    (lambda: vu.decompose(vu.L1Norm(np.ones(3)), X), "must broadcast"),
    (lambda: vu.decompose(vu.L1Norm([1.0, 2.0]), [X, X]), "Say which"),
    (lambda: vu.decompose(vu.GroupNorm([0, 0, 1]), X), "covers 3 entries"),
    (lambda: vu.decompose(vu.smooth(jnp.sin), X), "must be a scalar"),
    (lambda: vu.decompose(vu.compose(L1, jnp.fft.fft), X), "complex"),
    (lambda: vu.decompose(vu.compose(L1, jnp.cumsum), np.ones(20_000)), "max_active"),
    (lambda: vu.decompose(vu.separable({"a": L1}), {"b": X}), "structure"),
    (lambda: vu.u_grad(L1, has_aux=True)(X), "has_aux"),
    (lambda: jax.jit(lambda x: vu.decompose(L1, x).check())(X), "outside jit"),
    (lambda: -1 * L1, "must be nonnegative"),
    (lambda: np.nan * L1, "must be nonnegative"),
    (lambda: L1 - L1, "concave"),
    (lambda: X * L1, "must be a scalar"),
    (lambda: L1 + jnp.sum, "vu.smooth"),
    (lambda: vu.compose(vu.Max, jnp.sin), "instance"),
    (lambda: vu.compose(L1, L1), "phi must be smooth"),
    (lambda: vu.L1Norm(-X), "must be nonnegative"),
    (lambda: vu.Pinball(1.5), r"in \[0, 1\]"),
    (lambda: vu.SumLargest(0), "positive integer"),
    (lambda: vu.InBox(1.0, 0.0), "box is empty"),
    (lambda: vu.InBall(-1.0), "must be nonnegative"),
    (lambda: vu.GroupNorm([[0, 1], [1]]), "overlap"),
]


@pytest.mark.parametrize(("call", "message"), MISUSE, ids=[message for _, message in MISUSE])
def test_misuse_names_its_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_each_point_gets_its_own_status(strict):
    def one(x, weight, tol):
        f = weight * vu.compose(vu.Max(), jnp.sqrt) + vu.InBox(0.0, 4.0)
        f += vu.compose(vu.InBox(upper=4.0), lambda x: x[0])
        return vu.decompose(f, x, tol=tol, max_active=2)

    cases = [
        ([1, 1, 0.5], 1, 0, Status.OK, 1),
        ([1, np.nan, 1], 1, 0, Status.NONFINITE, np.nan),
        ([1, np.inf, 1], 1, 0, Status.NONFINITE, np.nan),
        ([0, 1, 2], 1, 0, Status.NONFINITE, np.nan),  # an infinite derivative
        ([1, 5, 1], 1, 0, Status.OUTSIDE_DOMAIN, np.inf),
        ([1, 1, 1], 1, 0, Status.TOO_MANY_ACTIVE, 1),
        ([1, 2, 3], -1, 0, Status.BAD_PARAMETER, np.nan),
        ([1, 2, 3], 1, -1, Status.BAD_PARAMETER, np.nan),
        ([4, 1, 2], 1, 0, Status.DEGENERATE, 2),
    ]
    *inputs, statuses, values = (np.array(a, float) for a in zip(*cases, strict=True))
    d = vu.batch_map(one, *inputs, in_axes=0)
    assert_array_equal(d.status, statuses)
    assert_array_equal(d.value, values)
    assert_array_equal(d.dim_v, [1, *7 * [-1], 1])
    assert_array_equal(np.isnan(d.u_grad).all(1), d.dim_v < 0)
    assert_array_equal(np.isnan(d.project_u(np.ones(3))).all(1), d.dim_v < 0)
    np.testing.assert_allclose(d.u_grad[0], [0.25, 0.25, 0])
    with pytest.raises(ValueError, match=r"NONFINITE at 3 of 9 points, first at \[1\]: x, Φ"):
        d.check()


@pytest.mark.parametrize(
    "h",
    [
        vu.MaxEigenvalue() + vu.InPSDCone(),
        vu.NuclearNorm(),
        vu.SpectralNorm(),
        vu.SumLargest(2) + vu.LInfNorm(),
        vu.GroupNorm([[0, 4]]) + vu.InBall(9.0),
    ],
)
def test_entries_that_are_not_finite_spoil_their_own_point_only(h):
    ys = np.stack(4 * [np.eye(3)])
    ys[1:, 0, 1] = np.nan, np.inf, -np.inf
    d = vu.batch_decompose(h, ys)
    assert_array_equal(d.status, [Status.OK, *3 * [Status.NONFINITE]])
    assert np.isfinite(d.u_grad[0]).all()


def test_a_piece_may_be_masked_with_minus_infinity():
    f = vu.compose(vu.Max(), lambda x: jnp.where(np.array([True, False, True]), x, -jnp.inf))
    assert_array_equal(vu.decompose(f, [1.0, 7.0, 1.0]).check().u_grad, [0.5, 0, 0.5])


def test_every_status_has_a_message():
    assert len({status.message for status in Status}) == len(Status)
