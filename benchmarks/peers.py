"""What `minimize` is compared with."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import scipy.optimize
import slsqp_jax

# For each outer function, the pieces whose row-wise maxima sum to it.
ROWS = {
    "max": lambda y: y[None],
    "linf": lambda y: jnp.concatenate([y, -y])[None],
    "l1": lambda y: jnp.stack([y, -y], 1),
    "rowmax": lambda y: y,
}
_MAX_STEPS = 1000


def _epigraph(problem):
    """The pieces at x, and the objective and the slacks of z = (x, one bound for each row)."""
    size = len(problem.x0)

    @jax.jit
    def rows(x):
        return ROWS[problem.outer](problem.phi(x))

    def objective(z):
        return z[size:].sum() + (problem.smooth(z[:size]) if problem.smooth else 0)

    def slack(z):
        return (z[size:, None] - rows(z[:size])).ravel()

    return rows, objective, slack


def slsqp(problem):
    """SciPy's SLSQP on the epigraph form, with jitted exact derivatives, as a function of x0."""
    size, (rows, objective, slack) = len(problem.x0), _epigraph(problem)

    def on_host(function):
        function = jax.jit(function)
        return lambda z: np.asarray(function(z))

    functions = {"fun": on_host(objective), "jac": on_host(jax.grad(objective))}
    constraint = {"type": "ineq", "fun": on_host(slack), "jac": on_host(jax.jacfwd(slack))}

    def solve(x0):
        start = np.r_[x0, np.asarray(rows(x0)).max(1)]
        options = {"ftol": 1e-10, "maxiter": _MAX_STEPS}
        return scipy.optimize.minimize(
            **functions, x0=start, method="SLSQP", constraints=constraint, options=options
        ).x[:size]

    return solve


def jitted_slsqp(problem):
    """slsqp-jax on the epigraph form, with its default tolerances, as a function of x0."""
    size, (rows, objective, slack) = len(problem.x0), _epigraph(problem)
    solver = slsqp_jax.SLSQP(
        ineq_constraint_fn=lambda z, _: slack(z),
        n_ineq_constraints=rows(problem.x0).size,
        config=slsqp_jax.SLSQPConfig(tolerance=slsqp_jax.ToleranceConfig(max_steps=_MAX_STEPS)),
    )

    @jax.jit
    def solve(x0):
        start = jnp.concatenate([x0, rows(x0).max(1)])
        return optimistix.minimise(
            lambda z, _: (objective(z), None),
            solver,
            start,
            has_aux=True,
            max_steps=_MAX_STEPS,
            throw=False,
        ).value[:size]

    return solve


def bfgs(f, x0):
    """The least value that SciPy's BFGS finds, with `jax.grad` as the gradient."""
    both = jax.jit(jax.value_and_grad(f))
    return scipy.optimize.minimize(both, x0, jac=True, options={"gtol": 0, "maxiter": 2000}).fun


def adam(f, x0, steps=10_000):
    """The least value that Adam meets, with a learning rate that falls from 0.3 to 1e-5."""
    optimiser = optax.adam(optax.exponential_decay(0.3, steps, 1e-5 / 0.3))

    def step(carry, _):
        x, state = carry
        value, gradient = jax.value_and_grad(f)(x)
        updates, state = optimiser.update(gradient, state)
        return (optax.apply_updates(x, updates), state), value

    return jnp.nanmin(jax.lax.scan(step, (x0, optimiser.init(x0)), length=steps)[1])
