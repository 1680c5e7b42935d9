"""How `minimize` behaves: its rate, its statuses, and its use under transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import vujax as vu
from benchmarks.declared import declare
from benchmarks.published_problems import PROBLEMS, chained_lq
from vujax import Status

MAXQUAD = declare(PROBLEMS["maxquad"])
SHRINK = vu.smooth(lambda x, a: (x - a) ** 2 / 2) + vu.L1Norm()


def test_chebyshev_line_and_its_weights():
    t = np.linspace(0, 1, 5)
    f = vu.compose(vu.LInfNorm(), lambda p: t * t - p["a"] - p["b"] * t)
    s = vu.minimize(f, {"a": 5.0, "b": -3.0}).check()
    np.testing.assert_allclose([s.x["a"], s.x["b"], s.value], [-1 / 8, 1, 1 / 8], atol=1e-14)
    np.testing.assert_allclose(s.multipliers[0], [0.25, 0, -0.5, 0, 0.25], atol=1e-12)


def test_shifting_and_rescaling_change_nothing():
    base = vu.compose(vu.L1Norm(), lambda x: x[0]) + vu.smooth(lambda x: x[1] ** 2 - 2)
    for scale, shift in (1e-6, 0), (1, 0), (1e6, 0), (1e-30, 0), (1e30, 0), (1, 1e9):
        s = vu.minimize(scale * base + shift, jnp.ones(2)).check()
        np.testing.assert_allclose(s.x, 0, atol=1e-12)
        assert s.dim_v == 1


def test_zeros_are_exact_and_one_bad_point_spoils_no_other():
    a = jnp.array([0.5, 3, jnp.nan, 1 + 1e-8, 1])
    s = jax.vmap(lambda a: vu.minimize(SHRINK, 1.0, a))(a)
    np.testing.assert_array_equal(s.status, [0, 0, Status.NONFINITE, 0, 0])
    assert s.x[0] == 0 and s.x[4] == 0
    np.testing.assert_allclose(s.x[np.array([1, 3])], [2, 1e-8], rtol=1e-7)
    np.testing.assert_array_equal(s.differentiable, [True, True, False, True, False])
    with pytest.raises(ValueError, match="NONFINITE at 1 of 5"):
        s.check()


def test_phi_is_traced_once_whatever_its_size():
    traces = []

    def pieces(x, centres):
        traces.append(len(centres))
        return (x - centres) ** 2

    f = vu.compose(vu.Max(), pieces)
    for p in 3, 300, 300:
        s = vu.minimize(f, 0.0, jnp.arange(1.0, p + 1)).check()
        np.testing.assert_allclose(s.x, (p + 1) / 2)
    assert traces == [3, 300]


def test_rate_is_quadratic_by_hand_and_the_kernel_finds_the_same_structure(capsys):
    by_hand = [jnp.ones(10)]
    for _ in range(20):
        by_hand.append(vu.minimize(MAXQUAD, by_hand[-1], max_steps=1))
        if by_hand[-1].status != Status.MAX_STEPS:
            break
    end = by_hand[-1].check()
    errors = np.array([np.linalg.norm(s.x - end.x) for s in by_hand[1:]])
    close = (errors[:-1] < 1e-2) & (errors[1:] > 1e-15)
    assert close.sum() >= 2
    assert np.all(errors[1:][close] <= 50 * errors[:-1][close] ** 2)
    assert vu.decompose(MAXQUAD, end.x).dim_v == end.dim_v == 3
    assert vu.minimize(MAXQUAD, end, max_steps=1).status == Status.OK

    whole = vu.minimize(MAXQUAD, jnp.ones(10), history=True, progress=True, max_steps=30)
    jax.effects_barrier()
    assert len(capsys.readouterr().out.splitlines()) == whole.steps == len(errors)
    values = whole.history.value
    np.testing.assert_allclose(values[1 : len(by_hand)], [s.value for s in by_hand[1:]], rtol=1e-9)
    assert np.isnan(values[len(by_hand) :]).all() and values.shape == (31,)


def test_unbounded():
    f = vu.compose(vu.Max(), lambda x, slopes: slopes * x)
    assert vu.minimize(f, 1.0, jnp.array([1.0, 2])).status == Status.UNBOUNDED
    assert vu.minimize(f, 1.0, jnp.array([-1e-9, 2])).status == Status.OK
    assert vu.minimize(-jnp.inf + f, 1.0, jnp.ones(2)).status == Status.NONFINITE


def test_infeasible():
    f = vu.smooth(lambda x, _: x) + vu.compose(vu.InBox(0, None), lambda x, top: [x - 1, top - x])
    s = vu.minimize(f, 5.0, 0.0)
    assert s.status == Status.INFEASIBLE and 0.5 <= s.violation <= 1 + 1e-9
    assert vu.minimize(f, 5.0, 1 - 1e-6).status == Status.INFEASIBLE
    for top in 1.0, 2.0:
        np.testing.assert_allclose(vu.minimize(f, -5.0, top).check().x, 1)


def test_constraints_alone():
    f = vu.compose(vu.EqualsZero(), lambda x: jnp.array([x @ x - 1, x[0] - x[1] ** 2]))
    starts = np.r_[np.random.default_rng(0).normal(size=(99, 3)), [[1e3, -1e3, 5], [0, 0, 0]]]
    s = vu.batch_map(lambda x: vu.minimize(f, x), starts, chunk_size=2)
    # From the origin, the violation falls only to second order.
    assert list(s.status) == [Status.OK] * 101
    np.testing.assert_allclose(np.linalg.norm(s.x, axis=1), 1, rtol=1e-14)


def test_constraints_that_hold_nothing_back_are_certified():
    """The example of Wächter and Biegler, whose second constraint has the multiplier 0."""
    f = vu.smooth(lambda x: x[0]) + vu.InBox(np.array([-np.inf, 0, 0]), None)
    f += vu.compose(vu.EqualsZero(), lambda x: jnp.array([x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5]))
    for start in np.array([-2, 3, 1]) + np.random.default_rng(0).normal(size=(60, 3)):
        np.testing.assert_allclose(vu.minimize(f, start).check().x, [1, 0, 0.5], atol=1e-12)


def test_zeros_on_the_simplex_are_exact():
    f = vu.smooth(lambda x, root, c: jnp.sum((x @ root) ** 2) + c @ x) + vu.InSimplex()
    rng = np.random.default_rng(0)
    for _ in range(20):
        s = vu.minimize(f, rng.normal(size=15), rng.normal(size=(15, 3)), rng.normal(size=15))
        assert s.check().x.min() == 0 and np.sum(s.x == 0) == s.dim_v - 1


def test_a_kink_hidden_in_a_smooth_term_is_not_certified():
    s = vu.minimize(vu.smooth(lambda x: jnp.abs(x[0] - 0.3) + 5 * jnp.abs(x[1] - x[0])), [2.0, 1.0])
    assert s.status in (Status.STALLED, Status.MAX_STEPS) and s.value < 6.7


def test_nan_at_a_trial_point_shortens_the_step():
    f = vu.smooth(lambda x: jnp.sum(x * jnp.log(x) + 5 * x)) + vu.compose(
        vu.Max(), lambda x: -(x**0.5)
    )
    s = vu.minimize(f + vu.InBox(0, None), jnp.array([9.0, 0.5])).check()
    root = scipy.optimize.brentq(lambda t: 2 * (np.log(t) + 6) - 0.5 / np.sqrt(t), 1e-9, 1)
    np.testing.assert_allclose(s.x, root)


def test_nonconvex_constraints_from_infeasible_starts():
    """Problem 71 of Hock and Schittkowski."""
    f = vu.smooth(lambda x: x[0] * x[3] * x[:3].sum() + x[2]) + vu.InBox(1, 5)
    f += vu.compose(vu.InBox(25, None), jnp.prod) + vu.compose(
        vu.EqualsZero(), lambda x: x @ x - 40
    )
    for start in [1.0, 5, 5, 1], [-9.0, 9, 3, 0], [1.0, 2, 2, 1]:
        s = vu.minimize(f, start).check()
        np.testing.assert_allclose(s.value, 17.0140173, rtol=1e-8)
        assert s.x[0] == 1 and s.dim_v == 3


@pytest.mark.parametrize("x64", [False, True])
def test_float32_with_overlapping_terms_on_a_pytree(x64):
    target = {"w": np.array([[3.0, 0.5], [0.2, -0.1], [-2, 4]]), "b": np.array(2.0)}
    with (
        jax.enable_x64(x64),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        a = jax.tree.map(jnp.float32, target)
        f = vu.smooth(lambda p, a: (jnp.sum((p["w"] - a["w"]) ** 2) + (p["b"] - a["b"]) ** 2) / 2)
        f += vu.compose(vu.L1Norm() + vu.L2Norm(axis=1), lambda p, _: p["w"])
        s = vu.minimize(f, jax.tree.map(jnp.ones_like, a), a).check()
    assert s.x["w"].dtype == s.value.dtype == jnp.float32
    expected = np.array([[1, 0], [0, 0], np.array([-1, 3]) * (1 - 10**-0.5)])
    np.testing.assert_allclose(s.x["w"], expected, rtol=2e-6)
    assert s.dim_v == 3


def test_masked_pieces_and_a_phi_with_a_custom_vjp():
    @jax.custom_vjp
    def square(x):
        return x * x

    square.defvjp(lambda x: (square(x), x), lambda x, g: (2 * x * g,))
    mask = np.array([True, True, False])
    f = vu.compose(vu.Max(), lambda x: jnp.where(mask, square(x - np.array([0, 2, 9])), -jnp.inf))
    np.testing.assert_allclose(vu.minimize(f, 7.0).check().x, 1)


def test_matrix_free_chain():
    s = vu.minimize(vu.compose(vu.Max(axis=1), chained_lq), jnp.full(700, -0.5)).check()
    np.testing.assert_allclose(s.value, -699 * 2**0.5, rtol=1e-12)
    assert s.dim_v == 699


def test_matrix_free_path_certifies_what_the_dense_one_does():
    f = vu.smooth(lambda x, _, b: jnp.sum((x - b[2]) ** 2) / 2) + 0.5 * vu.L1Norm()
    f += vu.compose(vu.LInfNorm(), lambda x, a, b: a[0] @ x + b[0])
    f += vu.compose(vu.L2Norm(axis=1), lambda x, a, b: (a[1] @ x + b[1]).reshape(3, 3))
    rng = np.random.default_rng(0)
    for _ in range(60):
        problem = f, rng.normal(size=9), rng.normal(size=(2, 9, 9)), rng.normal(size=(3, 9))
        free, dense = (vu.minimize(*problem, matrix_free=m).check() for m in (True, False))
        np.testing.assert_allclose(free.x, dense.x, atol=1e-9)


def test_matrix_free_memory_is_linear_and_it_lowers_for_accelerators():
    f = vu.compose(vu.Max(axis=1), chained_lq) + vu.L1Norm()
    solve = jax.jit(lambda x: vu.minimize(f, x).x)
    x = jax.ShapeDtypeStruct((100_000,), float)
    assert "callback" not in jax.export.export(solve, platforms=["cuda", "tpu"])(x).mlir_module()
    assert solve.lower(x).compile().memory_analysis().temp_size_in_bytes < 400 * 8 * 100_000
    with pytest.raises(ValueError, match="matrix_free=True"):
        vu.minimize(f, jnp.ones(100_000), matrix_free=False)


def test_dense_path_lowers_for_accelerators():
    solve = jax.jit(lambda x: vu.minimize(declare(PROBLEMS["theta_c5"]), x))
    exported = jax.export.export(jax.jit(lambda x: solve(x).x), platforms=["cuda", "tpu"])
    assert "callback" not in exported(jnp.ones(5)).mlir_module()


def test_misuse_names_its_cause():
    for options, cause in ({"max_steps": 0}, "max_steps"), ({"tol": -1.0}, "tol"):
        with pytest.raises(ValueError, match=cause):
            vu.minimize(MAXQUAD, jnp.ones(10), **options)
    with pytest.raises(TypeError, match="floating"):
        vu.minimize(MAXQUAD, jnp.ones(10, int))
    with pytest.raises(TypeError, match=r"vu\.trace"):
        vu.minimize(jnp.abs, 1.0)
