"""Batches: chunks, streaming, devices and hosts."""

import contextlib
import os
import socket
import subprocess
import sys
import tracemalloc
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import io_callback
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import vujax as vu

F = vu.compose(vu.Max(), jnp.square)
POINTS = np.random.default_rng(0).integers(1, 3, (24, 3)).astype(float)
TOP = POINTS.max(1, keepdims=True) == POINTS
DIM_V, U_GRAD = TOP.sum(1) - 1, 2 * POINTS * TOP / TOP.sum(1, keepdims=True)
COLLECTIVES = "all-reduce", "all-gather", "all-to-all", "collective-permute", "reduce-scatter"
kinds = pytest.mark.parametrize("kind", [np.asarray, jnp.asarray], ids=["numpy", "jax"])
axis_types = pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])


def summary(x):
    return {"sum": x.sum(), "positive": x > 1}


@contextlib.contextmanager
def compilations():
    found = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            found.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@kinds
@pytest.mark.parametrize("count", [0, 1, 4, 8, 11])
def test_any_number_of_points(kind, count, strict):
    xs = kind(POINTS[:count])
    found = vu.batch_map(summary, xs, chunk_size=4)
    assert isinstance(found["sum"], type(xs))
    assert_array_equal(found["sum"], POINTS[:count].sum(1), strict=True)
    assert_array_equal(found["positive"], POINTS[:count] > 1, strict=True)


@kinds
def test_in_axes_as_in_vmap(kind):
    def fn(x, scales, power):
        return (x["a"] * scales[0] + x["b"] * scales[1]) ** power

    xs, scales = {"a": kind(POINTS.T), "b": POINTS[0]}, (kind(POINTS[:, 0]), 2.0)
    found = vu.batch_map(
        fn, xs, scales, 2, in_axes=[{"a": -1, "b": None}, (0, None), None], chunk_size=5
    )
    assert_array_equal(found, (POINTS * POINTS[:, :1] + 2 * POINTS[0]) ** 2)


def test_random_keys_can_be_batched():
    keys = jax.random.split(jax.random.key(0), 5)
    found = vu.batch_map(jax.random.bits, keys, chunk_size=2)
    assert_array_equal(found, jax.vmap(jax.random.bits)(keys))


@kinds
def test_one_compilation_serves_the_remainder_and_new_weights(kind):
    chex.clear_trace_counter()

    @chex.assert_max_traces(1)
    def phi(x):
        return x**2

    xs = kind(POINTS)
    with compilations() as found:
        for weight in 1.0, 3.0:
            d = vu.batch_decompose(weight * vu.compose(vu.Max(), phi), xs, chunk_size=5)
    assert len(found) == 1
    assert_array_equal(d.check().dim_v, DIM_V)
    assert_allclose(d.u_grad, 3 * U_GRAD, atol=1e-14)


def test_the_default_chunk_shrinks_as_points_grow():
    def turns(length):
        xs = jax.ShapeDtypeStruct((1024, length), np.float32)
        text = str(jax.make_jaxpr(lambda xs: vu.batch_map(jnp.sum, xs))(xs))
        return int(text.split("length=")[1].split()[0])

    assert 1 < turns(2) < turns(2000) < turns(10**6) == 1024


def test_the_default_chunk_shrinks_as_intermediate_results_grow():
    def spare_memory(fn, count):
        xs = jax.ShapeDtypeStruct((count, 64), np.float32)
        run = jax.jit(lambda xs: vu.batch_map(fn, xs)).lower(xs).compile()
        return run.memory_analysis().temp_size_in_bytes

    def pairwise(x):
        return jnp.sort(jnp.outer(x, x)).sum(0)

    # Neither the points nor their results are copied, whatever their number.
    assert spare_memory(pairwise, 100_003) < 100_003 * 64 * 4 / 10


def test_results_and_effects_of_any_kind():
    keys, seen = jax.random.split(jax.random.key(0), 11), []

    def draw(key, x):
        return jax.random.fold_in(key, 1), x.sum()

    def noted(x):
        return io_callback(lambda x: seen.append(int(x)) or x, x, x)

    new, sums = vu.batch_map(draw, keys, jnp.asarray(POINTS[:11]), in_axes=(0, 0), chunk_size=4)
    assert jnp.all(new == jax.vmap(draw)(keys, POINTS[:11])[0])
    assert_array_equal(sums, POINTS[:11].sum(1))
    assert_array_equal(vu.batch_map(noted, jnp.arange(11), chunk_size=4), np.arange(11))
    assert set(seen) == set(range(11))


@pytest.fixture
def one_device(monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda: 1)


def test_vmap_of_u_grad_works_in_chunks(one_device):
    xs, weights = jnp.tile(POINTS, (50, 1))[:-1], jnp.ones(3)
    f = vu.compose(vu.Max(), lambda x, weights, root: (weights * x) ** 2 + jnp.sqrt(root))
    mapped = jax.vmap(vu.u_grad(f), (0, None, None))
    assert_allclose(mapped(xs, weights, 0.0), np.tile(U_GRAD, (50, 1))[:-1])
    # The slope in `root` is infinite, and must not be asked for.
    slope = jax.grad(lambda c: mapped(xs, c * weights, 0.0).sum())(1.0)
    assert_allclose(slope, 2 * np.tile(U_GRAD, (50, 1))[:-1].sum())
    many = jax.ShapeDtypeStruct((100_003, 3), float)
    run = jax.jit(mapped).lower(many, weights, 0.0).compile()
    assert run.memory_analysis().temp_size_in_bytes < 100_003 * 3 * 8 / 2


@pytest.mark.parametrize("count", [0, 5, 700])
def test_what_the_points_share_stays_shared_under_vmap(one_device, count):
    f, xs = vu.compose(vu.Max(), lambda x, s: (x * s, 2 * s)), jnp.ones((count, 3))
    one = vu.u_grad(f, has_aux=True)
    _, aux = jax.vmap(one, (0, None), (0, None))(xs, jnp.ones(3))
    assert_array_equal(aux, [2, 2, 2])
    slope = jax.grad(lambda s: jax.vmap(one, (0, None))(xs, s)[1].sum())(jnp.ones(3))
    assert_array_equal(slope, [2 * count] * 3)


def test_lengths_may_be_symbolic(one_device):
    (length,) = jax.export.symbolic_shape("length")
    mapped = jax.jit(jax.vmap(vu.u_grad(vu.L1Norm())))
    exported = jax.export.export(mapped)(jax.ShapeDtypeStruct((length, 3), float))
    assert_array_equal(exported.call(POINTS - 1), np.sign(POINTS - 1))
    scored = jax.jit(lambda xs, data: vu.batch_map(lambda x, a: jnp.sum(a @ x), xs, data))
    exported = jax.export.export(scored)(POINTS, jax.ShapeDtypeStruct((length, 3), float))
    assert_allclose(exported.call(POINTS, np.ones((7, 3))), 7 * POINTS.sum(1))


def test_results_keep_their_weak_type_and_their_sharding():
    signs = vu.batch_map(lambda x: jnp.where(x[0] > 1, 1.0, 0.0), jnp.asarray(POINTS), chunk_size=5)
    assert signs.weak_type
    mesh = jax.make_mesh((4,), ("entries",), (AxisType.Explicit,))
    w = jax.device_put(jnp.arange(4.0), NamedSharding(mesh, PartitionSpec("entries")))
    found = vu.batch_map(lambda x, w: x[0] * w, jnp.asarray(POINTS), w, chunk_size=5)
    assert_array_equal(found, POINTS[:, :1] * np.arange(4))


def test_phi_may_average_over_the_axis_of_vmap(one_device):
    xs = jnp.tile(POINTS, (50, 1)).at[0].set(1000.0)
    f = vu.compose(vu.Max(), lambda x, c: x**2 * jax.lax.pmean(c, "points"))
    found = jax.vmap(vu.u_grad(f), axis_name="points")(xs, xs[:, 0])
    assert_allclose(found[1:24], xs[:, 0].mean() * U_GRAD[1:])


@kinds
def test_reverse_derivatives_pass_through(kind):
    def total(weight):
        return vu.batch_map(lambda x: jnp.sum(weight * x) ** 2, kind(POINTS), chunk_size=5).sum()

    for slope in jax.grad(total), jax.jit(jax.grad(total)):
        assert_allclose(slope(3.0), 6 * np.sum(POINTS.sum(1) ** 2))


def test_a_memory_map_is_never_loaded_whole(tmp_path):
    xs = np.lib.format.open_memmap(tmp_path / "points.npy", "w+", float, (20_001, 200))
    xs[:, 0] = np.arange(len(xs))
    vu.batch_map(jnp.sum, xs[:1000])
    tracemalloc.start()
    found = vu.batch_map(jnp.sum, xs)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(found, np.arange(len(xs)))
    assert peak < xs.nbytes / 10


@kinds
def test_progress(kind, capsys):
    xs = kind(POINTS[:11])
    found = vu.batch_map(summary, xs, chunk_size=4, progress=True)
    assert isinstance(found["sum"], type(xs))
    assert_array_equal(found["sum"], POINTS[:11].sum(1))
    assert "11/11" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: vu.batch_map(jnp.add, POINTS, POINTS[:2], in_axes=0), r"one length.*\[2, 24\]"),
        (lambda: vu.batch_map(jnp.add, POINTS, 1.0, in_axes=(0,)), "one entry for each"),
        (lambda: vu.batch_map(jnp.add, POINTS, 1.0, in_axes=0), "no axis 0"),
        (lambda: vu.batch_map(jnp.sum, POINTS, in_axes=(None,)), "one length"),
        (lambda: vu.batch_map(jnp.sum, POINTS, chunk_size=0), "chunk_size"),
        (lambda: vu.batch_map(jnp.sum, POINTS, mesh=jax.devices()), "jax.make_mesh"),
        (lambda: jax.jit(lambda x: vu.batch_map(jnp.sum, x, progress=True))(POINTS), "outside jit"),
    ],
)
def test_misuse_names_its_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@axis_types
def test_devices_share_a_batch_without_communication(axis_type):
    mesh = jax.make_mesh((2, 2), ("a", "b"), (axis_type, axis_type))
    split = NamedSharding(mesh, PartitionSpec(("a", "b")))
    xs = jax.device_put(POINTS, split)
    run = jax.jit(lambda xs: vu.batch_decompose(F, xs, chunk_size=4, mesh=mesh)).lower(xs).compile()
    assert not [word for word in COLLECTIVES if word in run.as_text()]
    d = run(xs)
    assert d.u_grad.sharding.is_equivalent_to(split, 2)
    assert_array_equal(d.dim_v, DIM_V)
    assert_allclose(d.u_grad, U_GRAD, atol=1e-14)


@axis_types
@kinds
@pytest.mark.parametrize("count", [0, 3, 23])
def test_devices_share_an_uneven_batch(axis_type, kind, count):
    mesh = jax.make_mesh((4,), ("points",), (axis_type,))
    found = vu.batch_map(jnp.dot, kind(POINTS[:count]), POINTS[0], chunk_size=2, mesh=mesh)
    assert_array_equal(found, POINTS[:count] @ POINTS[0])


@axis_types
def test_sharded_parameters_stay_sharded(axis_type):
    mesh = jax.make_mesh((4,), ("model",), (axis_type,))
    specs = {"v": PartitionSpec(None, "model"), "w": PartitionSpec("model")}
    shardings = {name: NamedSharding(mesh, spec) for name, spec in specs.items()}
    w = np.arange(16.0).reshape(4, 4) % 2
    slopes = np.maximum(np.arange(20), 1.0)[::-1]

    def losses(p):
        return jnp.sum(p["w"] ** 2) * slopes - 8 * slopes - (slopes > 2)

    f = vu.L1Norm() + vu.compose(vu.Max(), losses)
    d = vu.decompose(f, jax.device_put({"v": -w, "w": w}, shardings)).check()
    assert d.dim_v == 17
    assert_allclose([d.u_grad["v"], d.u_grad["w"]], [-w, 0 * w], atol=1e-14)
    with jax.set_mesh(mesh):
        projected = d.project_u(d.subgradient)
    for result in d.u_grad, d.subgradient, projected:
        assert all(result[name].sharding.is_equivalent_to(shardings[name], 2) for name in specs)


@pytest.mark.parametrize("how", ["closes over them", "names them"])
def test_phi_may_insist_on_explicit_axes(how):
    mesh = jax.make_mesh((4,), ("model",), (AxisType.Explicit,))
    with jax.set_mesh(mesh):
        w, data = jax.device_put((np.arange(4.0) % 2, np.eye(4)), PartitionSpec("model"))
        phi = {
            "closes over them": lambda w: data @ w,
            "names them": lambda w: jnp.dot(np.eye(4), w, out_sharding=PartitionSpec("model")),
        }[how]
        f = vu.compose(vu.SumLargest(1), phi)
        assert f(w) == 1
        gradient = vu.u_grad(f)(w)
    assert_allclose(gradient, [0, 0.5, 0, 0.5], atol=1e-15)
    assert gradient.sharding.is_equivalent_to(w.sharding, 1)


@pytest.mark.parametrize("wrap", [jax.jit, lambda fn: fn])
def test_a_batch_on_explicit_axes_brings_its_mesh(wrap):
    split = NamedSharding(jax.make_mesh((4,), ("a",), (AxisType.Explicit,)), PartitionSpec("a"))
    found = wrap(lambda xs: vu.batch_map(jnp.sum, xs, chunk_size=4))(jax.device_put(POINTS, split))
    assert_array_equal(found, POINTS.sum(1))
    assert found.sharding.is_equivalent_to(split, 1)


HOST = """
import sys
import jax, numpy as np, vujax as vu

address, rank = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(
    address, 2, rank, cluster_detection_method="deactivate", coordinator_bind_address=address
)
mesh = jax.make_mesh((2,), ("points",))
points = np.random.default_rng(0).integers(0, 2, (12, 3)).astype("f")
dims = (points == points.max(1, keepdims=True)).sum(1) - 1

split = jax.NamedSharding(mesh, jax.P("points"))
xs = jax.make_array_from_process_local_data(split, points[6 * rank : 6 * rank + 6])
(shard,) = vu.batch_decompose(vu.Max(), xs, mesh=mesh, chunk_size=4).dim_v.addressable_shards
np.testing.assert_array_equal(shard.data, dims[6 * rank : 6 * rank + 6])

streamed = vu.batch_map(jax.numpy.dot, points[:11], points[0], mesh=mesh, chunk_size=2)
np.testing.assert_array_equal(streamed, points[:11] @ points[0])
"""


def test_two_processes_share_a_batch():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    env = {k: v for k, v in os.environ.items() if k != "XLA_FLAGS"}
    env.update(JAX_PLATFORMS="cpu", PYTHONPATH=str(Path(vu.__file__).parents[1]))
    env.update(JAX_DISABLE_MOST_OPTIMIZATIONS="1")
    hosts = [
        subprocess.Popen([sys.executable, "-c", HOST, address, rank], env=env) for rank in "01"
    ]
    try:
        assert [host.wait(timeout=240) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
            host.wait()
