"""Functions declared by their PDG structure equal the ones that they describe."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import vujax as vu

pytestmark = pytest.mark.usefixtures("strict")


def test_example_2_13_with_its_redundant_equation():
    tau, point = 0.5, np.array([2.0, 0, -1])

    def first(z):
        return jnp.sum((z["x"] - 1) ** 2) + tau * np.sign(point) @ z["r"]

    equations = [lambda z: z["r"][1], lambda z: jnp.sum((z["r"] - z["x"]) ** 2)]
    f, z = vu.PDG([first], equations, vu.InBox(-tau, tau)), {"r": point, "x": point}
    report = vu.structure(f, z)
    assert (report.equations, report.dim_v, report.strongly_transversal) == (2, 1, False)
    assert_array_equal(report.matrix()[:, :2], np.c_[np.eye(6)[1], np.zeros(6)])
    assert_array_equal(np.flatnonzero(report.reduced), [0])

    track, u = vu.fast_track(f, z), np.array([0.3, 0, 0.1])
    assert_allclose(track.decomposition.u_grad["r"], tau * np.sign(point))
    assert_allclose(track.decomposition.u_grad["x"], 2 * (point - 1))
    moved = track({"r": u, "x": u})
    assert_allclose([moved["r"], moved["x"]], [point + u] * 2)
    assert_allclose(f(moved), np.sum((point + u - 1) ** 2) + tau * np.abs(point + u).sum())
    assert track.status({"r": u, "x": -u}) == vu.Status.NO_TRACK


def test_example_2_12_with_a_coupled_dual_set():
    def matrix(values):
        diagonal, (off,) = values
        return jnp.array([[diagonal[0], off], [off, diagonal[1]]])

    primal = [lambda x: x[0] + x[2] ** 2, lambda x: -x[0] + x[2] ** 2]
    f = vu.PDG(primal, [lambda x: x[1]], vu.compose(vu.MaxEigenvalue(), matrix))
    assert_allclose(f(np.array([3.0, 4, 1])), 6)
    d = vu.decompose(f, np.array([0.0, 0, 1]))
    assert (d.dim_v, d.transversal) == (2, True)
    assert_allclose(d.u_grad, [0, 0, 2], atol=1e-15)


def test_it_composes_and_takes_traced_parameters():
    def value(x, radius):
        f = vu.PDG(lambda y, shift: y[:2] + shift, lambda y, _: y[2:], vu.InBall(radius))
        return (2 * vu.compose(f, lambda x, _: x["w"]) + vu.L1Norm())(x, 1.0)

    x = {"w": np.array([1.0, 2, 3, -4])}
    assert_allclose(jax.jit(jax.value_and_grad(value, 1))(x, 0.5), [2 * (3 + 2.5) + 10, 10])


def test_without_equations_it_is_a_maximum():
    assert vu.PDG([jnp.negative, jnp.positive])(-2.0) == 2


@pytest.mark.parametrize(
    ("primal", "dual", "error", "words"),
    [
        ([], None, ValueError, "at least"),
        ([1.0], None, TypeError, "Expected a function"),
        (jnp.sum, vu.InBox(0.0, np.inf), ValueError, "EqualsZero"),
        (jnp.sum, vu.InSimplex(), TypeError, "support function"),
        (jnp.sum, (-1, 1), TypeError, "InBox"),
    ],
)
def test_bad_declarations(primal, dual, error, words):
    with pytest.raises(error, match=words):
        vu.PDG(primal, jnp.sin, dual)
