"""Nested kinks, beside flat ones with the same Φ and beside a plain gradient."""

import jax
import jax.numpy as jnp
import numpy as np

import vujax as vu
from benchmarks import kernel_families
from benchmarks.timing import compare, race


def _beside_flat(case, family, outer, count):
    """`outer` increases with each kink of the flat function, so both have the same V."""
    flat, _, xs, offsets, dim_v = family(np.random.default_rng(0), count)
    nested = vu.trace(lambda x, c: outer(flat.inner(x, c)))
    ours, peer = race(
        lambda: vu.batch_decompose(nested, xs, offsets, in_axes=(0, 0)),
        lambda: vu.batch_decompose(flat, xs, offsets, in_axes=(0, 0)),
    )
    np.testing.assert_array_equal(ours.result.check().dim_v, dim_v)
    np.testing.assert_allclose(ours.result.project_v(xs), peer.result.project_v(xs), atol=1e-8)
    note = f"its first call: {peer.first:.1f} s"
    return compare(case, ours, "the flat function", peer, cost=True, note=note)


def _worst_group(count):
    """Two of four groups tie, each with up to five residuals at zero, beside an L1 norm."""
    rng = np.random.default_rng(0)
    flat, _, xs, offsets, _ = kernel_families.residuals(rng, count)
    outputs = rng.normal(size=(count, 4, 50))
    zeros = np.arange(50) < rng.integers(0, 6, (count, 2, 1))
    outputs[:, :2] *= ~zeros
    outputs *= np.array([2, 2, 1, 1])[:, None] / np.abs(outputs).sum(2, keepdims=True)
    offsets = outputs.reshape(count, -1) - jax.vmap(flat.inner)(xs, 0 * offsets)
    nested = vu.trace(lambda x, c: jnp.abs(flat.inner(x, c)).reshape(4, -1).sum(1).max())
    ours, peer = race(
        lambda: vu.batch_decompose(nested, xs, offsets, in_axes=(0, 0)),
        lambda: vu.batch_decompose(flat, xs, offsets, in_axes=(0, 0)),
    )
    np.testing.assert_array_equal(ours.result.check().dim_v, peer.result.dim_v + 1)
    note = f"its first call: {peer.first:.1f} s"
    case = "the worst of 4 groups' absolute errors, two tied"
    return compare(case, ours, "the flat function", peer, cost=True, note=note)


def _network(samples, width):
    rng = np.random.default_rng(0)
    weights = [jnp.asarray(rng.normal(size=(width, width)) / width**0.5) for _ in range(3)]
    inputs = jnp.asarray(rng.normal(size=(samples, width)))

    def loss(weights, inputs):
        hidden = jax.nn.relu(jax.nn.relu(inputs @ weights[0]) @ weights[1])
        return jnp.mean((hidden @ weights[2] - inputs) ** 2)

    ours, plain = jax.jit(vu.u_grad(vu.trace(loss))), jax.jit(jax.grad(loss))
    timings = race(lambda: ours(weights, inputs), lambda: plain(weights, inputs))
    np.testing.assert_allclose(timings[0].result, timings[1].result, atol=1e-12)
    case = f"`u_grad` of a ReLU network, {2 * samples * width:,} activations, none on its kink"
    return compare(case, timings[0], "plain gradient", timings[1], cost=True)


def run(quick):
    count = 128 if quick else 4096
    yield _beside_flat(
        "`log1p(abs(y))` summed, on `residuals`",
        kernel_families.residuals,
        lambda y: jnp.log1p(jnp.abs(y)).sum(),
        count,
    )
    yield _beside_flat(
        "`log1p(norm(y))` summed, on `groups`",
        kernel_families.groups,
        lambda y: jnp.log1p(jnp.linalg.norm(y, axis=1)).sum(),
        count,
    )
    yield _worst_group(count)
    yield _network(*((100, 50) if quick else (2000, 250)))
