"""Regression for the worst of four groups of patients, on scikit-learn's diabetes data.

Run `python examples/worst_group.py`.
"""

from pathlib import Path

import cvxpy as cp
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import scale
from tqdm import trange

import vujax as vu

PICTURE = Path(__file__).parent / "output" / "worst_group.png"
RATE = 0.1
FEATURES, TARGET = map(scale, load_diabetes(return_X_y=True))
DESIGN = np.c_[FEATURES, np.ones(len(TARGET))]
GROUP = 2 * (FEATURES[:, 0] > 0) + (FEATURES[:, 1] > 0)  # by age and sex
SHARES = (np.arange(4)[:, None] == GROUP) / np.bincount(GROUP)[:, None]


def group_losses(w):
    return SHARES @ (DESIGN @ w - TARGET) ** 2


def train(value_and_grad, steps, name):
    optimiser = optax.sgd(RATE)

    @jax.jit
    def step(w, state):
        value, gradient = value_and_grad(w)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(w, updates), state, value

    w, values = jnp.zeros(11), []
    state = optimiser.init(w)
    for _ in trange(steps, desc=name):
        w, state, value = step(w, state)
        values.append(float(value))
    return np.array(values)


def main(path=PICTURE, steps=5000):
    w = cp.Variable(11)
    optimum = cp.Problem(cp.Minimize(cp.max(SHARES @ cp.square(DESIGN @ w - TARGET)))).solve()
    methods = {
        "vu.value_and_prox_grad": vu.value_and_prox_grad(vu.compose(vu.Max(), group_losses), RATE),
        "jax.value_and_grad": jax.value_and_grad(lambda w: group_losses(w).max()),
    }
    gaps = {name: train(method, steps, name) - optimum for name, method in methods.items()}

    figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
    for name, gap in gaps.items():
        print(f"{name}: {gap[-1]:+.1e} from CVXPY's optimum, {optimum:.8f}")
        ax.semilogy(np.abs(gap), label=name, linewidth=1)
    ax.set(xlabel="step", ylabel="worst group's loss − optimum")
    ax.legend()
    figure.savefig(path, dpi=110)
    plt.close(figure)
    return gaps.values()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
