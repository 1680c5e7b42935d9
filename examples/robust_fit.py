"""Least absolute deviations on scikit-learn's diabetes data, with some targets spoilt.

Run `python examples/robust_fit.py`.
"""

import jax
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.linear_model import QuantileRegressor

import vujax as vu


def main():
    features, clean = load_diabetes(return_X_y=True)
    design = np.c_[features, np.ones(len(clean))]
    target = np.where(np.arange(len(clean)) % 20 == 0, 10 * clean, clean)

    deviations = vu.compose(vu.L1Norm(), lambda w: design @ w - target)
    s = vu.minimize(deviations, np.zeros(11)).check()
    peer = QuantileRegressor(alpha=0).fit(features, target)
    fits = {
        "vujax": s.x,
        "scikit-learn's linear program": np.r_[peer.coef_, peer.intercept_],
        "least squares": np.linalg.lstsq(design, target)[0],
    }
    print(f"{s.steps} steps; the fit passes through {s.dim_v} samples")
    for name, w in fits.items():
        print(f"mean error on the clean targets: {np.abs(design @ w - clean).mean():.3f}  {name}")
    return fits.values()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
