"""Seeded random programs keep their value and derivatives, however their axes are moved."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.nn import relu

import vujax as vu
from tests.tracing.helpers import run_once, structure

# All axes have one length, so that confusing two of them raises no error.
X = np.random.default_rng(0).normal(size=(3, 3))
PAIRS = [
    jnp.hypot,
    jnp.hypot,
    jnp.maximum,
    jnp.logaddexp,
    jnp.copysign,
    lambda a, b: jnp.where(a > b, a, b),
    lambda a, b: jnp.sqrt(a**2 + 2 * b * b),
    lambda a, b: (a - b) * (a > b),
    lambda a, b: relu(a) + abs(b),
    lambda a, b: abs(a - b) ** 2,
]
LAYOUTS = [
    lambda a: a,
    jnp.transpose,
    lambda a: a[::-1],
    lambda a: jnp.broadcast_to(a[0], (3, 3)),
    lambda a: jnp.broadcast_to(a[:, :1], (3, 3)),
    lambda a: lax.broadcast_in_dim(a, (3, 3), (1, 0)),
]
MAPS = [
    lambda f: f,
    lambda f: lambda a, b: f(a[:, :1], b[1]),
    lambda f: jax.vmap(f, (0, 1)),
    lambda f: jax.vmap(f, (1, 0), 1),
    lambda f: lambda a, b: jax.vmap(f, (0, None))(a[0], b[1]),
    lambda f: lambda a, b: jax.vmap(f, (None, 1))(a[0], b),
    lambda f: lambda a, b: jax.vmap(jax.vmap(f, (None, 0)), (0, None), 1)(a[0], b[1]),
]
REDUCTIONS = [
    jnp.sum,
    jnp.max,
    lambda a: a.max(0).sum(),
    lambda a: jnp.linalg.norm(a + 0.1, axis=1).sum(),
    lambda a: jnp.sqrt(jnp.sum(lax.broadcast_in_dim((a + 0.1) ** 2, (3, 3), (1, 0)), 0))[0],
]


def program(seed):
    rng = np.random.default_rng(seed)
    tables = PAIRS, MAPS, LAYOUTS, LAYOUTS, LAYOUTS, REDUCTIONS
    pair, mapped, first, second, last, reduce = (t[rng.integers(len(t))] for t in tables)
    weights = rng.uniform(0.5, 2, (3, 3))
    return lambda x: reduce(weights * last(mapped(pair)(first(x), second(jnp.sin(3 * x)))))


def assert_unchanged(funs, x=X):
    def both(x):
        return [[jax.value_and_grad(f)(x) for f in (vu.trace(fun), fun)] for fun in funs]

    for i, (ours, theirs) in enumerate(run_once(both, x)):
        for a, b in zip(ours, theirs, strict=True):
            np.testing.assert_allclose(a, b, 1e-12, 1e-12, err_msg=f"program {i}")


def test_random_programs():
    assert_unchanged([program(seed) for seed in range(20)])


@pytest.mark.parametrize("mapped", MAPS)
def test_hypot_is_a_norm_in_every_layout(mapped):
    def fun(x):
        return (abs(X) * mapped(jnp.hypot)(x, x + 1)).sum()

    assert structure(vu.trace(fun), X) == "WeightedNorms"
    assert_unchanged([fun])


def test_lookalikes():
    impostor = jax.jit(functools.wraps(jnp.hypot)(lambda a, b: a * b))
    assert_unchanged(
        [
            lambda x: impostor(x, x + 1).sum(),
            lambda x: jax.grad(lambda a: jnp.hypot(a, x[1]).sum())(x[0]).sum(),
            lambda x: abs(x[0].at[np.array([0, 7])].get(mode="fill", fill_value=5)).sum(),
            lambda x: jnp.linalg.eigvalsh((x[:1] + x[:1].T) / 2, symmetrize_input=False)[-1],
        ]
    )


@pytest.mark.parametrize("namesake", [jnp.sinc, jnp.signbit, jax.scipy.special.ndtr])
def test_a_name_hides_no_kink(namesake):
    impostor = jax.jit(functools.wraps(namesake)(lambda a: jnp.abs(a)))
    assert structure(vu.trace(lambda x: impostor(x).sum()), X) == "L1Norm*"
