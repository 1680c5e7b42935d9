"""MCP and SCAD, beside skglm."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import skglm

import vujax as vu
import vujax.optax

RNG = np.random.default_rng(0)
FEATURES = RNG.normal(size=(400, 20))
TARGETS = FEATURES[:, :5] @ [2, -1.5, 0.15, 0.25, -0.2] + 0.5 * RNG.normal(size=400)
PAIRS = {"MCP": (vu.MCP, skglm.penalties.MCPenalty), "SCAD": (vu.SCAD, skglm.penalties.SCAD)}


def loss(w):
    return jnp.mean((FEATURES @ w - TARGETS) ** 2) / 2


@pytest.mark.parametrize("name", PAIRS)
def test_values_and_solutions_agree_with_skglm(name):
    ours, theirs = (penalty(0.1, 3.7) for penalty in PAIRS[name])
    points = np.linspace(-0.5, 0.6, 23)
    np.testing.assert_allclose(
        jax.vmap(ours)(points), [theirs.value(a[None]) for a in points], atol=1e-15
    )

    # The problem is convex, so skglm's proximal gradient steps converge to its one minimiser.
    expected = np.zeros(20)
    for _ in range(200):
        ahead = expected - FEATURES.T @ (FEATURES @ expected - TARGETS) / 800
        expected = np.array([theirs.prox_1d(a, 0.5, 0) for a in ahead])
    found = vu.minimize(vu.smooth(loss) + ours, jnp.zeros(20)).check().x
    np.testing.assert_allclose(found, expected, rtol=1e-9)

    optimiser = vujax.optax.adam(optax.cosine_decay_schedule(0.05, 1000), ours)

    def step(_, both):
        updates, state = optimiser.update(jax.grad(loss)(both[0]), both[1], both[0])
        return optax.apply_updates(both[0], updates), state

    trained, _ = jax.lax.fori_loop(0, 1000, step, (jnp.ones(20), optimiser.init(jnp.ones(20))))
    np.testing.assert_allclose(trained, expected, rtol=1e-5)


def test_bad_parameters():
    with pytest.raises(ValueError, match="gamma"):
        vu.SCAD(0.1, 1.0)
    status = jax.jit(lambda gamma: vu.decompose(vu.MCP(0.1, gamma), jnp.ones(2)).status)(-1.0)
    assert status == vu.Status.BAD_PARAMETER
