"""The tools under `shard_map`, `disable_jit`, `transfer_guard` and `debug_nans`."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vujax as vu
from vujax._jax import control

MESH = jax.make_mesh((2,), ("d",), axis_types=(jax.sharding.AxisType.Auto,))
X, SHIFTS = np.array([1.0, 1.0, 0.0]), np.array([[0.0, 0.0, 0.0], [0.0, 3.0, 0.0]])
F = vu.compose(vu.Max(), lambda x, shift: (x - shift) ** 2) + 0.5 * vu.L1Norm()
OPTIMISER = vu.optax.adamw(0.1, vu.L2Norm())
TOOLS = {
    "value": F,
    "u_grad": vu.u_grad(F),
    "slope": lambda x, a: vu.directional_derivative(F, x, a, a),
    "prox_grad": lambda x, a: vu.value_and_prox_grad(F, 0.1)(x, a)[1],
    "shortest": lambda x, a: vu.min_norm_subgradient(F, x, a).grad,
    "structure": lambda x, a: vu.structure(F, x, a).matrix(),
    "u_hvp": lambda x, a: vu.u_hvp(F, x, a, a),
    "track": lambda x, a: vu.fast_track(F, x, jnp.zeros_like(x))(a / 100),
    "update": lambda x, a: OPTIMISER.update(a + 1, OPTIMISER.init(x), x)[0],
}


def on_devices(function, out_specs=jax.P("d")):  # noqa: B008
    return jax.jit(jax.shard_map(function, mesh=MESH, in_specs=jax.P("d"), out_specs=out_specs))


@pytest.mark.parametrize("name", TOOLS)
def test_devices_that_share_x_each_solve_their_own_problem(name):
    tool = TOOLS[name]
    found = on_devices(lambda a: tool(jnp.asarray(X), a[0])[None])(SHIFTS)
    np.testing.assert_allclose(found, [tool(X, a) for a in SHIFTS], atol=1e-12)


def test_a_phi_that_averages_over_devices_gives_one_shared_result():
    f = vu.compose(vu.Max(), lambda x, a: jax.lax.pmean((x - a[0]) ** 2, "d"))
    found = on_devices(lambda a: vu.u_grad(f)(jnp.asarray(X), a), jax.P())(SHIFTS)
    np.testing.assert_allclose(found, [0, -1, 0])


def test_loops_and_branches_may_close_over_what_varies():
    def run(a):
        total = control.fori_loop(0, 2, lambda _, s: s + a[0], 0.0)
        total += control.while_loop(lambda s: s < a[0], lambda s: s + 1, 0.0)
        total += control.scan(lambda s, _: (s + a[0], None), 0.0, length=3)[0]
        return (total + control.cond(False, lambda: a[0], lambda: 1.0))[None]

    np.testing.assert_array_equal(on_devices(run)(np.array([1.0, 2.0])), [7, 13])


@pytest.mark.parametrize("name", ["value", "u_grad", "shortest", "structure", "u_hvp"])
def test_nothing_trips_the_transfer_guard(name):
    x, a = jax.device_put((X, SHIFTS[0]))
    with jax.transfer_guard("disallow"):
        found = TOOLS[name](x, a)
    np.testing.assert_array_equal(found, TOOLS[name](x, a))


def test_weights_stay_on_the_device():
    assert isinstance(vu.L1Norm(jnp.ones(3)).weights, jax.Array)


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True)
    def test_u_grad(self):
        np.testing.assert_allclose(self.variant(vu.u_grad(F))(X, SHIFTS[0]), [1.5, 1.5, 0])


def test_one_array_in_two_leaves_is_two_leaves_without_jit():
    optimiser = vu.optax.sgd(1.0, vu.compose(vu.L1Norm(), lambda p: p["a"]))
    params = dict.fromkeys("ab", jnp.ones(2))
    with jax.disable_jit(), jax.debug_nans(True):
        updates, _ = optimiser.update(optax.tree.zeros_like(params), optimiser.init(params), params)
    chex.assert_trees_all_equal(updates, {"a": -np.ones(2), "b": np.zeros(2)})


@pytest.mark.parametrize("disable_jit", [False, True])
def test_debug_nans_stops_at_the_users_nan_only(disable_jit):
    root = vu.compose(vu.Max(), lambda x: jnp.sqrt(x))
    with jax.debug_nans(True), jax.disable_jit(disable_jit):
        assert root(np.ones(2)) == 1
        assert vu.decompose(root, np.ones(2)).dim_v == 1
        assert vu.decompose(root, np.ones(2), max_active=1).status == vu.Status.TOO_MANY_ACTIVE
        for tool in root, vu.u_grad(root):
            with pytest.raises(FloatingPointError, match="sqrt"):
                tool(-np.ones(2))


def test_debug_nans_in_a_batch():
    root, xs = vu.compose(vu.Max(), lambda x: jnp.sqrt(x)), jnp.ones((3, 2))
    with jax.debug_nans(True):
        assert (vu.batch_decompose(root, xs, max_active=1).dim_v == -1).all()
        with pytest.raises(FloatingPointError, match="sqrt"):
            vu.batch_decompose(root, -xs, max_active=1)
