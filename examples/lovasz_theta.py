"""The Lovász theta of a graph: the least largest eigenvalue of a matrix that is free on its edges.

Run `python examples/lovasz_theta.py`.
"""

import jax
import jax.numpy as jnp
import numpy as np

import vujax as vu


def theta(order, edges):
    i, j = np.transpose(edges)
    f = vu.compose(vu.MaxEigenvalue(), lambda x: jnp.ones((order, order)).at[i, j].add(x))
    return vu.minimize(f, jnp.zeros(len(edges))).check()


def main(order=7):
    s = theta(order, [(i, (i + 1) % order) for i in range(order)])
    known = order / (1 + 1 / np.cos(np.pi / order))
    print(f"theta of the {order}-cycle: {s.value:.14f} after {s.steps} steps")
    print(f"Lovász's formula:     {known:.14f}")
    return s.value, known


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
