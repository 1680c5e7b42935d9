"""`value_and_prox_grad` and `monitor`."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vujax as vu
from tests import convex
from tests.kinked_points import KINKS


def check_against_cvxpy(name, size):
    h, y, _ = KINKS[name]
    f = vu.compose(h, convex.affine) + vu.smooth(lambda x, _, __, g: g @ x)
    rng = np.random.default_rng(0)
    for step in 0.01, 0.3, 10.0:
        matrix, g = rng.normal(size=(y.size, size)), rng.normal(size=size)
        offset = y + 0.1 * rng.normal(size=y.shape)
        evaluate = vu.value_and_prox_grad(f, step, has_multipliers=True)
        _, gradient, (multipliers,) = evaluate(jnp.zeros(size), matrix, offset, g)
        d, _ = convex.solve(
            name, matrix, offset, lambda d, g=g, t=step: g @ d + cp.sum_squares(d) / (2 * t)
        )
        np.testing.assert_allclose(gradient, -d / step, atol=1e-6)
        np.testing.assert_allclose(g + matrix.T @ multipliers.ravel(), gradient, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", KINKS)
def test_agrees_with_cvxpy(name):
    check_against_cvxpy(name, 7)


@pytest.mark.parametrize("name", ["max", "psd"])
def test_few_outputs_of_many_variables(name):
    check_against_cvxpy(name, 100)


@pytest.mark.slow
@pytest.mark.parametrize("size", [30, 700], ids=["dense", "matrix-free"])
def test_rows_of_very_different_sizes(size):
    f = vu.compose(vu.Max(), lambda x, a, b, _: a @ x + b) + vu.L1Norm()
    f += vu.smooth(lambda x, _, __, g: g @ x)
    rng, d = np.random.default_rng(0), cp.Variable(size)
    for step in 1.0, 1.0, 10.0:
        a = rng.normal(size=(100, size)) * 10 ** rng.uniform(-2, 2, (100, 1))
        b, g = rng.normal(size=100), rng.normal(size=size)
        model = cp.max(a @ d + b) + cp.norm1(d) + g @ d + cp.sum_squares(d) / (2 * step)
        cp.Problem(cp.Minimize(model)).solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
        _, gradient = vu.value_and_prox_grad(f, step)(np.zeros(size), a, b, g)
        np.testing.assert_allclose(gradient, -d.value / step, atol=1e-5)


def test_two_tied_pieces_of_a_large_model_give_the_shortest_mixture():
    a, b = rows = np.random.default_rng(0).normal(size=(2, 300_000)) * [[1], [2]]
    f = vu.compose(vu.Max(), lambda x, rows: rows @ x)
    _, gradient = vu.value_and_prox_grad(f, 0.1)(np.zeros(300_000), rows)
    share = b @ (b - a) / np.sum((b - a) ** 2)
    np.testing.assert_allclose(gradient, share * a + (1 - share) * b, atol=1e-10)


def test_plain_gradient_far_from_a_kink_with_aux_and_a_schedule(strict):
    traces = []

    def losses(p):
        traces.append(1)
        return jnp.stack([jnp.sum(p["w"] ** 2), jnp.sum(p["w"]), jnp.sum(p["w"])]), {
            "note": p["w"][0]
        }

    f = vu.compose(vu.Max(), losses)
    run = jax.jit(lambda p, step: vu.value_and_prox_grad(f, step, has_aux=True)(p))
    p = {"w": jnp.full(100, 3, jnp.float32)}
    for step in 0.0, 1e-9, 1e-2:
        (value, aux), gradient = run(p, step)
        np.testing.assert_allclose(gradient["w"], 6, rtol=1e-6)
        assert (value, aux["note"], gradient["w"].dtype) == (900, 3, jnp.float32)
    assert len(traces) == 1 and np.isnan(run(p, -1.0)[1]["w"]).all()
    with pytest.raises(ValueError, match="step_size"):
        vu.value_and_prox_grad(f, -1.0)


@pytest.mark.parametrize("extra", [0, vu.InBox(-1, 1)], ids=["prox", "matrix-free"])
def test_terms_on_x_itself(extra):
    x, g = np.random.default_rng(0).normal(size=(2, 1000))
    _, gradient = vu.value_and_prox_grad(vu.smooth(lambda x: g @ x) + vu.L1Norm() + extra, 0.5)(x)
    ahead = x - g / 2
    expected = np.sign(ahead) * np.clip(np.abs(ahead) - 0.5, 0, 1 if extra else np.inf)
    np.testing.assert_allclose(x - gradient / 2, expected, atol=1e-11)


def test_contradictory_constraints_give_nan():
    f = vu.compose(vu.InBox(0, None), lambda x, top: [x - 1, top - x])
    assert np.isnan(vu.value_and_prox_grad(f, 1.0)(5.0, 0.99)[1])
    np.testing.assert_allclose(vu.value_and_prox_grad(f, 1.0)(5.0, 2.0), [np.inf, 3])


def test_monitor():
    g, x = np.array([3.0, 0.5, 4, 0]), np.array([0.0, 0, 2, 0])
    log = vu.monitor(vu.smooth(lambda x: g @ x) + vu.L1Norm(), x)
    expected = {"value": 10, "dim_u": 1, "sparsity": 0.75, "u_grad_norm": 5, "status": 0}
    assert log == pytest.approx(expected | {"stationarity": np.hypot(2, 5)})
