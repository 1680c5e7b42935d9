"""The whole Jacobian from one backward pass, against JAX's own, row by row."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import vujax as vu
from vujax._jax.chunks import CACHE
from vujax._jax.separable import separable_jacobian

# All axes are equally long, so that a mistaken one does not give itself away by a shape.
SIZE = 16
RNG = np.random.default_rng(0)
A, B, X = (jnp.asarray(RNG.normal(size=(SIZE,) * rank) / 3) for rank in (3, 2, 1))


@jax.custom_vjp
def cubed(y):
    return y**3


cubed.defvjp(lambda y: (y**3, y), lambda y, s: (3 * y**2 * s,))


def scenario(x, a):
    hidden = jnp.tanh(a @ x)
    return jax.nn.logsumexp(hidden[1:] * hidden[:-1]) + hidden @ B @ hidden


SEPARABLE = {
    "quadratics": lambda x: (A @ x) @ x + B @ x,
    "vmap": lambda x: jax.vmap(scenario, (None, 0))(x, A),
    "last axis": lambda x: jnp.sin(jnp.einsum("j,ijk->ik", x, A)).sum(0),
    "transposed": lambda x: jnp.sin(A @ x).T.mean(0),
    "reshaped": lambda x: jnp.sin(A.reshape(-1, SIZE) @ x).reshape(SIZE, 2, -1).sum((1, 2)),
    "groups": lambda x: jnp.sin(A.reshape(-1, SIZE) @ x).reshape(4, -1).mean(1),
    "own pairs": lambda x: jnp.sin(A * x[:, None, None]).reshape(SIZE // 2, -1).sum(1),
    "joined": lambda x: jnp.sin(jnp.concatenate([A @ x, jnp.cos(A @ x)], 1)).sum(1),
    "masked": lambda x: jnp.where(B > 0, jnp.exp(A @ x), 1).sum(1, keepdims=True)[:, 0],
    "batched product": lambda x: jnp.einsum("ik,ijk,ij->i", jnp.sin(A @ x), A, B),
    "custom_vjp": lambda x: cubed(A @ x).sum(1),
    "shared first layer": lambda x: jnp.sin(A @ jnp.tanh(2 * x)).sum(1),
    "own variables": lambda x: jnp.sin(A * x[:, None, None]).sum((1, 2)),
}
MIXED = {
    "network": lambda x: B @ jnp.tanh(A.reshape(-1, SIZE) @ x).reshape(SIZE, -1).sum(0),
    "centred": lambda x: (y := jnp.sin(A @ x).sum(1)) - y.mean(),
    "reversed": lambda x: jnp.sin(A @ x).sum(1)[::-1],
    "rolled": lambda x: jnp.roll(jnp.sin(A @ x), 1, 0).sum(1),
    "shifted": lambda x: jax.lax.pad(jnp.sin(A @ x), 0.0, [(1, -1, 0), (0, 0, 0)]).sum(1),
    "symmetrised": lambda x: jnp.sin((y := A @ x) + y.T).sum(1),
    "regrouped": lambda x: jnp.sin(A @ x).reshape(2, SIZE, -1).sum((0, 2)),
    "interleaved": lambda x: jnp.sin(A.reshape(-1, SIZE) @ x).reshape(-1, 4).mean(0),
    "summed up": lambda x: jnp.cumsum(jnp.sin(A @ x).sum(1)),
    "one row for all": lambda x: jnp.sin(B * (A @ x)[:1]).sum(1),
    "linear": lambda x: B @ x,
}


def rows_of(phi):
    y, pull = jax.vjp(phi, X)
    return separable_jacobian(lambda s: list(pull(s)), jnp.ones_like(y), X.size)


@pytest.mark.parametrize("name", SEPARABLE)
def test_outputs_with_work_of_their_own_give_all_rows(name):
    (rows,) = jax.jit(lambda: rows_of(SEPARABLE[name]))()
    assert_allclose(rows, jax.jit(jax.jacrev(SEPARABLE[name]))(X), atol=1e-12)


@pytest.mark.parametrize("name", MIXED)
def test_outputs_that_share_their_work_give_none(name):
    assert jax.eval_shape(lambda: rows_of(MIXED[name])) is None


def test_large_rows_are_held_only_in_place_of_an_array_of_their_size():
    def rows(phi, x, data):
        y, pull = jax.vjp(lambda x: phi(x, data), x)
        return separable_jacobian(lambda s: list(pull(s)), jnp.ones_like(y), x.size)

    targets = RNG.normal(size=(3, CACHE))
    (held,) = jax.jit(rows, static_argnums=0)(
        lambda x, t: jnp.sin(x - t).sum(1), targets[0], targets
    )
    assert_allclose(held, np.cos(targets[0] - targets), atol=1e-12)
    layer = functools.partial(rows, lambda w, inputs: jnp.tanh(inputs @ w).sum((1, 2)))
    assert jax.eval_shape(layer, np.zeros((64, 64)), np.zeros((3, 64, 64))) is not None
    assert jax.eval_shape(layer, np.zeros((512, 512)), np.zeros((3, 64, 512))) is None


def test_a_leaf_that_is_not_used_has_zero_rows():
    y, pull = jax.vjp(lambda x, _: SEPARABLE["vmap"](x), X, X[:2])
    _, unused = separable_jacobian(lambda s: list(pull(s)), jnp.ones_like(y), X.size + 2)
    assert_array_equal(unused, np.zeros((SIZE, 2)), strict=True)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float64])
def test_the_kernel_agrees_with_an_svd(dtype):
    def losses(x):
        return jnp.sin(A.astype(dtype) @ x).sum(1)

    xs, ties = jnp.asarray(RNG.normal(size=(12, SIZE)), dtype), np.arange(12) % 6 + 1
    offsets = jax.vmap(losses)(xs) + (np.arange(SIZE) >= ties[:, None]).astype(dtype)
    f = vu.compose(vu.Max(), lambda x, offsets: losses(x) - offsets)
    d = vu.batch_decompose(f, xs, offsets, in_axes=(0, 0)).check()
    assert_array_equal(d.dim_v, ties - 1)
    for x, tied, found in zip(np.asarray(xs, float), ties, d.u_grad, strict=True):
        rows = np.einsum("ij,ijk->ik", np.cos(A @ x), A)[:tied]
        u = np.linalg.svd(rows - rows[0])[2][tied - 1 :]
        assert_allclose(found, u.T @ u @ rows[0], atol=100 * np.finfo(dtype).eps)


def test_the_u_gradient_has_its_derivative():
    phi = SEPARABLE["quadratics"]
    offsets = phi(X) + (np.arange(SIZE) >= 3)

    def by_hand(x):
        rows = jax.jacrev(phi)(x)[:3]
        q = jnp.linalg.qr((rows[1:] - rows[0]).T)[0]
        return rows[0] - q @ (rows[0] @ q)

    ours = vu.u_grad(vu.compose(vu.Max(), lambda x: phi(x) - offsets))
    assert_allclose(jax.jacrev(ours)(X), jax.jit(jax.jacfwd(by_hand))(X), atol=1e-10)


@pytest.mark.parametrize(
    "backward",
    [lambda x, s: jax.pure_callback(lambda s: 2 * s, x, s), lambda x, s: jnp.clip(2 * s, -1, 1)],
    ids=["on the host", "clipping"],
)
def test_a_backward_pass_that_may_not_be_linear_is_left_as_it_is(backward):
    @jax.custom_vjp
    def doubled(x):
        return 2 * x

    doubled.defvjp(lambda x: (2 * x, x), lambda x, s: (backward(x, s),))
    phi = SEPARABLE["quadratics"]
    found = vu.u_grad(0.1 * vu.compose(vu.Max(), lambda x: phi(doubled(x))))(X)
    assert_allclose(found, jax.grad(lambda x: 0.1 * phi(doubled(x)).max())(X))
