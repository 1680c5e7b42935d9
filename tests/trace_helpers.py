"""Look at what `trace` finds without compiling the kernel."""

import jax
import jax.numpy as jnp
import numpy as np

from vujax._stack import Layout, stack


def stacked(f, x, *args):
    layout = Layout.of(x)
    return stack(f, layout, args, layout.flatten(x))


def structure(f, x, *args):
    """The name of each block's outer function, with a star if it acts on x itself."""
    at = jax.eval_shape(lambda x, args: stacked(f, x, *args), x, args)
    outers = [getattr(h, "outer", h) for h in at.outers]
    names = [type(h).__name__ + "*" * bool(pick) for h, pick in zip(outers, at.picks, strict=True)]
    return " ".join(sorted(names))


def sampled_span(gradients, x, radius=1e-9, number=256, seed=0):
    """The projector on the span of differences of gradients around x, and one such gradient.

    `gradients` maps a batch of points to their plain gradients.
    """
    points = x + radius * np.random.default_rng(seed).normal(size=(number, *x.shape))
    found = np.asarray(gradients(jnp.asarray(points))).reshape(number, -1)
    _, values, vectors = np.linalg.svd(found - found[0], full_matrices=False)
    basis = vectors[values > 1e-4]
    return basis.T @ basis, found[0]
