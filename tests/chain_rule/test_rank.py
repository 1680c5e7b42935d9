"""The rank decision on nearly dependent normals, alone and in a batch, against NumPy's SVD."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vujax as vu

ZEROS = vu.compose(vu.L1Norm(), lambda x, rows, offsets: rows @ x + offsets)
ZEROS += vu.smooth(lambda x, *_: x.sum())


def traps(rng, count, gaps):
    """Rows of low rank, of which the first few nearly coincide. Some are off their kinks."""
    for _ in range(count):
        rank = rng.integers(1, 6)
        mixing = rng.normal(size=(9, rank))
        mixing[1:3] = mixing[0] + rng.choice(gaps) * mixing[1:3]
        offsets = np.where(np.arange(9) < rng.choice([0, 1, 9, 9]), 0.0, 1.0)
        yield mixing @ rng.normal(size=(rank, 7)) * 10 ** rng.uniform(-3, 3, (9, 1)), offsets


@pytest.mark.parametrize(
    ("dtype", "gaps"), [(np.float64, [1, 1e-3, 1e-6, 1e-10]), (np.float32, [1, 1e-1, 1e-3, 1e-5])]
)
def test_a_batch_finds_the_rank_and_the_projection_of_each_point(dtype, gaps):
    rows, offsets = map(np.stack, zip(*traps(np.random.default_rng(0), 300, gaps), strict=True))
    given = [jnp.asarray(a, dtype) for a in (np.zeros((300, 7)), rows, offsets)]
    d, eps = vu.batch_decompose(ZEROS, *given, in_axes=0).check(), np.finfo(dtype).eps
    u_grads = np.stack([d.u_grad, d.project_u(d.subgradient)], 1)
    for i, (own, offset) in enumerate(zip(rows, offsets, strict=True)):
        normals = own[offset == 0] / np.linalg.norm(own[offset == 0], axis=1, keepdims=True)
        _, values, right = np.linalg.svd(normals)
        v, gradient = right[: np.sum(values > 1e-9)], 1 + offset @ own
        assert d.dim_v[i] == len(v)
        error = 1e3 * eps * np.abs(gradient).max() / values[: len(v)].min(initial=1)
        for found in u_grads[i]:
            np.testing.assert_allclose(found, gradient - v.T @ (v @ gradient), atol=error)
        if i < 30:
            assert vu.decompose(ZEROS, *(a[i] for a in given)).dim_v == len(v)


def test_the_u_gradient_has_derivatives_however_many_kinks_there_are():
    rng = np.random.default_rng(0)
    rows, change, weights = rng.normal(size=(7, 9)), rng.normal(size=(7, 9)), rng.normal(size=9)
    rows[6] = change[6] = 0

    def ours(t):
        return weights @ vu.u_grad(ZEROS)(jnp.zeros(9), rows + t * change, jnp.zeros(7))

    def by_hand(t):
        a = (rows + t * change)[:6]
        return weights @ (1 - a.T @ jnp.linalg.solve(a @ a.T, a.sum(1)))

    def slopes(function):
        return jax.jit(jax.vmap(jax.value_and_grad(jax.jacfwd(function))))(jnp.array([0.0, 0.3]))

    np.testing.assert_allclose(slopes(ours), slopes(by_hand), rtol=1e-9)


def test_a_point_without_kinks_pulls_no_normal_back():
    pulls = []

    @jax.custom_vjp
    def counted(x):
        return x

    counted.defvjp(
        lambda x: (x, None), lambda _, g: (jax.debug.callback(lambda: pulls.append(1)), g)[1:]
    )
    gradient = vu.u_grad(vu.compose(vu.Max(), lambda x: counted(2 * x)), tol=0.0)
    for ties in 1, 4:
        jax.block_until_ready(gradient(1.0 * (jnp.arange(30) < ties)))
        jax.effects_barrier()
        assert len(pulls) == ties
        pulls.clear()
