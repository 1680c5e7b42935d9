"""Matrix constraints in raw units. SciPy's Lyapunov solver knows the answer and its multiplier."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov
from scipy.optimize import linprog

import vujax as vu

pytestmark = pytest.mark.slow
N = 4
UNITS = {np.float32: np.logspace(-1.5, 1.5, N), np.float64: np.logspace(-3, 3, N)}
ACCURACY = {np.float32: 1e-3, np.float64: 1e-7}


def matrix(x):
    upper = jnp.zeros((N, N), x.dtype).at[np.triu_indices(N)].set(x)
    return upper + upper.T


def decay(x, a):
    return -a.T @ matrix(x) - matrix(x) @ a - jnp.eye(N, dtype=x.dtype)


LYAPUNOV = vu.smooth(lambda x, a: jnp.trace(matrix(x))) + vu.compose(vu.InPSDCone(), decay)


def system(seed, dtype, units=None):
    rng = np.random.default_rng(seed)
    a, units = rng.normal(size=(N, N)), rng.permutation(UNITS[dtype] if units is None else units)
    a -= (np.linalg.eigvals(a).real.max() + 1) * np.eye(N)
    return dtype(a * units / units[:, None])


def gramian(a):
    return solve_continuous_lyapunov(np.float64(a), -np.eye(N))


def assert_close(found, expected, tol):
    """Each entry in the units of its own row and column."""
    roots = np.sqrt(np.diag(expected))
    np.testing.assert_allclose((found - expected) / np.outer(roots, roots), 0, atol=tol)


@pytest.mark.parametrize("dtype", UNITS)
def test_a_lyapunov_inequality_with_states_in_any_units(dtype):
    for seed in range(12):
        a = system(seed, dtype)
        s = vu.minimize(LYAPUNOV, np.zeros(10, dtype), a).check()
        np.testing.assert_allclose(s.value, np.trace(gramian(a.T)), ACCURACY[dtype])
        assert_close(-s.multipliers[0], gramian(a), ACCURACY[dtype] ** 0.5)


@pytest.mark.parametrize(("matrix_free", "orders"), [(False, 4), (True, 3)])
def test_states_that_differ_by_orders_of_magnitude_in_float32(matrix_free, orders):
    for seed in range(12):
        a = system(seed, np.float32, np.logspace(0, orders, N))
        s = vu.minimize(LYAPUNOV, np.zeros(10, np.float32), a, matrix_free=matrix_free).check()
        np.testing.assert_allclose(s.value, np.trace(gramian(a.T)), ACCURACY[np.float32])


def test_stepping_by_hand_keeps_the_units():
    a = system(0, np.float32)
    s = vu.minimize(LYAPUNOV, np.zeros(10, np.float32), a, max_steps=1)
    for _ in range(40):
        if s.status == vu.Status.MAX_STEPS:
            s = vu.minimize(LYAPUNOV, s, a, max_steps=1)
    np.testing.assert_allclose(s.check().value, np.trace(gramian(a.T)), ACCURACY[np.float32])


def test_a_solution_that_was_stored_without_units_is_a_start():
    a = system(0, np.float32)
    s = vu.minimize(LYAPUNOV, np.zeros(10, np.float32), a / 2, max_steps=1)
    s = vu.minimize(LYAPUNOV, s.replace(_packed=s._packed[: -N * N]), a).check()
    np.testing.assert_allclose(s.value, np.trace(gramian(a.T)), ACCURACY[np.float32])


def test_the_violation_is_in_the_declared_units():
    f = vu.compose(vu.InPSDCone(), lambda x: jnp.diag(jnp.append(1e8 * x, -1 - x**2)))
    s = vu.minimize(f, jnp.ones(1))
    assert s.status == vu.Status.INFEASIBLE
    np.testing.assert_allclose(s.violation, max(1 + s.x[0] ** 2, -1e8 * s.x[0]), 1e-6)


def test_the_derivative_is_in_the_declared_units():
    """If the system runs t times as fast, the answer and its multiplier are divided by t."""
    a = system(1, np.float64)

    def answer(t):
        s = vu.minimize(LYAPUNOV, jnp.zeros(10), t * a)
        return matrix(s.x), s.multipliers[0]

    dp, dz = jax.jit(jax.jacfwd(answer))(1.0)
    assert_close(-dp, gramian(a.T), 1e-5)
    assert_close(dz, gramian(a), 1e-5)


def test_a_cone_on_x_itself():
    """In the units of the target, the nearest point cuts off its negative eigenvalues."""
    f = vu.smooth(lambda x, c, units: jnp.sum((x / units - c) ** 2)) + vu.InPSDCone()
    rng = np.random.default_rng(0)
    for _ in range(12):
        c, roots = rng.normal(size=(N, N)), rng.permutation(UNITS[np.float32])
        args = np.float32(c + c.T + 2 * np.eye(N)), np.float32(np.outer(roots, roots))
        values, vectors = np.linalg.eigh(np.float64(args[0]))
        expected = vectors * np.maximum(values, 0) @ vectors.T
        s = vu.minimize(f, np.zeros((N, N), np.float32), *args).check()
        np.testing.assert_allclose(s.x / args[1], expected, atol=1e-3)
    plain = args[0], np.ones_like(args[1])
    s = vu.minimize(f, s, *plain, matrix_free=True).check()
    np.testing.assert_allclose(s.x, expected, atol=1e-3)


def test_each_matrix_of_a_stack_has_its_own_units():
    """The largest t with C ⪰ t diag(C) is the least eigenvalue of C's correlations."""
    rng = np.random.default_rng(0)
    data = rng.normal(size=(3, N, 9)) * 10 ** rng.uniform(-2, 2, (3, N, 1))
    covariances = np.float32([np.cov(rows) for rows in data])
    diagonals = covariances * np.eye(N, dtype=np.float32)
    f = vu.smooth(lambda t: -t.sum())
    f += vu.compose(vu.InPSDCone(), lambda t: covariances - t[:, None, None] * diagonals)
    expected = [np.linalg.eigvalsh(np.corrcoef(rows))[0] for rows in data]
    np.testing.assert_allclose(vu.minimize(f, np.zeros(3, np.float32)).check().x, expected, 1e-4)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 1e-2), (np.float64, 1e-6)])
def test_a_schur_complement_whose_corner_dwarfs_the_weights(dtype, rtol):
    """The least cᵀ(AᵀWA)⁻¹c is the square of the least ‖u‖₁ with Aᵀu = c, by Elfving's theorem."""

    def bordered(p, a, c):
        return jnp.block([[p["t"][None, None], c[None]], [c[:, None], a.T @ (p["w"][:, None] * a)]])

    f = vu.smooth(lambda p, *_: p["t"]) + vu.compose(vu.InPSDCone(), bordered)
    f += vu.compose(vu.InBox(0, None), lambda p, *_: p["w"])
    f += vu.compose(vu.EqualsZero(), lambda p, *_: p["w"].sum() - 1)
    rng = np.random.default_rng(0)
    for seed in range(40):
        a, c = rng.normal(size=(12, 4)), rng.normal(size=4)
        least = linprog(np.ones(24), A_eq=np.c_[a.T, -a.T], b_eq=c).fun ** 2
        of_a, of_c = 10 ** rng.uniform(-2, 0), 10 ** rng.uniform(1, 3)
        start = {"t": dtype(seed % 2), "w": np.full(12, seed % 2, dtype)}
        s = vu.minimize(f, start, dtype(of_a * a), dtype(of_c * c)).check()
        np.testing.assert_allclose(s.value, least * (of_c / of_a) ** 2, rtol=rtol)


@pytest.mark.parametrize(("dtype", "atol"), [(np.float32, 1e-2), (np.float64, 1e-6)])
def test_a_hermitian_matrix_in_real_form_has_a_derivative(dtype, atol):
    """Its eigenvalues come in pairs, so the equations of the active cone are redundant."""

    def real_form(x, _):
        return jnp.block([[x + x.T, x.T - x], [x - x.T, x + x.T]])

    def nearest(target):
        values, vectors = np.linalg.eigh((target + target.T + 1j * (target - target.T)) / 2)
        clipped = vectors * np.maximum(values, 0) @ vectors.conj().T
        return clipped.real + clipped.imag

    f = vu.smooth(lambda x, target: jnp.sum((x - target) ** 2))
    f += vu.compose(vu.InPSDCone(), real_form)
    start = np.eye(3, dtype=dtype)
    slope = jax.jit(lambda *a: jax.jvp(lambda t: vu.minimize(f, start, t).x, a[:1], a[1:])[1])
    rng = np.random.default_rng(0)
    for _ in range(20):
        basis, _ = np.linalg.qr(rng.normal(size=(3, 3)) + 1j * rng.normal(size=(3, 3)))
        hermitian = basis * [-0.05, 0.05, 1] @ basis.conj().T
        target, change = hermitian.real + hermitian.imag, rng.normal(size=(3, 3))
        expected = (nearest(target + 1e-6 * change) - nearest(target - 1e-6 * change)) / 2e-6
        np.testing.assert_allclose(slope(dtype(target), dtype(change)), expected, atol=atol)


@pytest.mark.parametrize("unit", [1e-7, 1e-11])
def test_a_tiny_bound_on_the_eigenvalues_is_not_taken_for_zero(unit):
    f = vu.smooth(lambda p, _: p["t"]) + vu.compose(vu.EqualsZero(), lambda p, _: p["w"].sum() - 1)
    f += vu.compose(vu.InPSDCone(), lambda p, costs: jnp.diag(p["t"] - costs * p["w"]))
    rng = np.random.default_rng(0)
    for _ in range(10):
        costs = unit * rng.uniform(1, 5, 12)
        start = {"t": np.float32(1), "w": np.ones(12, np.float32)}
        s = vu.minimize(f, start, np.float32(costs)).check()
        np.testing.assert_allclose(s.value, 1 / np.sum(1 / costs), rtol=1e-3)
