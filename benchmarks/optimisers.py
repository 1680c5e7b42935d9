"""The cost of a proximal update beside `optax.adam`'s, on a million float32 parameters."""

import jax
import numpy as np
import optax

import vujax as vu
import vujax.optax
from benchmarks.timing import compare, race

RATE, WEIGHT, EPS = 0.01, 0.5, 1e-8


def _first_step(optimiser, grads, params):
    @jax.jit
    def step(grads, state, params):
        updates, state = optimiser.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    state = optimiser.init(params)
    return lambda: step(grads, state, params)


def _soft_threshold(y, steps):
    return np.sign(y) * np.maximum(np.abs(y) - steps, 0)


def _shrink_rows(y, steps):
    low, high = np.zeros((len(y), 1)), np.linalg.norm(y, axis=1, keepdims=True)
    for _ in range(30):
        radii = (low + high) / 2
        short = np.linalg.norm(y / (radii + steps), axis=1, keepdims=True) > 1
        low, high = np.where(short, radii, low), np.where(short, high, radii)
    return y * low / (low + steps)


def run(quick):
    grads, params = np.random.default_rng(0).normal(size=(2, 1000, 1000)).astype("float32")
    steps = RATE * WEIGHT / (np.abs(grads) + EPS)  # after one gradient, √v̂ is its size
    grads, params = jax.device_put((grads, params))
    cases = [
        ("L1", vu.L1Norm(), _soft_threshold),
        ("group", vu.L2Norm(axis=1), _shrink_rows),
    ]
    for name, norm, prox in cases:
        ours, peer = race(
            _first_step(vujax.optax.adam(RATE, WEIGHT * norm, eps=EPS), grads, params),
            _first_step(optax.adam(RATE, eps=EPS), grads, params),
            rounds=10 if quick else 100,
        )
        # The prox of Adam's own result is what the proximal update must give.
        expected = prox(np.asarray(peer.result[0], float), steps)
        np.testing.assert_allclose(ours.result[0], expected, atol=1e-4)
        case = f"{name} update of a million parameters"
        yield compare(case, ours, "optax.adam", peer, cost=True)
