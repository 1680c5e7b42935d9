"""What `minimize` is compared with."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

# For each outer function, the pieces whose row-wise maxima sum to it.
ROWS = {
    "max": lambda y: y[None],
    "linf": lambda y: jnp.concatenate([y, -y])[None],
    "l1": lambda y: jnp.stack([y, -y], 1),
    "rowmax": lambda y: y,
}


def slsqp(problem):
    """SciPy's SLSQP on the epigraph form, with jitted exact derivatives, as a function of x0."""
    size = len(problem.x0)

    @jax.jit
    def rows(x):
        return ROWS[problem.outer](problem.phi(x))

    def objective(z):
        return z[size:].sum() + (problem.smooth(z[:size]) if problem.smooth else 0)

    def slack(z):
        return (z[size:, None] - rows(z[:size])).ravel()

    def on_host(function):
        function = jax.jit(function)
        return lambda z: np.asarray(function(z))

    functions = {"fun": on_host(objective), "jac": on_host(jax.grad(objective))}
    constraint = {"type": "ineq", "fun": on_host(slack), "jac": on_host(jax.jacfwd(slack))}

    def solve(x0):
        start, options = np.r_[x0, np.asarray(rows(x0)).max(1)], {"ftol": 1e-10, "maxiter": 1000}
        return scipy.optimize.minimize(
            **functions, x0=start, method="SLSQP", constraints=constraint, options=options
        ).x[:size]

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
