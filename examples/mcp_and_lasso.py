"""MCP beside the LASSO on scikit-learn's diabetes data: both select, but only the LASSO shrinks.

Run `python -m examples.mcp_and_lasso`.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import scale

import vujax as vu

PICTURE = Path(__file__).parent / "output" / "mcp_and_lasso.png"
DATA = load_diabetes()
FEATURES, TARGET = scale(DATA.data), scale(DATA.target)
GAMMA = 3.0


def error(w):
    return jnp.mean((FEATURES @ w - TARGET) ** 2) / 2


def lasso(w, threshold):
    return error(w) + threshold * jnp.abs(w).sum()


def mcp(w, threshold):
    """As in the textbook, with the kink inside a choice. `vu.MCP` declares the same penalty."""
    size = jnp.abs(w)
    rising, level = threshold * size - w**2 / (2 * GAMMA), GAMMA * threshold**2 / 2
    return error(w) + jnp.where(size <= GAMMA * threshold, rising, level).sum()


def path_of(loss, thresholds):
    """MCP is not convex, so each fit starts from the one before."""
    f, fits = vu.trace(loss), [jnp.zeros(10)]
    for threshold in thresholds:
        fits.append(vu.minimize(f, fits[-1], threshold).check().x)
    return np.array(fits[1:])


def main(path=PICTURE):
    thresholds = np.geomspace(0.7, 0.01, 60)
    paths = {"LASSO": path_of(lasso, thresholds), "MCP": path_of(mcp, thresholds)}
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), sharey=True, layout="constrained")
    for ax, (name, fits) in zip(axes, paths.items(), strict=True):
        ax.semilogx(thresholds, fits, label=DATA.feature_names)
        ax.set(title=name, xlabel="threshold")
        ax.invert_xaxis()
        fit = fits[np.flatnonzero(np.count_nonzero(fits, 1) <= 4)[-1]]
        print(f"{name:5}: error {error(fit):.4f} with {np.count_nonzero(fit)} features")
    axes[0].set(ylabel="coefficient")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right")
    figure.savefig(path, dpi=110)
    plt.close(figure)
    return thresholds, paths


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
