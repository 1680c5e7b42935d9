"""A worst-of-k step beside one plain gradient, on a float32 network of a million parameters."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import vujax as vu
from benchmarks.timing import compare, race

STEP = 0.1


def losses(params, inputs, targets):
    for weights in params[:-1]:
        inputs = jnp.tanh(inputs @ weights)
    return jnp.mean((inputs @ params[-1] - targets) ** 2, 1)


def run(quick):
    rng, width = np.random.default_rng(0), 70 if quick else 707
    shapes = (width, width), (width, width), (width,)
    params = [jnp.float32(rng.normal(size=shape) / width**0.5) for shape in shapes]
    prox_grad = vu.value_and_prox_grad(vu.compose(vu.Max(), losses), STEP, has_multipliers=True)
    plain_grad = jax.jit(jax.value_and_grad(lambda *a: losses(*a).max()))
    for k in 2, 4, 8:
        data = [jnp.float32(rng.normal(size=(k, 256 // k, *last))) for last in ([width], [])]
        ours, plain = race(
            lambda data=data: prox_grad(params, *data),
            lambda data=data: plain_grad(params, *data),
            rounds=20,
        )
        # The conditions for a minimum: the weighted groups are the worst after the step.
        _, gradient, (weights,) = ours.result
        values, pull = jax.vjp(lambda p, data=data: losses(p, *data), params)
        np.testing.assert_allclose(
            *(ravel_pytree(g)[0] for g in (gradient, pull(weights))), atol=1e-5
        )
        slopes = jax.jvp(lambda p, data=data: losses(p, *data), (params,), (gradient,))[1]
        after = values - STEP * slopes
        np.testing.assert_allclose(weights @ after, after.max(), atol=1e-4)
        case = f"worst of {k} groups, 256 samples"
        yield compare(case, ours, "plain gradient", plain, cost=True)
