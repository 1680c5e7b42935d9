"""L1 logistic regression on scikit-learn's breast cancer data, beside scikit-learn's own fit.

Run `python examples/sparse_logistic.py`.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import scale
from tqdm import trange

import vujax as vu
import vujax.optax

PICTURE = Path(__file__).parent / "output" / "sparse_logistic.png"
STEPS_A_ROUND = 250


def fit(features, labels, weight, rounds):
    def loss(params):
        return optax.sigmoid_binary_cross_entropy(features @ params, labels).mean()

    # On the whole data set gradients vanish, and a larger eps keeps Adam's steps from growing.
    optimiser = vujax.optax.adam(0.02, weight * vu.L1Norm(), eps=0.01)

    def step(_, carry):
        params, state = carry
        updates, state = optimiser.update(jax.grad(loss)(params), state, params)
        return optax.apply_updates(params, updates), state

    advance = jax.jit(lambda carry: jax.lax.fori_loop(0, STEPS_A_ROUND, step, carry))
    params = jnp.zeros(features.shape[1])
    state = optimiser.init(params)
    for _ in (bar := trange(rounds, unit_scale=STEPS_A_ROUND, unit="step")):
        params, state = advance((params, state))
        bar.set_postfix(nonzero=np.count_nonzero(params))
    return np.asarray(params)


def draw(names, ours, reference, path):
    figure, ax = plt.subplots(figsize=(7, 7), layout="constrained")
    ax.barh(names, reference, color="lightsteelblue", label="scikit-learn")
    ax.plot(ours, names, "k.", label="vujax.optax.adam")
    ax.set(xlabel="coefficient", title=f"{np.count_nonzero(ours)} of {len(ours)} features are kept")
    ax.use_sticky_edges = False
    ax.margins(0.03, 0.01)
    ax.legend()
    figure.savefig(path, dpi=130)
    plt.close(figure)


def main(path=PICTURE, weight=0.05, rounds=80):
    data = load_breast_cancer()
    features, labels = scale(data.data), data.target
    ours = fit(features, labels, weight, rounds)
    peer = LogisticRegression(
        l1_ratio=1, solver="saga", fit_intercept=False, tol=1e-9, max_iter=10**5, random_state=0
    )
    # scikit-learn weights the samples' losses where we weight the penalty.
    shares = np.full(len(labels), 1 / (weight * len(labels)))
    reference = peer.fit(features, labels, sample_weight=shares).coef_[0]
    print(f"support: {np.flatnonzero(ours)}\nscikit-learn's: {np.flatnonzero(reference)}")
    print(f"largest difference in a coefficient: {np.abs(ours - reference).max():.1e}")
    draw(data.feature_names, ours, reference, path)
    return ours, reference


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
