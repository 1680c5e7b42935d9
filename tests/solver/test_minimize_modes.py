"""`minimize` under JAX's modes and transformations."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vujax as vu

WORST = vu.compose(vu.Max(), lambda x, ends: (x - ends) ** 2)
ENDS = np.arange(8.0).reshape(4, 2) ** 2


@pytest.mark.parametrize("matrix_free", [False, True])
def test_each_device_of_a_shard_map_solves_and_differentiates_its_own_problem(matrix_free):
    mesh = jax.make_mesh((4,), ("d",), axis_types=(jax.sharding.AxisType.Auto,))
    solve = functools.partial(vu.minimize, WORST, 0.0, matrix_free=matrix_free)
    both = jax.vmap(jax.value_and_grad(lambda ends: solve(ends).x))
    mapped = jax.shard_map(both, mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P("d"))
    middles, slopes = jax.jit(mapped)(ENDS)
    np.testing.assert_allclose(middles, ENDS.mean(1))
    np.testing.assert_allclose(slopes, 0.5)


def test_it_runs_without_jit():
    with jax.disable_jit():
        s = vu.minimize(vu.smooth(lambda x: x @ x) + vu.L1Norm(), jnp.ones(2))
    assert s.status == vu.Status.OK and not s.x.any()


def test_guards_stop_at_the_users_nan_alone():
    x, ends = jnp.zeros(()), jnp.asarray(ENDS[1])
    with jax.debug_nans(True), jax.transfer_guard("disallow"):
        s = vu.minimize(WORST, x, ends, history=True)
    np.testing.assert_allclose(s.x, 6.5)
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="log"):
        vu.minimize(vu.smooth(lambda x: jnp.log(x - 1)), x)
