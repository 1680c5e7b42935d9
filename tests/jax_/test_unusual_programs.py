"""Rare but legitimate uses, which the fast paths must not refuse."""

import dataclasses
import multiprocessing

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

import vujax as vu


def test_a_partial_with_keywords_and_a_numpy_chunk_size():
    phi = jax.tree_util.Partial(lambda x, factor: factor * x, factor=2.0)
    xs = jnp.array([[1.0, 0], [0, 1], [1, 1]])
    d = vu.batch_decompose(vu.compose(vu.Max(), phi), xs, chunk_size=np.int64(2))
    np.testing.assert_allclose(d.u_grad, [[2, 0], [0, 2], [1, 1]])


def test_a_kink_of_a_mean_over_the_batch():
    f = vu.compose(vu.Max(), lambda x, a: jax.lax.pmean((x - a) ** 2, "i"))
    shifts = jnp.array([[0.0, 0], [2, 2]])
    gradients = jax.vmap(vu.u_grad(f), (None, 0), axis_name="i")(jnp.full(2, 4.0), shifts)
    np.testing.assert_allclose(gradients, [[4, 4], [2, 2]])


@pytest.mark.slow
def test_a_solve_with_a_mean_over_the_batch():
    f = vu.smooth(lambda x, a: jnp.sum((x - jax.lax.pmean(a, "i")) ** 2)) + vu.L1Norm()
    solve = jax.vmap(lambda a: vu.minimize(f, jnp.ones(2), a).x, axis_name="i")
    np.testing.assert_allclose(solve(jnp.array([[2.0, 0], [4, 0]])), [[2.5, 0]] * 2)


def test_a_local_model_that_holds_a_new_function_each_time():
    class Model(vu.LocalModel):
        residual: object = vu.static()

        def equations(self, y):
            return self.residual(y)

        def project(self, s):
            return jnp.where(self.enforced, jnp.clip(s, -1, 1), self.subgradient)

    class Abs(vu.L1Norm):
        def local_model(self, y, tol):
            on = jnp.abs(y) <= tol
            margin = jnp.min(jnp.where(on, jnp.inf, jnp.abs(y)))
            return Model(jnp.where(on, 0, jnp.sign(y)), on, on, margin, lambda z: z)

    d = vu.decompose(vu.compose(Abs(), jnp.cumsum), jnp.array([1.0, -1, 2]))
    np.testing.assert_allclose(d.u_grad, [0.5, -0.5, 1])


def test_a_mask_does_not_trip_debug_infs():
    f = vu.compose(vu.Max(), lambda x: jnp.where(x > 0, x, -jnp.inf))
    with jax.debug_infs(True):
        d = vu.decompose(f, jnp.array([1.0, 1, 0]))
    np.testing.assert_allclose(d.u_grad, [0.5, 0.5, 0])


def test_a_sparse_aux_in_a_batch_of_several_chunks(monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda: 1)
    f = vu.compose(vu.Max(), lambda x: (x**2, sparse.BCOO((x, jnp.arange(3)[:, None]), shape=(3,))))
    xs = np.random.default_rng(0).normal(size=(1250, 3))
    _, aux = jax.vmap(vu.u_grad(f, has_aux=True))(xs)
    np.testing.assert_array_equal(aux.data, xs)


def test_an_argument_that_pickle_cannot_read():
    @dataclasses.dataclass
    class Settings:
        factor: float
        lock: object

    f, settings = (
        vu.compose(vu.Max(), lambda x, s: s.factor * x),
        Settings(0, multiprocessing.Lock()),
    )
    for settings.factor in 2.0, 3.0:
        gradient = vu.u_grad(f)(jnp.array([1.0, 0]), settings)
        np.testing.assert_allclose(gradient, [settings.factor, 0])


def test_large_results_have_one_structure_whether_or_not_phi_is_a_graph():
    def with_no_covariates(x):
        return jnp.diff(x) + jnp.zeros((len(x) - 1, 0)) @ x[:0]

    def structure(phi):
        f = vu.compose(vu.L1Norm(), phi)
        return jax.tree.flatten(jax.eval_shape(lambda x: vu.decompose(f, x), jnp.ones(2100)))

    assert structure(with_no_covariates) == structure(lambda x: jnp.diff(x) - x.mean())
