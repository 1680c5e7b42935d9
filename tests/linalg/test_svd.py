"""An infinite entry, on which LAPACK's singular value decomposition may never end."""

import subprocess
import sys

PROGRAM = """
import jax, jax.numpy as jnp, numpy as np, vujax as vu
good = np.random.default_rng(0).normal(size=(3, 3)).astype("float32")
batch = np.stack([good, good])
batch[1, 0, 0] = np.inf
left, values, right = np.linalg.svd(good)

found = vu.batch_decompose(vu.compose(vu.NuclearNorm(), lambda x: 2 * x), batch)
assert list(found.status) == [vu.Status.OK, vu.Status.NONFINITE]
np.testing.assert_allclose(found.u_grad[0], 2 * left @ right, atol=1e-5)

for h, kept in (vu.NuclearNorm(), [1, 1, 1]), (vu.SpectralNorm(), [1, 0, 0]):
    shrunk = jax.vmap(lambda y: h.prox(y, 0.01))(batch)
    np.testing.assert_allclose(shrunk[0], good - 0.01 * left * kept @ right, atol=1e-5)
    assert jnp.isnan(shrunk[1]).all()
"""


def test_an_infinite_matrix_does_not_hang_its_batch():
    subprocess.run([sys.executable, "-c", PROGRAM], check=True, timeout=120)
