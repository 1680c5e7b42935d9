"""Draw the decomposition of a maximum of two pieces.

Run `python examples/picture.py [path]`.
"""

import sys
from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt

import vujax as vu
from vujax import plot

PICTURE = Path(__file__).parent / "output" / "picture.png"


def pieces(x):
    """A bowl and a plane, which tie on the circle of radius 2 around (0, 2)."""
    return jnp.array([x @ x / 2 - x[1], x[1]])


def main(path=PICTURE):
    f = vu.compose(vu.Max(), pieces)
    figure, axes = plt.subplot_mosaic(
        "PU;PV", figsize=(8.5, 5), width_ratios=[5, 3], layout="constrained"
    )
    x = jnp.array([1.2, 0.4])
    plot.decomposition(f, x, radius=1.6, ax=axes["P"])
    plot.profiles(f, x, radius=0.8, axes=(axes["U"], axes["V"]))
    axes["P"].set_title(r"Level sets of $\max(\|x\|^2/2 - x_2,\; x_2)$")
    figure.savefig(path, dpi=110)
    plt.close(figure)
    return axes


if __name__ == "__main__":
    main(*sys.argv[1:])
