"""Train a network on scikit-learn's digits so that most weights, or whole neurons, are zero.

Run `python examples/sparse_network.py`.
"""

from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from tqdm import trange

import vujax as vu
import vujax.optax

PICTURE = Path(__file__).parent / "output" / "sparse_network.png"
BATCH = 128


class Outcome(NamedTuple):
    accuracy: float  # on the held-out images
    zeros: float  # the share of weights that are exactly zero
    neurons: int  # hidden neurons that still read the image
    first_layer: np.ndarray


def initial(width):
    first, second = jax.random.split(jax.random.key(0))
    draw = jax.nn.initializers.he_normal(dtype=jnp.float32)
    return {
        "weights": [draw(first, (64, width)), draw(second, (width, 10))],
        "biases": [jnp.zeros(width, jnp.float32), jnp.zeros(10, jnp.float32)],
    }


def logits(params, images):
    (w1, w2), (b1, b2) = params["weights"], params["biases"]
    return jax.nn.relu(images @ w1 + b1) @ w2 + b2


def cross_entropy(params, images, labels):
    return optax.softmax_cross_entropy_with_integer_labels(logits(params, images), labels).mean()


def train(name, loss, optimiser, params, images, labels, epochs):
    """An ordinary optax loop, with nothing in it that knows of a penalty."""

    def step(carry, batch):
        params, state = carry
        updates, state = optimiser.update(jax.grad(loss)(params, *batch), state, params)
        return (optax.apply_updates(params, updates), state), None

    epoch = jax.jit(lambda carry, batches: jax.lax.scan(step, carry, batches)[0])
    carry, rng = (params, optimiser.init(params)), np.random.default_rng(0)
    for _ in trange(epochs, desc=name, unit="epoch"):
        order = rng.choice(len(images), (len(images) // BATCH, BATCH), replace=False)
        carry = jax.block_until_ready(epoch(carry, (images[order], labels[order])))
    return carry[0]


def assess(params, images, labels):
    weights = [np.asarray(w) for w in params["weights"]]
    return Outcome(
        accuracy=float(np.mean(np.argmax(logits(params, images), 1) == labels)),
        zeros=sum(np.sum(w == 0) for w in weights) / sum(w.size for w in weights),
        neurons=int(weights[0].any(0).sum()),
        first_layer=weights[0],
    )


def draw(outcomes, path):
    figure, axes = plt.subplots(len(outcomes), figsize=(7, 8), layout="constrained", sharex=True)
    for ax, (name, outcome) in zip(axes, outcomes.items(), strict=True):
        sizes = np.ma.masked_equal(np.abs(outcome.first_layer), 0)
        image = ax.imshow(sizes, norm="log", vmin=1e-5, vmax=1, aspect="auto", interpolation="none")
        ax.set(title=f"{name}\n{summary(outcome)}", ylabel="pixel")
    axes[-1].set_xlabel("hidden neuron")
    figure.colorbar(image, ax=axes, label="|weight| in the first layer; white is exactly zero")
    figure.savefig(path, dpi=130)
    plt.close(figure)


def summary(outcome):
    return f"accuracy {outcome.accuracy:.1%}, {outcome.zeros:.1%} zeros, {outcome.neurons} neurons"


def main(path=PICTURE, width=128, epochs=200):
    images, labels = load_digits(return_X_y=True)
    images, test_images, labels, test_labels = train_test_split(
        np.float32(images / 16), labels, random_state=0, stratify=labels
    )
    rate = optax.cosine_decay_schedule(0.04, epochs * (len(images) // BATCH))
    l1 = 6e-4 * vu.compose(vu.L1Norm(), lambda p: p["weights"])
    # A neuron's group is its column of the first layer, and its row of the second.
    per_neuron = vu.separable([vu.L2Norm(axis=0), vu.L2Norm(axis=1)])
    groups = 2e-3 * vu.compose(per_neuron, lambda p: p["weights"])

    runs = {
        "optax.adam, L1 in the loss": (
            lambda p, *b: cross_entropy(p, *b) + l1(p),
            optax.adam(rate),
        ),
        "vujax.optax.adam, L1": (cross_entropy, vujax.optax.adam(rate, l1)),
        "vujax.optax.adam, groups": (cross_entropy, vujax.optax.adam(rate, groups)),
    }
    outcomes = {}
    for name, (loss, optimiser) in runs.items():
        params = train(name, loss, optimiser, initial(width), images, labels, epochs)
        outcomes[name] = assess(params, test_images, test_labels)
    for name, outcome in outcomes.items():
        print(f"{name:28}{summary(outcome)}")
    draw(outcomes, path)
    return tuple(outcomes.values())


if __name__ == "__main__":
    main()
