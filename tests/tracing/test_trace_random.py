"""Seeded random expressions keep their value and agree with gradients sampled around a point."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import vujax as vu
from tests.tracing.helpers import run_once

# Integers make many ties and zeros. The last points are in general position.
GRID = np.array(list(itertools.product([-1.0, 0.0, 1.0], repeat=4)))
POINTS = np.concatenate([GRID, np.random.default_rng(0).normal(size=(8, 4))])
OFFSETS = 1e-8 * np.random.default_rng(1).normal(size=(500, 4))
NAMES = {"jnp": jnp, "np": np, "lax": lax, "jax": jax, "relu": jax.nn.relu, "norm": jnp.linalg.norm}

# Templates of code. {v} and {w} are vectors of length 4, {s} and {t} are scalars.
SMOOTH = ["{v} + {w}", "{v} * {w}", "jnp.sin({v})", "{v}[::-1] - {w}", "jnp.cumsum({v})"]
CONVEX = [
    "abs({v}).mean()",
    "np.array([1.0, 0, 2, 1]) @ relu({v})",
    "{v}.max()",
    "-{v}.min()",
    "abs({v}).max()",
    "jnp.maximum({v}, {w}).sum()",
    "jnp.where({v} > {w}, {v}, {w})[1:].sum()",
    "jnp.clip({v}, 1.0).sum()",
    "relu(abs({v}) - 1).sum()",
    "lax.top_k({v}, 2)[0].sum()",
    "norm({v})",
    "norm({v}.reshape(2, 2), axis=0).sum()",
    "norm({v}) ** 2",
    "jnp.linalg.eigvalsh({v}.reshape(2, 2))[-1]",
    "norm({v}.reshape(2, 2), 'nuc')",
    "norm({v}.reshape(2, 2), 2)",
]
SUMS = ["{s} + {t}", "{s} + weight * {t}", "({s} + 3 * {t}) / 2", "jnp.array([{s}, {t}]).mean()"]
KINKED_VECTORS = [
    "abs({v})",
    "relu({v})",
    "jnp.minimum({v}, {w})",
    "jnp.clip({v}, -1, 1)",
    "jnp.sort({v})",
    "jnp.where({v} > 0, {w}, {v})",
    "{v} * jnp.sign({w})",
    "{v} - {w}.max()",
    "lax.map(jnp.abs, {v})",
    "lax.cummax({v})",
]
NOT_CONVEX = [
    "{s} - {t}",
    "{s} - weight * {t}",
    "{s} * {t}",
    "jnp.maximum({s}, {t})",
    "jnp.sin({s})",
]


def expression(seed, convex):
    rng = np.random.default_rng(seed)

    def vector(depth):
        if depth == 0 or rng.random() < 0.3:
            matrix = rng.integers(-1, 2, (4, 4)).tolist()
            return rng.choice(["x", "(x - 1)", f"(np.array({matrix}, float) @ x)"])
        template = rng.choice(SMOOTH if convex or rng.random() < 0.3 else KINKED_VECTORS)
        return f"({template.format(v=vector(depth - 1), w=vector(depth - 1))})"

    def scalar(depth):
        if depth == 0:
            return f"({rng.choice(CONVEX).format(v=vector(2), w=vector(1))})"
        template = rng.choice(SUMS if convex else SUMS + NOT_CONVEX)
        return f"({template.format(s=scalar(depth - 1), t=scalar(0))})"

    return scalar(1)


def check(code):
    """Compare at every point whose status is OK. Return the statuses and the dimensions of V."""
    fun = eval(f"lambda x, weight: {code}", NAMES)

    def both(x, weight):
        d = vu.decompose(vu.trace(fun), x, weight)
        around = jax.vmap(jax.grad(fun), (0, None))(x + OFFSETS, weight)
        return d.status, d.dim_v, d.value, d.u_grad, fun(x, weight), around

    results = map(np.asarray, run_once(jax.vmap(both, (0, None)), POINTS, 0.5))
    statuses, dims, *rest = results
    for x, status, dim_v, value, u_grad, plain, around in zip(
        POINTS, statuses, dims, *rest, strict=True
    ):
        message = f"{code} at {x}"
        assert status in (vu.Status.OK, vu.Status.INNER_KINK), message
        np.testing.assert_allclose(value, plain, 1e-12, 1e-12, err_msg=message)
        if status == vu.Status.OK and np.isfinite(around).all():
            _, sizes, directions = np.linalg.svd(around - around[0], full_matrices=False)
            u = directions[sizes < 1e-3]
            assert dim_v == 4 - len(u), message
            np.testing.assert_allclose(u_grad, u.T @ u @ around[0], atol=1e-4, err_msg=message)
    return statuses, dims


@pytest.mark.parametrize("seed", range(2))
def test_sums_of_convex_kinks(seed):
    statuses, dims = check(expression(seed, convex=True))
    assert not statuses.any()
    assert dims.any()


@pytest.mark.parametrize("seed", range(2))
def test_any_kinks_are_right_or_reported(seed):
    statuses, _ = check(expression(seed, convex=False))
    assert set(statuses) == {vu.Status.OK, vu.Status.INNER_KINK}
