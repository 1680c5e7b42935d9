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


def _published(name, problem):
    f, x0 = declare(problem), jnp.asarray(problem.x0)
    ours, peer = race(
        lambda: vu.minimize(f, x0), functools.partial(peers.slsqp(problem), problem.x0), rounds=15
    )
    best, size = ours.result.check().value, max(1, abs(problem.f_star))
    assert abs(best - problem.f_star) <= 1e-7 * size
    values = f(peer.result), peers.adam(f, x0), peers.bfgs(f, x0)
    errors = [(value - best) / size for value in values]
    assert errors[0] >= -1e-13
    note = "{} steps; above our value: SLSQP {:.0e}, Adam {:.0e}, BFGS {:.0e}"
    note = note.format(ours.result.steps, *np.maximum(errors, 0))
    return compare(f"`{name}`", ours, "SLSQP", peer, target=0.5, note=note)


def _batch(name, count):
    problem = PROBLEMS[name]
    f, solve = declare(problem), peers.slsqp(problem)
    starts = problem.x0 + np.random.default_rng(0).normal(size=(count, len(problem.x0)))
    batch = jax.jit(jax.vmap(lambda x: vu.minimize(f, x)))
    ours, peer = race(lambda: batch(starts), lambda: np.array(list(map(solve, starts))), rounds=2)
    assert np.all(ours.result.check().value <= jax.vmap(f)(peer.result) + 1e-11)
    return compare(f"{count:,} starts of `{name}`, one batch", ours, "SLSQP loop", peer, target=25)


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
    return Figure(case, ours.warm, fastest, times[fastest], ours.first, target=3, note=note)


def run(quick):
    expressible = [pair for pair in PROBLEMS.items() if pair[1].outer in peers.ROWS]
    figures = [_published(*pair) for pair in (expressible[:2] if quick else expressible)]
    yield from figures
    ours, peer, first = (
        statistics.geometric_mean(getattr(figure, field) for figure in figures)
        for field in ("seconds", "peer_seconds", "first_call")
    )
    yield Figure(f"geometric mean of these {len(figures)}", ours, "SLSQP", peer, first, target=5)
    for name in ["cb2"] if quick else ["cb2", "rosen_suzuki"]:
        yield _batch(name, 20 if quick else 1000)
    yield _eigenvalue(*((10, 5) if quick else (50, 25)))
