"""The kernel with default options, beside one plain gradient a point."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import vujax as vu
from benchmarks import kernel_families, kernel_workloads
from benchmarks.timing import compare, race

QUICK = 256


def decomposer(phi, xs, offsets):
    f = vu.compose(vu.Max(), phi)
    return functools.partial(vu.batch_decompose, f, xs, offsets, in_axes=(0, 0))


def _quadratics(name, _):
    phi, xs, offsets = kernel_workloads.workload(name)
    dim_v = np.sum(jax.vmap(phi)(xs, offsets) > -0.5, 1) - 1
    return vu.compose(vu.Max(), phi), lambda x, c: phi(x, c).max(), xs, offsets, dim_v


WORKLOADS = kernel_families.FAMILIES | {
    name: functools.partial(_quadratics, name) for name in kernel_workloads.SIZES
}


def _batch(name, precision, quick):
    with jax.enable_x64(precision == "float64"):
        f, plain, *batch, dim_v = WORKLOADS[name](np.random.default_rng(0))
        xs, offsets, dim_v = (a[:QUICK] if quick else a for a in (*batch, dim_v))
        floor, mapped = kernel_families.floor(plain), jax.jit(jax.vmap(vu.u_grad(f)))
        ours, by_vmap, peer = race(
            lambda: vu.batch_decompose(f, xs, offsets, in_axes=(0, 0)),
            lambda: mapped(xs, offsets),
            lambda: floor(xs, offsets),
        )
        d, (values, gradients) = ours.result.check(), peer.result
        # In float32, rounding the offsets moves a few points off their kinks.
        agree = np.asarray(d.dim_v == dim_v)
        assert agree.mean() >= (1 if precision == "float64" else 0.5)
        accuracy = {"atol": 1e-9 if precision == "float64" else 1e-2}
        np.testing.assert_allclose(d.value, values, **accuracy)
        # Any subgradient projects on the U-gradient. That of a norm at zero is NaN.
        projected = np.asarray(d.project_u(gradients))
        usable = agree & np.isfinite(projected).all(1)
        for found in d.u_grad, by_vmap.result:
            errors = np.abs(np.asarray(found) - projected).max(1)[usable]
            assert np.quantile(errors, 1 if precision == "float64" else 0.9) <= accuracy["atol"]
    note = f"`vmap(u_grad)`: {by_vmap.warm / peer.warm:.2g} × the time"
    note += f", first call {by_vmap.first:.1f} s"
    note += f"; {1 - agree.mean():.1%} rounded off a kink" * (not agree.all())
    return compare(f"`{name}`, {precision}", ours, "plain gradient", peer, cost=True, note=note)


def _many_weights(size, tied):
    """The worst of 4 losses. If they tie, plus L1 at weights of which half are zero."""
    rng = np.random.default_rng(0)
    w, targets = rng.normal(size=size) * (rng.random(size) < 0.5), rng.normal(size=(4, size))

    def losses(w, targets, offsets):
        return jnp.sum(jnp.tanh(w - targets) ** 2, 1) / 2 - offsets

    def loss(w, *args):
        return losses(w, *args).max() + (0.1 * jnp.abs(w).sum() if tied else 0)

    arguments = jax.device_put((w, targets, losses(w, targets, 0) + (not tied) * np.arange(4)))
    f = vu.compose(vu.Max(), losses)
    ours = jax.jit(vu.u_grad(f + 0.1 * vu.L1Norm() if tied else f))
    plain = jax.jit(jax.value_and_grad(loss))
    timings = race(lambda: ours(*arguments), lambda: plain(*arguments))

    free = w != 0 if tied else np.ones(size, bool)
    bent = np.tanh(w - targets)[: 4 if tied else 1, free]
    rows = bent * (1 - bent**2) + tied * 0.1 * np.sign(w[free])
    q = np.linalg.qr((rows[1:] - rows[0]).T)[0]
    np.testing.assert_allclose(timings[0].result[free], rows[0] - q @ (rows[0] @ q), atol=1e-9)
    use = ours.lower(*arguments).compile().memory_analysis()
    total = use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes
    case = f"`u_grad` of the worst of 4 losses, {size:,} weights, "
    case += "all tied, plus L1" if tied else "no tie"
    note = f"{total / 1e6:.0f} MB"
    return compare(case, timings[0], "plain gradient", timings[1], cost=True, note=note)


def _ten_times_the_batch(quick):
    phi, *batch = kernel_workloads.workload("small")
    batch = [a[:1024] for a in batch] if quick else batch
    tenfold = [jnp.tile(a, (10, 1)) for a in batch]
    large, small = race(decomposer(phi, *tenfold), decomposer(phi, *batch))
    np.testing.assert_array_equal(large.result.dim_v, np.tile(small.result.dim_v, 10))
    run = jax.jit(lambda *batch: decomposer(phi, *batch)())
    more, less = (
        run.lower(*arrays).compile().memory_analysis().temp_size_in_bytes / 1e6
        for arrays in (tenfold, batch)
    )
    note = f"{more:.2g} MB beside {less:.2g} MB, beyond inputs and results"
    return compare("`small`, ten times the batch", large, "the batch", small, cost=True, note=note)


def run(quick):
    for precision in "float64", "float32":
        yield from (_batch(name, precision, quick) for name in WORKLOADS)
    for tied in False, True:
        yield _many_weights(10_000 if quick else 1_000_000, tied)
    yield _ten_times_the_batch(quick)
