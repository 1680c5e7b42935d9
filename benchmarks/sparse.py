"""`minimize` on signals, images and trajectories, beside Clarabel by its own solve time."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import vujax as vu
from benchmarks.timing import Figure, race


def _trend(size, rng):
    y = 7 + np.cumsum(0.01 * rng.normal(size=size))
    f = vu.trace(lambda x, y: jnp.sum((x - y) ** 2) / 2 + 50 * jnp.abs(jnp.diff(x, 2)).sum())
    x = cp.Variable(size)
    return f, y, y, cp.sum_squares(x - y) / 2 + 50 * cp.norm1(cp.diff(x, 2)), []


def _plateaus(size, rng):
    levels = rng.normal(size=size // 50) * (rng.random(size // 50) < 0.5)
    return np.repeat(levels, 50) + 0.3 * rng.normal(size=size)


def _fused_loss(x, y):
    return jnp.sum((x - y) ** 2) / 2 + 2 * jnp.abs(jnp.diff(x)).sum() + 0.1 * jnp.abs(x).sum()


def _fused(size, rng):
    y, x = _plateaus(size, rng), cp.Variable(size)
    loss = cp.sum_squares(x - y) / 2 + 2 * cp.norm1(cp.diff(x)) + 0.1 * cp.norm1(x)
    return vu.trace(_fused_loss), y, y, loss, []


def _image(order):
    def problem(size, rng):
        clean = np.zeros((size, size))
        clean[size // 4 : 3 * size // 4, size // 4 : size // 2] = 1
        clean[size // 2 :, size // 2 :] = 0.5
        y, x = clean + 0.1 * rng.normal(size=clean.shape), cp.Variable(clean.shape)

        def steps(x):
            return x[1:, :-1] - x[:-1, :-1], x[:-1, 1:] - x[:-1, :-1]

        def loss(x, y):
            variation = jnp.linalg.norm(jnp.stack(steps(x)), order, 0).sum()
            return jnp.sum((x - y) ** 2) / 2 + 0.1 * variation

        variation = cp.sum(cp.norm(cp.vstack([cp.vec(a, "C") for a in steps(x)]), order, 0))
        return vu.trace(loss), y, y, cp.sum_squares(x - y) / 2 + 0.1 * variation, []

    return problem


def _trajectory(steps, _):
    """A point mass in the plane comes to rest at the origin, on the least fuel."""
    h, first = 10 / steps, np.array([5, -3, 0.5, 1])
    drift, thrust = np.kron([[1, h], [0, 1]], np.eye(2)), np.kron([[h * h / 2], [h]], np.eye(2))

    def dynamics(z, first):
        states, controls = z
        following = states[:-1] @ drift.T + controls @ thrust.T
        return states[1:] - following, states[0] - first, states[-1]

    f = vu.compose(vu.EqualsZero(), dynamics)
    f += vu.compose(h * vu.L1Norm() + vu.InBox(-1.0, 1.0), lambda z, _: z[1])
    start = np.zeros((steps + 1, 4)), np.zeros((steps, 2))
    z = [cp.Variable(a.shape) for a in start]
    constraints = [*(a == 0 for a in dynamics(z, first)), cp.abs(z[1]) <= 1]
    return f, start, first, h * cp.sum(cp.abs(z[1])), constraints


def _clarabel(loss, constraints):
    """The least value, and the least of two solve times."""
    conic, times = cp.Problem(cp.Minimize(loss), constraints), []
    for _ in range(2):
        conic.solve("CLARABEL", warm_start=False)
        times.append(conic.solver_stats.solve_time)
    return conic.value, min(times)


def _one(case, problem, size):
    f, *given, loss, constraints = problem(size, np.random.default_rng(0))
    given = jax.device_put(given)
    (ours,) = race(lambda: vu.minimize(f, *given), rounds=3, seconds=2)
    least, seconds = _clarabel(loss, constraints)
    np.testing.assert_allclose(ours.result.check().value, least, rtol=1e-6)
    note = f"steps: {ours.result.steps}"
    return Figure(case.format(size), ours.warm, "Clarabel", seconds, ours.first, True, note)


def _batch(count, size):
    rng, f = np.random.default_rng(0), vu.trace(_fused_loss)
    problems = [_fused(size, rng) for _ in range(count)]
    ys, solve = (
        jnp.stack([p[1] for p in problems]),
        jax.jit(jax.vmap(lambda y: vu.minimize(f, y, y))),
    )
    (ours,) = race(lambda: solve(ys), rounds=1)
    least, seconds = np.transpose([_clarabel(*p[3:]) for p in problems])
    np.testing.assert_allclose(ours.result.check().value, least, rtol=1e-6)
    case = f"fused lasso, {count} signals of {size} points, one batch"
    return Figure(case, ours.warm, "Clarabel loop", float(seconds.sum()), ours.first)


def run(quick):
    for size in (300,) if quick else (2000, 20_000):
        yield _one("L1 trend filter, {:,} points", _trend, size)
        yield _one("fused lasso, {:,} points", _fused, size)
    for size in (16,) if quick else (64, 128):
        yield _one("anisotropic total variation, {0} × {0}", _image(1), size)
        yield _one("isotropic total variation, {0} × {0}", _image(2), size)
    yield _one("least fuel, {} steps", _trajectory, 50 if quick else 500)
    yield _batch(*((4, 200) if quick else (256, 500)))
