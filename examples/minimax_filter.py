"""An equiripple low-pass filter, beside SciPy's Remez exchange.

Run `python examples/minimax_filter.py`.
"""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import scipy.signal

import vujax as vu
import vujax.plot

PICTURE = Path(__file__).parent / "output" / "minimax_filter.png"
HALF, PASS, STOP = 12, 0.15, 0.22


def main(path=PICTURE):
    grid = np.r_[np.linspace(0, PASS, 150), np.linspace(STOP, 0.5, 280)]
    cosines, wanted = np.cos(2 * np.pi * np.outer(grid, np.arange(HALF + 1))), grid <= PASS
    ripple = vu.compose(vu.LInfNorm(), lambda a: cosines @ a - wanted.astype(float))
    s = vu.minimize(ripple, np.zeros(HALF + 1), history=True).check()

    taps = scipy.signal.remez(2 * HALF + 1, [0, PASS, STOP, 0.5], [1, 0], grid_density=64)
    remez = ripple(np.r_[taps[HALF], 2 * taps[HALF + 1 :]])
    print(f"ripple {s.value:.6f} after {s.steps} steps, at {s.dim_v + 1} frequencies")
    print(f"Remez: {remez:.6f}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
    error, peaks = cosines @ s.x - wanted, s.multipliers[0] != 0
    for band in wanted, ~wanted:
        left.plot(grid[band], error[band], "C0")
    left.plot(grid[peaks], error[peaks], "C1o")
    left.set(xlabel="frequency", ylabel="error", title="The multipliers mark the peaks")
    vujax.plot.convergence(s, ax=right)
    figure.savefig(path, dpi=110)
    plt.close(figure)
    return s, remez


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
