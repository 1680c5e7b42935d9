"""The kernel at work: at a published minimiser, along a LASSO path, and on a large batch.

Run `make demo`, or `python -m examples.demo` from the project's root.
"""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.linear_model import lars_path

import vujax as vu
from benchmarks.kernel_workloads import floor, workload
from benchmarks.published_problems import maxquad
from benchmarks.timing import race

# As stored by Bareilles.
MINIMISER = np.array([
    -0.12625658060784, -0.03437830253436, -0.00685719866363, 0.02636065787685, 0.06729492268391,
    -0.27839950072585, 0.07421866459664, 0.13852404793680, 0.08403122337963, 0.03858030992197,
])  # fmt: skip


def at_a_minimiser():
    d = vu.decompose(vu.compose(vu.Max(), maxquad), MINIMISER, tol=1e-9).check()
    plain = jax.jit(jax.grad(lambda x: maxquad(x).max()))(MINIMISER)
    print("1. MAXQUAD, the largest of 5 quadratics in 10 variables, at its published minimiser")
    print(f"   f = {d.value:.7f}, dim U = {d.dim_u}, dim V = {d.dim_v}")
    print(f"   |jax.grad|   = {np.linalg.norm(plain):.1f}")
    print(f"   |U-gradient| = {np.linalg.norm(d.u_grad):.1e}")
    return d


def along_a_lasso_path():
    features, target = load_diabetes(return_X_y=True)
    target = target - target.mean()
    knots, _, corners = lars_path(features, target, method="lasso")
    # The path is linear between its knots, so their midpoints are exact solutions too.
    weights, path = (knots[1:] + knots[:-1]) / 2, (corners[:, 1:] + corners[:, :-1]).T / 2
    path[np.abs(path) < 1e-12] = 0

    loss = vu.smooth(lambda w: jnp.mean((features @ w - target) ** 2) / 2)
    d = vu.batch_map(
        lambda w, weight: vu.decompose(loss + weight * vu.L1Norm(), w),
        path,
        weights,
        in_axes=(0, 0),
    ).check()
    supports, norms = np.count_nonzero(path, 1), np.linalg.norm(d.u_grad, axis=1)
    print("\n2. scikit-learn's LASSO path on the diabetes data, as one batch")
    print("   weight  support  dim U  |U-gradient|")
    for row in zip(weights, supports, d.dim_u, norms, strict=True):
        print("   {:6.4f}  {:7d}  {:5d}  {:12.1e}".format(*row))
    return d, supports


def on_a_large_batch(copies):
    phi, *batch = workload("small")
    f, (xs, offsets) = vu.compose(vu.Max(), phi), (jnp.tile(a, (copies, 1)) for a in batch)
    plain = floor(phi)
    ours, gradient = race(
        lambda: vu.batch_decompose(f, xs, offsets, in_axes=(0, 0)), lambda: plain(xs, offsets)
    )
    print(f"\n3. {len(xs):,} points, each on a maximum of 5 quadratics in 10 variables")
    print("   points with dim V = 0, 1, 2, 3:", *np.bincount(ours.result.check().dim_v))
    print(f"   {len(xs) / ours.warm:,.0f} points a second; the first call took {ours.first:.1f} s")
    print(f"   each costs {ours.warm / gradient.warm:.1f} plain gradients")


def main(copies=4):
    results = at_a_minimiser(), *along_a_lasso_path()
    on_a_large_batch(copies)
    return results


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
