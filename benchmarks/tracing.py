"""`decompose` on a traced function beside the same function declared by hand."""

import jax
import jax.numpy as jnp
import numpy as np

import vujax as vu
from benchmarks.published_problems import maxquad
from benchmarks.timing import compare, race

GROUPS = 4
STRENGTH = 1e-4


def l1(params):
    return sum(jnp.abs(leaf).sum() for leaf in jax.tree.leaves(params))


def losses(params, data, offsets):
    """The loss of a ReLU network on each group of samples."""
    hidden = jax.nn.relu(data @ params["first"])
    return jnp.mean((hidden @ params["second"] - 1) ** 2, (1, 2)) - offsets


def squared_error(w, target):
    return jnp.sum((w - target) ** 2)


def sparse(rng, *shape):
    return jnp.asarray(rng.normal(size=shape) * (rng.random(shape) < 0.5) / shape[0] ** 0.5)


def measure(case, plain, declared, x, *args, call=vu.decompose, **options):
    def timed(f):
        @jax.jit
        def run(x, *args):
            d = call(f, x, *args, **options)
            return d.value, d.u_grad, d.dim_v, d.status

        return lambda: run(x, *args)

    ours, peer = race(timed(vu.trace(plain)), timed(declared), rounds=15)
    assert np.all(ours.result[-1] == vu.Status.OK)
    for a, b in zip(jax.tree.leaves(ours.result), jax.tree.leaves(peer.result), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-9 * np.abs(b).max())
    return compare(f"traced {case}", ours, "the declared function", peer, cost=True)


def run(quick):
    rng = np.random.default_rng(0)
    points, width = (1_000, 100) if quick else (100_000, 1_000)

    yield measure(
        f"MAXQUAD at {points:,} points",
        lambda x: maxquad(x).max(),
        vu.compose(vu.Max(), maxquad),
        jnp.asarray(rng.normal(size=(points, 10))),
        call=vu.batch_decompose,
    )

    w, target = sparse(rng, width**2), sparse(rng, width**2)
    yield measure(
        f"L1 on {w.size:,} parameters",
        lambda w, target: squared_error(w, target) + STRENGTH * l1(w),
        vu.smooth(squared_error) + STRENGTH * vu.L1Norm(),
        w,
        target,
    )

    params = {"first": sparse(rng, width, width), "second": sparse(rng, width, 10)}
    data = jnp.asarray(rng.normal(size=(GROUPS, 32, width)))
    yield measure(
        f"worst of {GROUPS} tied losses of a ReLU network plus L1, {width} × {width} weights",
        lambda params, *args: losses(params, *args).max() + STRENGTH * l1(params),
        vu.compose(vu.Max(), losses) + STRENGTH * vu.L1Norm(),
        params,
        data,
        losses(params, data, 0),
        tol=1e-12,
    )
