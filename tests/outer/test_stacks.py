"""A function of a stack of matrices is the sum of one term for each, in one block."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vujax as vu
import vujax.optax
from tests.tracing.helpers import run_once, structure

RNG = np.random.default_rng(0)
TURNS = np.linalg.qr(RNG.normal(size=(2, 3, 3)))[0]
# The first matrix has a tie at the top, and both have zeros.
STACK = TURNS * np.array([[2.0, 2, 0], [1, 0, 0]])[:, None] @ TURNS.mT
SLOPES = RNG.normal(size=(2, 3, 3, 8))
ORIGIN = np.zeros(8)
FUNCTIONS = vu.InPSDCone(), vu.MaxEigenvalue(), vu.NuclearNorm(), vu.SpectralNorm()


def phi(x):
    return STACK + SLOPES @ jnp.sin(x)


def one_by_one(h):
    return vu.compose(h, lambda y: y[0]) + vu.compose(h, lambda y: y[1])


@pytest.mark.parametrize("h", FUNCTIONS, ids=repr)
def test_methods_and_subspaces(h, strict):
    y = RNG.normal(size=(2, 1, 3, 3))

    def direct(y):
        return h.value(y), h.prox(y=y, step=0.5), h.envelope_gradient(y, 0.5)

    single = jax.jit(direct)
    values, *arrays = zip(*(single(matrix) for matrix in y[:, 0]), strict=True)
    value, *found = run_once(direct, y)
    np.testing.assert_allclose(value, sum(values))
    np.testing.assert_allclose(np.array(found)[:, :, 0], arrays, atol=1e-12)

    # The spans of the normals, from the zero or the top eigenvectors of each matrix.
    is_top = isinstance(h, vu.MaxEigenvalue | vu.SpectralNorm)
    if is_top:
        a, b = TURNS[0].T[:2]
        normals = [(0, np.outer(a, a) - np.outer(b, b)), (0, np.outer(a, b) + np.outer(b, a))]
    else:
        nulls = enumerate([TURNS[0].T[2:], TURNS[1].T[1:]])
        normals = [(i, np.outer(a, b)) for i, null in nulls for a in null for b in null]
        normals = [(i, n + n.T if h.is_indicator else n) for i, n in normals]
    rows = np.array([np.tensordot(normal, SLOPES[i], 2) for i, normal in normals])
    d = vu.decompose(vu.compose(h, phi), ORIGIN, max_active=2)
    assert d.status == vu.Status.OK and int(d.dim_v) == np.linalg.matrix_rank(rows)
    np.testing.assert_allclose(rows @ d.u_grad, 0, atol=1e-12)


def test_contract():
    vu.check_outer_function(vu.MaxEigenvalue(), STACK)


def test_geometry_is_that_of_the_sum():
    def tools(h):
        f = vu.compose(2 * h, phi)
        return (
            vu.u_hessian(f, ORIGIN),
            vu.directional_derivative(f, ORIGIN, np.ones(8)),
        )

    h = vu.MaxEigenvalue()
    for found, expected in zip(tools(h), tools(one_by_one(h)), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_each_matrix_is_judged_on_its_own_scale():
    scales = np.array([1e10, 1e-10])[:, None, None]
    f = vu.compose(3 * vu.InPSDCone(), lambda x: scales * phi(x))
    s = vu.structure(f, ORIGIN)
    assert s.status == vu.Status.OK and s.dim_v == 1 + 3
    assert s.terms[0].name == "InPSDCone" and s.terms[0].active.sum(1).tolist() == [1, 2]
    assert vu.InPSDCone().value(scales * np.stack([np.eye(2), -np.eye(2)])) == np.inf


def test_max_active_bounds_each_matrix():
    d = vu.decompose(vu.compose(vu.InPSDCone(), phi), ORIGIN, max_active=1)
    assert d.status == vu.Status.TOO_MANY_ACTIVE


def test_minimize_agrees_with_cvxpy():
    slopes, cost = SLOPES + SLOPES.transpose(0, 2, 1, 3), np.arange(8.0)
    inside = vu.compose(vu.InPSDCone(), lambda x: np.eye(3)[None] + slopes @ x)
    found = vu.minimize(vu.smooth(lambda x: x @ x / 2 - cost @ x) + inside, ORIGIN).check()
    x = cp.Variable(8)
    cones = [np.eye(3) + cp.reshape(a.reshape(9, 8) @ x, (3, 3), "C") >> 0 for a in slopes]
    best = cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 - cost @ x), cones).solve("CLARABEL")
    np.testing.assert_allclose(found.value, best, 1e-7)


def test_adam_takes_a_step_for_each_matrix():
    gradient = RNG.normal(size=STACK.shape) * np.array([1.0, 100.0])[:, None, None]
    optimiser = vujax.optax.adam(0.1, vu.NuclearNorm())
    update = jax.jit(lambda g, x: optimiser.update(g, optimiser.init(x), x)[0])
    expected = list(map(update, gradient, STACK))
    np.testing.assert_allclose(update(gradient, STACK), expected, atol=1e-12)


def test_the_program_does_not_grow_with_the_stack():
    def length(number):
        f = vu.compose(vu.NuclearNorm(), jnp.sin)
        return str(jax.make_jaxpr(vu.u_grad(f))(np.ones((number, 2, 2)))).count(" = ")

    assert length(40) == length(80)


def test_a_subclass_keeps_to_one_matrix():
    class Own(vu.NuclearNorm):
        pass

    with pytest.raises(ValueError, match="needs a matrix"):
        Own()(STACK)
    with pytest.raises(ValueError, match="needs a matrix"):
        vu.compose(vu.NuclearNorm(), lambda y: y[:0])(STACK)


def test_a_traced_batch_is_one_term():
    weights = np.arange(40.0) % 3
    y = np.tile(np.diag([2.0, 2.0, 1.0]), (40, 1, 1))
    f = vu.trace(lambda y: weights @ jnp.linalg.eigvalsh(y)[:, -1])
    d = vu.decompose(f, y)
    assert structure(f, y) == "MaxEigenvalue*"
    assert d.status == vu.Status.OK and d.dim_v == 2 * np.count_nonzero(weights)
    expected = weights[:, None, None] * np.diag([0.5, 0.5, 0])
    np.testing.assert_allclose(d.u_grad, expected, atol=1e-12)


def test_traced_sums_of_the_largest_of_each_row():
    scales = np.logspace(-10, 10, 40)[:, None]
    f = vu.trace(lambda y: jax.lax.top_k(scales * y, 2)[0].sum())
    y = np.tile([3.0, 1.0, 1.0], (40, 1))
    d = vu.decompose(f, y)
    assert structure(f, y) == "SumLargest"
    assert d.status == vu.Status.OK and d.dim_v == 40
    np.testing.assert_allclose(d.u_grad, scales * [1, 0.5, 0.5])
