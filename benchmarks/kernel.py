"""The kernel beside the textbook `vmap` version, a loop over SciPy, and one plain gradient."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import vujax as vu
from benchmarks.kernel_workloads import SIZES, TOL, floor, textbook, workload
from benchmarks.timing import compare, race

LOOPED = 256  # the loop runs on this many points, and its time is scaled to the batch


def decomposer(phi, xs, offsets, max_active):
    f = vu.compose(vu.Max(), phi)
    options = {"in_axes": (0, 0), "tol": TOL, "max_active": max_active}
    return functools.partial(vu.batch_decompose, f, xs, offsets, **options)


def _scipy_loop(phi, xs, offsets):
    """`null_space` of the active gradients' differences, with the gradients by hand."""
    origin = jnp.zeros(xs.shape[1])
    a, b = (np.asarray(derivative(phi)(origin, 0.0)) for derivative in (jax.hessian, jax.jacobian))

    def one(x, c):
        ax = a @ x
        y = ax @ x / 2 + b @ x + c
        rows = (ax + b)[y >= y.max() - TOL]
        u = scipy.linalg.null_space(rows - rows[0])
        return u @ (u.T @ rows[0])

    points = list(zip(np.asarray(xs[:LOOPED]), np.asarray(offsets[:LOOPED]), strict=True))
    return lambda: np.array([one(*point) for point in points])


def _batches(name, quick):
    phi, xs, offsets = workload(name)
    if quick:
        xs, offsets = xs[:LOOPED], offsets[:LOOPED]
    capped, free, book, plain, loop = race(
        decomposer(phi, xs, offsets, SIZES[name][2]),
        decomposer(phi, xs, offsets, None),
        functools.partial(textbook(phi), xs, offsets),
        functools.partial(floor(phi), xs, offsets),
        _scipy_loop(phi, xs, offsets),
        rounds=1 if quick else 5,
    )
    loop = loop._replace(warm=loop.warm * len(xs) / LOOPED)
    for ours, word in (capped, "with"), (free, "without"):
        np.testing.assert_allclose(ours.result.u_grad, book.result[0], atol=1e-9)
        np.testing.assert_allclose(ours.result.u_grad[:LOOPED], loop.result, atol=1e-9)
        np.testing.assert_array_equal(ours.result.dim_v, book.result[1])
        case = f"{name}, {word} `max_active`"
        note = f"{1e6 * ours.warm / len(xs):.3g} µs a point"
        yield compare(case, ours, "textbook `vmap`", book, note=note)
        yield compare(case, ours, "SciPy loop", loop)
        yield compare(case, ours, "plain gradient", plain, cost=True)


def _many_weights(size):
    """The worst of 4 tied losses plus L1, at weights of which half are zero."""
    rng = np.random.default_rng(0)
    w, targets = rng.normal(size=size) * (rng.random(size) < 0.5), rng.normal(size=(4, size))

    def losses(w, targets, offsets):
        return jnp.sum(jnp.tanh(w - targets) ** 2, 1) / 2 - offsets

    arguments = jax.device_put((w, targets, losses(w, targets, 0)))
    f = vu.compose(vu.Max(), losses) + 0.1 * vu.L1Norm()
    ours = jax.jit(lambda *a: vu.decompose(f, *a, tol=1e-8))
    plain = jax.jit(jax.value_and_grad(lambda w, *a: losses(w, *a).max() + 0.1 * jnp.abs(w).sum()))
    timings = race(lambda: ours(*arguments), lambda: plain(*arguments))

    free = np.abs(w) > 1e-8
    bent = np.tanh(w - targets)[:, free]
    rows = bent * (1 - bent**2) + 0.1 * np.sign(w[free])
    q = np.linalg.qr((rows[1:] - rows[0]).T)[0]
    np.testing.assert_allclose(
        timings[0].result.u_grad[free], rows[0] - q @ (rows[0] @ q), atol=1e-9
    )
    use = ours.lower(*arguments).compile().memory_analysis()
    total = use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes
    case, note = f"worst of 4 losses plus L1, {size:,} weights", f"{total / 1e6:.0f} MB"
    return compare(case, timings[0], "plain gradient", timings[1], cost=True, note=note)


def _ten_times_the_batch(quick):
    phi, *batch = workload("small")
    batch = [a[:1024] for a in batch] if quick else batch
    tenfold = [jnp.tile(a, (10, 1)) for a in batch]
    large, small = race(decomposer(phi, *tenfold, 4), decomposer(phi, *batch, 4))
    np.testing.assert_array_equal(large.result.dim_v, np.tile(small.result.dim_v, 10))
    run = jax.jit(lambda *batch: decomposer(phi, *batch, 4)())
    uses = (run.lower(*arrays).compile().memory_analysis() for arrays in (tenfold, batch))
    more, less = (use.temp_size_in_bytes + use.output_size_in_bytes for use in uses)
    note = f"{more / less:.1f} times the memory"
    return compare("small, ten times the batch", large, "the batch", small, cost=True, note=note)


def run(quick):
    for name in SIZES:
        yield from _batches(name, quick)
    yield _many_weights(10_000 if quick else 1_000_000)
    yield _ten_times_the_batch(quick)
