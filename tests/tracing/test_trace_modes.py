"""Traced functions under JAX's modes, and with its mutable arrays."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import vujax as vu


def loss(x, scale):
    looped = lax.scan(lambda total, a: (total + abs(a - 5), None), 0 * x[0], x)[0]
    return scale * jnp.hypot(x[0], x[1]) + jax.nn.relu(x).sum() - abs(x[0] - 1) + looped


@pytest.mark.parametrize(
    "mode", [jax.disable_jit, lambda: jax.transfer_guard("disallow"), lambda: jax.debug_nans(True)]
)
def test_modes(mode):
    x, scale, shift = jnp.array([3.0, 4.0]), jnp.array(2.0), jnp.zeros(2)
    with mode():
        value = vu.trace(lambda x, scale: loss(x + shift, scale))(x, scale)
    assert value == 10 + 7 - 2 + 3


def test_shard_map():
    f, spec = vu.trace(loss), jax.P("points")
    mesh = jax.sharding.Mesh(jax.devices()[:2], ("points",))

    def run(x):
        return f(x[0], 2.0)[None], (vu.decompose(f, x[0], 2.0).status == vu.Status.INNER_KINK)[None]

    mapped = jax.jit(jax.shard_map(run, mesh=mesh, in_specs=spec, out_specs=spec))
    values, kinks = mapped(np.array([[3.0, 4.0], [1.0, 0.0]]))
    assert (values.tolist(), kinks.tolist()) == ([18, 12], [False, True])


def test_data_is_freed_with_the_function():
    def use():
        data = np.ones((5, 3))
        f = vu.trace(lambda x: jax.nn.relu(data @ x).sum())
        assert f(jnp.ones(3)) == 15 and "Hinge" in str(f)
        return weakref.ref(data)

    data = use()
    gc.collect()
    assert data() is None


def test_products_in_a_rule_run_at_full_precision():
    matrix = np.arange(4.0).reshape(2, 2)
    g = jax.custom_vjp(lambda y: matrix @ y)
    g.defvjp(lambda y: (g(y), None), lambda _, c: (matrix.T @ c,))
    gradient = jax.grad(vu.trace(lambda x: abs(g(x)).sum() + (matrix @ x)[0]))
    lines = jax.jit(gradient).lower(np.ones(2)).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_one_array_in_two_leaves():
    a = jnp.array([0.0, 2.0])
    f = vu.trace(lambda x: abs(x[1]).sum() + 3 * x[0].sum())
    with jax.disable_jit():
        first, second = vu.u_grad(f)((a, a))
    assert (first.tolist(), second.tolist()) == ([3, 3], [0, 1])


def test_references_are_read_or_refused():
    ref, x = jax.new_ref(jnp.ones(3)), jnp.arange(3.0)
    f = vu.trace(lambda x: (ref[...] * x).max())
    assert f(x) == 2
    ref[...] = jnp.full(3, 2.0)
    assert f(x) == 4
    with pytest.raises(vu.UnsupportedKink, match="new_ref"):
        vu.trace(lambda x: jax.new_ref(x)[...].sum())(x)
    with pytest.raises(vu.UnsupportedKink, match="scatter_apply"):
        vu.trace(lambda x: x.at[0].apply(jnp.abs).sum())(x)
