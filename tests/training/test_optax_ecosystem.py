"""The proximal optimisers inside optax's wrappers, model libraries, checkpoints and meshes."""

import functools
from pathlib import Path

import chex
import equinox as eqx
import flax.linen
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from flax.training.train_state import TrainState
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import vujax as vu
from vujax.optax import adam, adamw, proximal, sgd

TARGET = {"b": np.float32([0.3, -2.0]), "w": np.float32([2.0, 0.3, -0.5])}
SOLUTION = {"b": TARGET["b"], "w": np.float32([1.0, 0.0, 0.0])}
START = jax.tree.map(np.ones_like, TARGET)
L1 = vu.compose(vu.L1Norm(), lambda p: p["w"])


def run(optimiser, params, state, steps):
    def step(carry, _):
        params, state = carry
        updates, state = optimiser.update(optax.tree.sub(params, TARGET), state, params, loss=0.0)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, state), length=steps)[0]


DECAY = optax.cosine_decay_schedule(0.1, 600, 0.01)
LABELS = {"w": "sparse", "b": "dense"}
WRAPPED = {
    "chain": lambda: optax.chain(optax.clip_by_global_norm(2.0), adam(DECAY, L1)),
    "MultiSteps": lambda: optax.MultiSteps(adam(0.1, L1), 2),
    "apply_if_finite": lambda: optax.apply_if_finite(sgd(0.1, L1, 0.5), 3),
    "inject": lambda: optax.inject_hyperparams(adam)(learning_rate=DECAY, penalty=L1),
    "inject static": lambda: optax.inject_hyperparams(sgd, "penalty")(0.1, L1, momentum=0.5),
    "inject partial": lambda: optax.inject_hyperparams(functools.partial(sgd, penalty=L1))(0.1),
    "inject proximal": lambda: optax.inject_hyperparams(proximal)(
        0.1, L1, optax.scale(0.5), lambda _: 2.0, strength=optax.linear_schedule(0, 1, 10)
    ),
    "partition": lambda: optax.partition(
        {"sparse": adam(DECAY, vu.L1Norm()), "dense": optax.sgd(0.1), "unused": sgd(0.1, L1)},
        LABELS,
    ),
    "partition with a hidden term": lambda: optax.partition(
        {
            "sparse": sgd(0.1, vu.separable({"w": vu.L1Norm(), "b": vu.L2Norm()})),
            "dense": optax.sgd(0.1),
        },
        LABELS,
    ),
}


@pytest.mark.parametrize("name", WRAPPED)
def test_inside_wrappers(name):
    optimiser = WRAPPED[name]()
    params, _ = run(optimiser, START, optimiser.init(START), 600)
    chex.assert_trees_all_close(params, SOLUTION, atol=1e-4)
    assert not params["w"][1:].any()


def test_a_penalty_on_hidden_leaves_alone_is_refused():
    with pytest.raises(ValueError, match="picks none of this optimiser's parameters"):
        optax.masked(adam(0.1, L1), {"w": False, "b": True}).init(START)


def test_a_skipped_step_moves_nothing():
    optimiser = optax.apply_if_finite(adam(0.1, L1), 3)
    params = optax.tree.cast(START, "bfloat16")
    before = optimiser.init(params)
    updates, after = optimiser.update(optax.tree.full_like(params, np.nan), before, params)
    chex.assert_trees_all_equal(updates, optax.tree.zeros_like(params))
    chex.assert_trees_all_equal(after.inner_state, before.inner_state)


@pytest.mark.parametrize("optimiser", [adam(0.1, L1), sgd(0.1, L1, 0.9)])
def test_optax_finds_the_parameter_shaped_state(optimiser):
    marked = optax.tree.map_params(optimiser, lambda _: "mark", optimiser.init(START))
    assert [leaf.ndim for leaf in jax.tree.leaves(marked) if not isinstance(leaf, str)] == [0] * 3


# Orthogonal inputs, so that the L1 solution is a soft threshold of the true weights.
INPUTS = np.float32([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
OUTPUTS = INPUTS @ TARGET["w"] + 0.3


def squared_error(predictions):
    return jnp.mean((predictions[:, 0] - OUTPUTS) ** 2) / 2


def assert_solved(kernel, bias):
    np.testing.assert_allclose(np.ravel(kernel), SOLUTION["w"], rtol=1e-4)
    np.testing.assert_allclose(bias, 0.3, rtol=1e-3)


def test_flax_train_state():
    model = flax.linen.Dense(1)
    penalty = vu.compose(vu.L1Norm(), lambda p: p["params"]["kernel"])
    params = model.init(jax.random.key(0), INPUTS)
    state = TrainState.create(apply_fn=model.apply, params=params, tx=adam(DECAY, penalty))
    gradient = jax.grad(lambda p: squared_error(model.apply(p, INPUTS)))
    step = jax.jit(lambda state: state.apply_gradients(grads=gradient(state.params)))
    for _ in range(300):
        state = step(state)
    assert_solved(**state.params["params"])


@pytest.mark.parametrize("make", [adam, functools.partial(sgd, momentum=0.5)])
def test_flax_nnx(make):
    model = nnx.Linear(3, 1, rngs=nnx.Rngs(0))
    penalty = vu.compose(vu.L1Norm(), lambda p: p["kernel"])
    optimiser = nnx.Optimizer(model, make(DECAY, penalty), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimiser):
        optimiser.update(model, nnx.grad(lambda m: squared_error(m(INPUTS)))(model))

    for _ in range(300):
        step(model, optimiser)
    assert_solved(model.kernel[...], model.bias[...])


class Model(eqx.Module):
    mlp: eqx.nn.MLP  # holds functions as leaves
    calls: jax.Array


@pytest.mark.parametrize("kept", [eqx.is_array, lambda _: True])
def test_equinox(kept):
    model = Model(eqx.nn.MLP(3, 1, 1, 0, key=jax.random.key(0)), jnp.int32(7))
    optimiser = adam(DECAY, vu.compose(vu.L1Norm(), lambda m: m.mlp.layers[0].weight))
    state = optimiser.init(eqx.filter(model, kept))

    @eqx.filter_jit
    def step(model, state):
        grads = eqx.filter_grad(lambda m: squared_error(jax.vmap(m.mlp)(INPUTS)))(model)
        updates, state = optimiser.update(grads, state, eqx.filter(model, kept))
        return eqx.apply_updates(model, updates), state

    for _ in range(300):
        model, state = step(model, state)
    assert_solved(model.mlp.layers[0].weight, model.mlp.layers[0].bias)
    assert model.calls == 7


STORED = {
    "adam": adam(DECAY, L1, strength=optax.linear_schedule(0, 1, 30)),
    "adamw": adamw(DECAY, L1, 0.1, strength=optax.linear_schedule(0, 1, 30)),
    "sgd": sgd(DECAY, L1, strength=optax.linear_schedule(0, 1, 30)),
    "momentum": sgd(DECAY, L1, 0.9, strength=optax.linear_schedule(0, 1, 30)),
}


def by_path(tree):
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


@pytest.mark.parametrize("name", STORED)
def test_checkpoints(name):
    """The file holds (params, state) after 5 steps in format 1. It must never be rewritten."""
    optimiser = STORED[name]
    advance = jax.jit(lambda both: run(optimiser, *both, 5))
    fresh = START, optimiser.init(START)
    halfway = advance(fresh)
    restored = flax.serialization.from_bytes(fresh, flax.serialization.to_bytes(halfway))
    chex.assert_trees_all_equal(advance(restored), advance(halfway), strict=True)

    with np.load(Path(__file__).parents[1] / "data" / f"{name}_state_v1.npz") as file:
        assert sorted(file) == sorted(by_path(fresh))
        old = jax.tree.structure(fresh).unflatten(file[path] for path in by_path(fresh))
    chex.assert_trees_all_equal_dtypes(old, halfway)
    chex.assert_trees_all_close(advance(old), advance(halfway), rtol=1e-4)

    from_a_later_release = old[0], old[1]._replace(version=np.int32(2))
    assert np.isnan(advance(from_a_later_release)[0]["w"]).all()


EVERY_KIND = vu.separable(
    {
        "entries": 0.5 * vu.L1Norm() + vu.InBox(-1, 1) + vu.smooth(lambda w: jnp.sum(w**2)),
        "joined": vu.GroupNorm(np.arange(64) % 5) + 0.1 * vu.L1Norm() + vu.InBox(-1, 1),
        "low rank": vu.NuclearNorm(),
        "free": None,
    }
)


def every_kind():
    rng = np.random.default_rng(0)
    shaped = dict.fromkeys(EVERY_KIND.functions, 0) | {"joined": [0, 0]}
    return jax.tree.map(lambda _: rng.normal(size=(8, 4)).astype("float32"), shaped)


@pytest.fixture(scope="module")
def on_one_device():
    optimiser, params = adam(0.3, EVERY_KIND), every_kind()
    return jax.jit(optimiser.update)(params, optimiser.init(params), params)


@pytest.mark.parametrize("axes", [AxisType.Auto, AxisType.Explicit])
def test_sharding_is_kept(axes, on_one_device):
    mesh = jax.make_mesh((2, 2), ("a", "b"), (axes, axes))
    sharding = NamedSharding(mesh, PartitionSpec("a", "b"))
    optimiser, params = adam(0.3, EVERY_KIND), jax.device_put(every_kind(), sharding)
    result = jax.jit(optimiser.update)(params, optimiser.init(params), params)
    chex.assert_trees_all_close(result, on_one_device, atol=1e-5)
    optimiser, w = sgd(0.1, vu.L1Norm(), 0.9), params["entries"]
    outside_jit = optimiser.update(w, optimiser.init(w), w)
    for path, leaf in by_path((result, outside_jit)).items():
        assert leaf.ndim == 0 or leaf.sharding.is_equivalent_to(sharding, 2), path


def test_sharded_entries_and_groups_are_never_gathered():
    mesh = jax.make_mesh((4,), ("a",))
    w = jax.device_put(jnp.ones((8, 4)), NamedSharding(mesh, PartitionSpec("a")))
    optimiser = adam(0.1, vu.L1Norm() + vu.L2Norm(axis=0))
    with jax.set_mesh(mesh):
        step = jax.jit(optimiser.update).lower(w, optimiser.init(w), w).compile()
    assert "all-reduce" in step.as_text() and "all-gather" not in step.as_text()
    assert step.output_shardings[0].is_equivalent_to(w.sharding, 2)


@pytest.mark.parametrize("optimiser", [adam(DECAY, EVERY_KIND), sgd(0.1, EVERY_KIND, 0.9)])
def test_lowers_for_accelerators(optimiser):
    with jax.enable_x64(False):
        params = every_kind()
        exported = jax.export.export(jax.jit(optimiser.update), platforms=["cuda", "tpu"])(
            params, optimiser.init(params), params
        )
    assert exported.platforms == ("cuda", "tpu")
    assert "callback" not in exported.mlir_module()


def test_an_l1_update_makes_no_more_passes_than_adam():
    w = jnp.ones(1000, "float32")

    def passes(optimiser):
        code = jax.jit(optimiser.update).lower(w, optimiser.init(w), w).compile().as_text()
        lines = code[code.index("ENTRY") :].splitlines()
        return sum("= f32[1000]" in line and "parameter(" not in line for line in lines)

    assert 0 < passes(adam(DECAY, 0.1 * vu.L1Norm())) <= passes(optax.adam(DECAY))
