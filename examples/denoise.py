"""Denoise an image by total variation, and tune the weight by the gradient of the solution.

The weight is chosen without the clean image: the fit to one noisy copy should predict another.
Run `python -m examples.denoise`.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import vujax as vu

PICTURE = Path(__file__).parent / "output" / "denoise.png"


@vu.trace
def energy(x, noisy, weight):
    variation = sum(jnp.abs(jnp.diff(x, axis=axis)).sum() for axis in (0, 1))
    return jnp.sum((x - noisy) ** 2) / 2 + weight * variation


def prediction_error(log_weight, noisy, other):
    denoised = vu.minimize(energy, noisy, noisy, jnp.exp(log_weight)).x
    return jnp.mean((denoised - other) ** 2), denoised


def main(path=PICTURE, size=48, rounds=10):
    rows, columns = np.mgrid[:size, :size] / size
    clean = (np.hypot(rows - 0.4, columns - 0.4) < 0.25) + 0.5 * ((rows > 0.6) & (columns > 0.5))
    noisy, other = clean + 0.2 * np.random.default_rng(0).normal(size=(2, size, size))

    evaluate = jax.jit(jax.value_and_grad(prediction_error, has_aux=True))
    log_weight, trail = np.log(0.02), []
    for k in range(rounds):
        (error, denoised), slope = evaluate(log_weight, noisy, other)
        trail.append((np.exp(log_weight), error, slope))
        print(f"weight {trail[-1][0]:.4f}   error {error:.5f}   slope {slope:+.1e}")
        log_weight -= 0.7**k * np.sign(slope).item()

    figure, (*frames, ax) = plt.subplots(1, 3, figsize=(9, 3), layout="constrained")
    for frame, image, title in zip(frames, (noisy, denoised), ("noisy", "denoised"), strict=True):
        frame.imshow(image, "gray", vmin=-0.2, vmax=1.3)
        frame.set(title=title, xticks=[], yticks=[])
    ax.semilogx(*np.transpose(trail)[:2], "o-")
    ax.set(xlabel="weight", ylabel="error on the second copy")
    figure.savefig(path, dpi=110)
    plt.close(figure)
    return np.array(trail), np.std(denoised - clean)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
