"""Tune a LASSO weight by the gradient of the validation loss, on scikit-learn's diabetes data.

Run `python examples/tune_lasso.py`.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.linear_model import lasso_path
from sklearn.preprocessing import scale

import vujax as vu

PICTURE = Path(__file__).parent / "output" / "tune_lasso.png"
FEATURES, TARGET = map(scale, load_diabetes(return_X_y=True))
TRAINING, VALIDATION = slice(40), slice(40, None)


def error(w, rows):
    return jnp.mean((FEATURES[rows] @ w - TARGET[rows]) ** 2) / 2


def validation_loss(log_weight):
    lasso = vu.smooth(lambda w: error(w, TRAINING)) + jnp.exp(log_weight) * vu.L1Norm()
    return error(vu.minimize(lasso, jnp.zeros(10)).x, VALIDATION)


def main(path=PICTURE):
    evaluate = jax.jit(jax.value_and_grad(validation_loss))
    log_weight, trail = np.log(0.3), []
    for k in range(30):
        loss, slope = evaluate(log_weight)
        trail.append((np.exp(log_weight), loss))
        log_weight -= 0.6 * 0.8**k * np.sign(slope).item()

    grid = np.geomspace(0.5, 0.003, 200)
    fits = lasso_path(FEATURES[TRAINING], TARGET[TRAINING], alphas=grid, tol=1e-10, max_iter=10**5)[
        1
    ]
    losses = jax.vmap(lambda w: error(w, VALIDATION))(fits.T)
    print(f"by the gradient, 30 fits: weight {trail[-1][0]:.4f}, loss {trail[-1][1]:.6f}")
    print(f"on a grid, 200 fits:      weight {grid[losses.argmin()]:.4f}, loss {losses.min():.6f}")

    figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
    ax.semilogx(grid, losses, label="scikit-learn, on a grid")
    ax.plot(*np.transpose(trail), "o", label="following the gradient")
    ax.set(xlabel="weight of the L1 term", ylabel="validation loss")
    ax.legend()
    figure.savefig(path, dpi=110)
    plt.close(figure)
    return trail[-1][1], losses.min()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
