"""`minimize` on many variables: chains, and dense problems on which it is matrix-free."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
from skglm import Lasso

import vujax as vu
from benchmarks.published_problems import chained_cb3, chained_lq
from benchmarks.timing import Figure, compare, race


def _chain(phi, start, value_a_link, size):
    f, x0 = vu.compose(vu.Max(axis=1), phi), jnp.full(size, start)
    (ours,) = race(lambda: vu.minimize(f, x0), rounds=1)
    error = abs(ours.result.check().value / (value_a_link * (size - 1)) - 1)
    assert error <= 1e-8
    note = f"{ours.result.steps} steps, relative error {error:.0e}"
    return Figure(
        f"`{phi.__name__}`, {size:,} variables", ours.warm, "", None, ours.first, note=note
    )


def _lasso(samples, features):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(samples, features))
    target = matrix[:, :20] @ rng.normal(size=20) + 0.5 * rng.normal(size=samples)
    loss = vu.smooth(lambda w, a, b: jnp.mean((a @ w - b) ** 2) / 2)
    arguments = jnp.zeros(features), jnp.asarray(matrix), jnp.asarray(target)
    by_columns = np.asfortranarray(matrix)
    for share in 0.1, 0.02:
        weight = share * np.abs(target @ matrix).max() / samples
        f, specialist = loss + weight * vu.L1Norm(), Lasso(weight, fit_intercept=False, tol=1e-9)
        ours, peer = race(
            lambda f=f: vu.minimize(f, *arguments),
            lambda specialist=specialist: specialist.fit(by_columns, target).coef_,
            rounds=3,
        )
        np.testing.assert_allclose(ours.result.check().x, peer.result, atol=1e-6)
        case = f"LASSO, {samples} × {features:,}, {np.count_nonzero(ours.result.x)} nonzero"
        yield compare(case, ours, "skglm", peer, cost=True)


def _completion(order, rank):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(order, rank)) @ rng.normal(size=(rank, order))
    seen = (rng.random(truth.shape) < 0.5).astype(float)
    f = vu.smooth(lambda x: jnp.sum((seen * (x - truth)) ** 2) / 2) + vu.NuclearNorm()
    (ours,) = race(lambda: vu.minimize(f, np.zeros_like(truth)), rounds=3)

    x = cp.Variable(truth.shape)
    loss = cp.sum_squares(cp.multiply(seen, x - truth)) / 2
    conic = cp.Problem(cp.Minimize(loss + cp.normNuc(x)))
    conic.solve("SCS", eps=1e-9)
    assert 0 <= f(x.value) - ours.result.check().value + 1e-9 <= 1e-4
    assert np.linalg.matrix_rank(ours.result.x) == rank
    case, seconds = f"completion, {order} × {order}, rank {rank}", conic.solver_stats.solve_time
    return Figure(case, ours.warm, "SCS", seconds, ours.first)


def run(quick):
    size = 1000 if quick else 10_000
    yield _chain(chained_lq, -0.5, -(2**0.5), size)
    yield _chain(chained_cb3, 2.0, 2, size)
    yield from _lasso(size // 20 + 100 * quick, size)
    yield _completion(*((30, 2) if quick else (100, 5)))
