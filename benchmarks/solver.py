"""`minimize` on small problems: beside SLSQP, in a batch, and beside conic solvers."""

import functools
import statistics

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import vujax as vu
from benchmarks import peers
from benchmarks.declared import declare
from benchmarks.published_problems import PROBLEMS
from benchmarks.timing import Figure, compare, race

# A peer has found the same minimum if its value is this near ours, relative to max(1, |f|).
_SAME = 1e-6


def _published(name, problem):
    """The figure beside SLSQP, and the one beside slsqp-jax, untimed if that misses the minimum."""
    f, x0 = declare(problem), jnp.asarray(problem.x0)
    ours, peer = race(
        lambda: vu.minimize(f, x0), functools.partial(peers.slsqp(problem), problem.x0), rounds=15
    )
    # Where slsqp-jax does not converge, one call takes many seconds.
    (jitted,) = race(functools.partial(peers.jitted_slsqp(problem), x0), rounds=15, seconds=1)
    best, size = ours.result.check().value, max(1, abs(problem.f_star))
    assert abs(best - problem.f_star) <= 1e-7 * size
    values = f(peer.result), peers.adam(f, x0), peers.bfgs(f, x0)
    errors = [(value - best) / size for value in values]
    assert errors[0] >= -1e-13
    note = "{} steps; above our value: SLSQP {:.0e}, Adam {:.0e}, BFGS {:.0e}"
    note = note.format(ours.result.steps, *np.maximum(errors, 0))
    beside_scipy = compare(f"`{name}`", ours, "SLSQP", peer, note=note)
    error = (f(jitted.result) - best) / size
    assert not error < -1e-13
    note = f"slsqp-jax: first call {jitted.first:.1f} s, {np.maximum(error, 0):.0e} above our value"
    beside_jax = compare(f"`{name}`", ours, "slsqp-jax", jitted, note=note)
    return beside_scipy, beside_jax if error <= _SAME else beside_jax._replace(peer_seconds=None)


def _mean(figures):
    timed = [figure for figure in figures if figure.ratio is not None]
    ours, peer, first = (
        statistics.geometric_mean(getattr(figure, field) for figure in timed)
        for field in ("seconds", "peer_seconds", "first_call")
    )
    case = f"geometric mean of the {len(timed)} of {len(figures)} that both solve"
    return Figure(case, ours, timed[0].peer, peer, first)


def _batch(name, count):
    problem = PROBLEMS[name]
    f, solve = declare(problem), peers.slsqp(problem)
    starts = problem.x0 + np.random.default_rng(0).normal(size=(count, len(problem.x0)))
    batch = jax.jit(jax.vmap(lambda x: vu.minimize(f, x)))
    ours, peer = race(lambda: batch(starts), lambda: np.array(list(map(solve, starts))))
    assert np.all(ours.result.check().value <= jax.vmap(f)(peer.result) + 1e-11)
    return compare(f"{count:,} starts of `{name}`, one batch", ours, "SLSQP loop", peer)


def _hard_batch(name, count):
    """Where some starts take hundreds of steps, or lead to other local minima or to none."""
    problem = PROBLEMS[name]
    f, solve = declare(problem), peers.slsqp(problem)
    starts = problem.x0 + np.random.default_rng(0).normal(size=(count, len(problem.x0)))
    batch = jax.jit(jax.vmap(lambda x: vu.minimize(f, x)))
    ours, peer = race(lambda: batch(starts), lambda: np.array(list(map(solve, starts))))
    values = np.stack([ours.result.value, jax.vmap(f)(peer.result)])
    reached = np.abs(values - problem.f_star) <= _SAME * max(1, abs(problem.f_star))
    both = reached.all(0)
    assert both.any() and np.all(values[0, both] <= values[1, both] + 1e-11)
    note = "at the published minimum: ours {}, SLSQP {}; ".format(*reached.sum(1))
    note += f"steps: median {np.median(ours.result.steps):.0f}, most {ours.result.steps.max()}"
    return compare(f"{count:,} starts of `{name}`, one batch", ours, "SLSQP loop", peer, note=note)


def _trend_filter(size):
    y = 7 + np.cumsum(0.01 * np.random.default_rng(0).normal(size=size))
    f = vu.trace(lambda x, y: jnp.sum((x - y) ** 2) / 2 + 50 * jnp.abs(jnp.diff(x, 2)).sum())
    x = cp.Variable(size)
    conic = cp.Problem(cp.Minimize(cp.sum_squares(x - y) / 2 + 50 * cp.norm1(cp.diff(x, 2))))
    data, times = jnp.asarray(y), []

    def clarabel():
        conic.solve("CLARABEL", warm_start=False)
        times.append(conic.solver_stats.solve_time)
        return x.value

    ours, peer = race(lambda: vu.minimize(f, data, data), clarabel, rounds=3)
    error = f(peer.result, data) - ours.result.check().value
    assert -1e-10 <= error <= _SAME
    case = f"L1 trend filter, {size:,} points"
    note = f"steps: {ours.result.steps}; Clarabel is {max(error, 0):.0e} above our value"
    return Figure(case, ours.warm, "Clarabel", min(times), ours.first, cost=True, note=note)


def _matrix_constraints(count, order=3, variables=6):
    """The first call with many matrix constraints, beside the first call with one."""
    rng = np.random.default_rng(0)
    slopes = rng.normal(size=(count, order, order, variables))
    slopes, point = slopes + slopes.swapaxes(1, 2), rng.normal(size=variables)
    distance = vu.smooth(lambda x: jnp.sum((x - point) ** 2))

    def first_call(blocks):
        def constraint(a):
            return vu.compose(vu.InPSDCone(), lambda x: np.eye(order) + a @ x)

        f = sum(map(constraint, blocks), distance)
        jax.clear_caches()
        (ours,) = race(lambda: vu.minimize(f, np.zeros(variables)), rounds=1)
        x = cp.Variable(variables)
        flat = np.reshape(blocks, (-1, order**2, variables))
        cones = [np.eye(order) + cp.reshape(a @ x, (order, order), "C") >> 0 for a in flat]
        best = cp.Problem(cp.Minimize(cp.sum_squares(x - point)), cones).solve("CLARABEL")
        np.testing.assert_allclose(ours.result.check().value, best, _SAME)
        return ours

    one = first_call(slopes[:1])
    for form, blocks in ("one stack", [slopes]), (f"{count} terms", slopes):
        ours = first_call(blocks)
        case = f"first call, {count} semidefinite constraints of order {order} as {form}"
        note = "all times in this row are first calls"
        yield Figure(case, ours.first, "one constraint", one.first, ours.first, True, note)


def _eigenvalue(order, variables):
    matrices = np.random.default_rng(0).normal(size=(variables + 1, order, order))
    matrices = (matrices + matrices.transpose(0, 2, 1)) / 2
    f = vu.compose(vu.MaxEigenvalue(), lambda x, a: a[0] + jnp.tensordot(x, a[1:], 1))
    arguments = jnp.zeros(variables), jnp.asarray(matrices)
    x = cp.Variable(variables)
    matrix = matrices[0] + cp.reshape(x @ matrices[1:].reshape(variables, -1), (order, order), "C")
    conic = cp.Problem(cp.Minimize(cp.lambda_max(matrix)))
    times = {}

    def peer(solver, **options):
        conic.solve(solver, warm_start=False, **options)
        times[solver] = min(times.get(solver, np.inf), conic.solver_stats.solve_time)
        return x.value

    ours, *others = race(
        lambda: vu.minimize(f, *arguments), lambda: peer("CLARABEL"), lambda: peer("SCS", eps=1e-9)
    )
    for found in others:
        assert 0 <= f(found.result, matrices) - ours.result.check().value + 1e-12 <= 1e-6
    fastest = min(times, key=times.get)
    case = f"largest eigenvalue, {order} × {order}, {variables} variables"
    note = ", ".join(f"{solver} {seconds:.2f} s" for solver, seconds in times.items())
    return Figure(case, ours.warm, fastest, times[fastest], ours.first, note=note)


def run(quick):
    expressible = [pair for pair in PROBLEMS.items() if pair[1].outer in peers.ROWS]
    pairs = [_published(*pair) for pair in (expressible[:2] if quick else expressible)]
    for figures in zip(*pairs, strict=True):
        yield from figures
        yield _mean(figures)
    for name in ["cb2"] if quick else ["cb2", "rosen_suzuki"]:
        yield _batch(name, 20 if quick else 1000)
    yield _hard_batch("bard", 10 if quick else 1000)
    yield _trend_filter(40 if quick else 400)
    yield _eigenvalue(*((10, 5) if quick else (50, 25)))
    yield from _matrix_constraints(2 if quick else 12)
