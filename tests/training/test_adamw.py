"""`adamw` against `optax.adamw`, and against its step written out in NumPy."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vujax as vu
from vujax.optax import adamw

START = {"w": np.array([[1.0, -2.0, 0.5]]), "b": np.array([1.0, 3.0])}


def train(optimiser, steps=20):
    def step(_, carry):
        params, state = carry
        updates, state = optimiser.update(jax.tree.map(lambda w: w - 0.3, params), state, params)
        return optax.apply_updates(params, updates), state

    return jax.lax.fori_loop(0, steps, step, (START, optimiser.init(START)))[0]


def matrices(params):
    return jax.tree.map(lambda leaf: leaf.ndim > 1, params)


@pytest.mark.parametrize("mask", [None, {"w": False, "b": True}, matrices])
def test_with_a_zero_penalty_it_is_optax_adamw(mask):
    expected = train(optax.adamw(0.1, weight_decay=0.3, mask=mask))
    for factory in adamw, optax.inject_hyperparams(adamw):
        found = train(factory(0.1, 0.0 * vu.L1Norm(), weight_decay=0.3, mask=mask))
        chex.assert_trees_all_close(found, expected, rtol=1e-12)


def test_the_first_step_decays_and_then_thresholds():
    w, g = np.array([2.0, 0.1, -3.0]), np.array([0.5, 0.2, 4.0])
    optimiser = adamw(0.1, 0.5 * vu.L1Norm(), optax.linear_schedule(0.3, 0.0, 2), eps=0.0)
    y = (1 - 0.1 * np.float32(0.3).item()) * w - 0.1 * np.sign(g)
    expected = np.sign(y) * np.maximum(np.abs(y) - 0.1 * 0.5 / np.abs(g), 0)
    found = w + optimiser.update(g, optimiser.init(w), w)[0]
    np.testing.assert_allclose(found, expected, rtol=1e-8)
    assert found[1] == 0


def test_zeros_are_exact_also_outside_the_mask():
    found = train(adamw(0.05, vu.L1Norm(), 0.01, matrices), 400)
    chex.assert_trees_all_equal(found, jax.tree.map(jnp.zeros_like, START))


def test_a_negative_decay_is_refused():
    with pytest.raises(ValueError, match="weight_decay"):
        adamw(0.1, vu.L1Norm(), -1.0)
