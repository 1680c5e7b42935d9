"""Each spelling gives the expected terms, and they add up to the plain function."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.nn import relu
from jax.numpy.linalg import eigvalsh, norm, svd, svdvals

import vujax as vu
from tests.tracing.helpers import run_once, structure

RNG = np.random.default_rng(0)
A, W = RNG.normal(size=(4, 4)), np.array([1.0, 0.0, 2.0, 3.0])
X, DIRECTION = ({"m": RNG.normal(size=(4, 4)), "v": RNG.normal(size=4)} for _ in range(2))
T = np.float64(0.7)


@jax.custom_jvp
def custom_abs(x):
    return jnp.abs(x)


custom_abs.defjvp(lambda x, t: (jnp.abs(x[0]), jnp.sign(x[0]) * t[0]))


def flat(*leaves):
    return ravel_pytree(leaves)[0]


# Functions of a matrix m, a vector v and a run-time scalar t.
CASES = [
    ("L1Norm*", lambda m, v, t: abs(v).sum()),
    ("L1Norm*", lambda m, v, t: abs(-2 * v).mean() / 3 + v @ v),
    ("L1Norm*", lambda m, v, t: t * norm(m.ravel(), 1)),
    ("L1Norm*", lambda m, v, t: -t * abs(v).sum()),
    ("L1Norm*", lambda m, v, t: W @ abs(v)),
    ("L1Norm*", lambda m, v, t: A[0] @ abs(v)),
    ("L1Norm*", lambda m, v, t: abs(A[0] * v).sum()),
    ("L1Norm*", lambda m, v, t: abs(v[1:]).sum() + abs(v[0]) + abs(v)[2]),
    ("L1Norm*", lambda m, v, t: (abs(v[np.array([0, 2, 0])]) ** 1.0).sum()),
    ("L1Norm*", lambda m, v, t: 2 * abs(v).sum() - abs(v).sum()),
    ("L1Norm*", lambda m, v, t: jnp.where(v < 0, -v, v).sum()),
    ("L1Norm*", lambda m, v, t: jnp.maximum(v, -v).sum()),
    ("L1Norm*", lambda m, v, t: v @ jnp.ones(4) + (v * jnp.sign(v)).sum()),
    ("L1Norm*", lambda m, v, t: jnp.sqrt(v**2).sum()),
    ("L1Norm*", lambda m, v, t: jax.checkpoint(jax.jit(jax.vmap(custom_abs)))(v).sum()),
    ("L1Norm*", lambda m, v, t: norm(m, 1, axis=0).sum()),
    ("L1Norm* L1Norm*", lambda m, v, t: abs(flat(m, v)).sum()),
    ("L1Norm* L1Norm*", lambda m, v, t: sum(abs(leaf).sum() for leaf in (m, v))),
    ("L1Norm", lambda m, v, t: abs(jnp.diff(v)).sum()),
    ("L1Norm", lambda m, v, t: jnp.where(W > 0, abs(v - np.where(W, 1, np.nan)), 0).sum()),
    ("Hinge*", lambda m, v, t: relu(v).sum()),
    ("Hinge*", lambda m, v, t: jnp.clip(v, 0).sum()),
    ("Hinge*", lambda m, v, t: jnp.clip(v, 0, jnp.inf).sum()),
    ("Hinge*", lambda m, v, t: lax.clamp(0.0, v, jnp.inf).sum()),
    ("Hinge*", lambda m, v, t: jnp.where(v <= 0, 0, v).sum()),
    ("Hinge*", lambda m, v, t: (v * (v > 0)).sum()),
    ("Hinge*", lambda m, v, t: jnp.where(v > 0, t * v, (t - 1) * v).sum()),
    ("Slopes*", lambda m, v, t: (v * (t - (v < 0))).mean()),
    ("Hinge", lambda m, v, t: jnp.where(A.T @ v < 1, 1 - A.T @ v, 0).sum()),
    ("Hinge", lambda m, v, t: optax.hinge_loss(m @ v, np.sign(A[0])).mean()),
    ("Hinge", lambda m, v, t: relu(norm(v) - 1)),
    ("Slopes*", lambda m, v, t: -jnp.minimum(v, 0).sum()),
    ("Slopes*", lambda m, v, t: -jnp.clip(v, max=0).sum()),
    ("Slopes*", lambda m, v, t: jax.nn.leaky_relu(v).sum()),
    ("Slopes*", lambda m, v, t: W @ relu(v)),
    ("Slopes", lambda m, v, t: jnp.maximum(0.3 * (m @ v), -0.7 * (m @ v)).sum()),
    ("Max*", lambda m, v, t: v.max()),
    ("Max*", lambda m, v, t: jnp.maximum(m.max(), v.max())),
    ("Max*", lambda m, v, t: jnp.sort(v)[-1]),
    ("Max*", lambda m, v, t: lax.top_k(v, 1)[0][0]),
    ("Max", lambda m, v, t: -v.min()),
    ("Max", lambda m, v, t: jnp.where(m > v, m, v).sum()),
    ("Max Max*", lambda m, v, t: jnp.ptp(v)),
    ("Max", lambda m, v, t: m.max(0).sum()),
    ("Max", lambda m, v, t: W @ m.max(1)),
    ("Max", lambda m, v, t: A[0] @ m.min(1)),
    ("Max", lambda m, v, t: jnp.clip(v, -1e12).sum()),
    ("Max", lambda m, v, t: jnp.where(v[0] > v[1], v[0], v[1])),
    ("Max", lambda m, v, t: jnp.maximum(jnp.maximum(v[0], v[1]), v[2])),
    ("Max", lambda m, v, t: jnp.maximum(abs(v), m).sum()),
    ("Max", lambda m, v, t: jnp.maximum(abs(v[0]) + 2 * abs(v[1]), t)),
    ("Max", lambda m, v, t: relu(abs(v) - 0.1).sum()),
    ("Max", lambda m, v, t: jnp.array([abs(v[0]), v[1], -v.min()]).max()),
    ("Max", lambda m, v, t: jnp.stack([abs(v), m[0]], 1).max(1).sum()),
    ("Max", lambda m, v, t: relu(m).max()),
    ("Max", lambda m, v, t: norm(m, jnp.inf, axis=1).sum()),
    ("Max", lambda m, v, t: norm(m, 1)),
    ("Max", lambda m, v, t: norm(m, axis=1).max()),
    ("LInfNorm*", lambda m, v, t: norm(v, jnp.inf)),
    ("LInfNorm*", lambda m, v, t: jnp.concatenate([abs(v), abs(m).ravel()]).max()),
    ("LInfNorm", lambda m, v, t: (W * abs(m @ v)).max()),
    ("SumLargest*", lambda m, v, t: lax.top_k(m.ravel(), 3)[0].mean()),
    ("SumLargest*", lambda m, v, t: (t * jnp.sort(v)[::-1][:2]).sum()),
    ("SumLargest*", lambda m, v, t: jnp.sort(v, descending=True)[:2].sum()),
    ("SumLargest", lambda m, v, t: -jnp.sort(v)[:3].sum()),
    ("SumLargest", lambda m, v, t: lax.top_k(abs(v), 2)[0].sum()),
    ("SumLargest", lambda m, v, t: jnp.sort(m[:, :2], 0)[-2:].sum()),
    ("L2Norm*", lambda m, v, t: norm(v)),
    ("L2Norm*", lambda m, v, t: t * norm(m, "fro")),
    ("L2Norm*", lambda m, v, t: jnp.sqrt(v @ v)),
    ("L2Norm*", lambda m, v, t: jnp.mean(abs(v) ** 2) ** 0.5),
    ("L2Norm*", lambda m, v, t: optax.tree.norm((m, v))),
    ("L2Norm*", lambda m, v, t: norm(m, axis=0, keepdims=True).sum()),
    ("L2Norm*", lambda m, v, t: jax.vmap(norm)(m.T).sum()),
    ("L2Norm*", lambda m, v, t: norm(norm(m, axis=1))),
    ("WeightedNorms*", lambda m, v, t: W @ norm(m.T, axis=1)),
    ("WeightedNorms", lambda m, v, t: A[0] @ norm(m - v[None], axis=0)),
    ("L2Norm", lambda m, v, t: jnp.sqrt(m[0] ** 2 + 3 * m[1] ** 2).sum()),
    ("L2Norm", lambda m, v, t: jnp.sqrt((W * v**2).sum())),
    ("L2Norm", lambda m, v, t: v.std()),
    ("L2Norm", lambda m, v, t: jnp.hypot(v[0], v[1])),
    ("L2Norm", lambda m, v, t: abs(jnp.fft.fft(v)).sum()),
    ("MaxEigenvalue*", lambda m, v, t: eigvalsh(m)[-1]),
    ("MaxEigenvalue*", lambda m, v, t: t * jnp.linalg.eigh(m)[0].max()),
    ("MaxEigenvalue", lambda m, v, t: -eigvalsh(m)[0]),
    ("MaxEigenvalue", lambda m, v, t: eigvalsh(m @ m.T, symmetrize_input=False)[-1]),
    ("MaxEigenvalue", lambda m, v, t: eigvalsh(jnp.stack([m, A * m]))[:, -1].sum()),
    ("NuclearNorm*", lambda m, v, t: norm(m, "nuc")),
    ("NuclearNorm*", lambda m, v, t: -t * svd(m, full_matrices=False)[1].sum()),
    ("NuclearNorm", lambda m, v, t: abs(eigvalsh(m)).sum()),
    ("SpectralNorm*", lambda m, v, t: norm(m, 2)),
    ("SpectralNorm", lambda m, v, t: svdvals(m[:3])[0]),
    ("SpectralNorm", lambda m, v, t: abs(eigvalsh(m)).max()),
    ("", lambda m, v, t: norm(v) ** 2 + norm(m) ** 4 + t * norm(v) * norm(v)),
    ("", lambda m, v, t: eigvalsh(m).sum() + jnp.sort(v).sum()),
    ("", lambda m, v, t: jnp.median(m) - abs(v).sum() + v.min() - norm(m, "nuc")),
    ("", lambda m, v, t: v @ relu(m @ v) + jnp.clip(v, 0, 1).sum()),
    ("", lambda m, v, t: eigvalsh(m)[1] + svdvals(m)[-1] + jnp.sqrt(v @ v + 1)),
    ("", lambda m, v, t: jnp.where(v > 0.1, v, 0).sum()),
]


def on_tree(case):
    return lambda x, t: case(x["m"], x["v"], t)


@pytest.mark.parametrize("start", range(0, len(CASES), 20))
def test_terms_values_and_slopes(start):
    chunk = CASES[start : start + 20]
    funs = [on_tree(case) for _, case in chunk]

    def evaluate(x, direction, t):
        def both(fun):
            return lambda x: jnp.stack([vu.trace(fun)(x, t), fun(x, t)])

        return [jnp.stack(jax.jvp(both(fun), (x,), (direction,))) for fun in funs]

    results = run_once(evaluate, X, DIRECTION, T)
    for (expected, case), fun, result in zip(chunk, funs, results, strict=True):
        line = f"line {case.__code__.co_firstlineno}"
        assert structure(vu.trace(fun), X, T) == expected, line
        np.testing.assert_allclose(*np.asarray(result).T, 1e-11, 1e-12, False, line)
