"""Patterns and banded factors, beside dense Jacobians and NumPy's solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy import sparse

from vujax._jax.sparsity import is_wide, patterns
from vujax._linalg.banded import Band

RNG = np.random.default_rng(0)
PLACES, STAGE = RNG.integers(0, 120, 50), RNG.normal(size=(3, 4)) * [1, 0, 1, 1]
EDGES = BCOO.fromdense(RNG.normal(size=(30, 120)) * (RNG.random((30, 120)) < 0.03), nse=150)
EXACT = [
    lambda x: jnp.sin(jnp.diff(x.reshape(10, 12), 2, 1)).T[::-1],
    lambda x: jnp.pad(x, 2, constant_values=1)[1:] * jnp.roll(jnp.append(x, x[:3]), 5),
    lambda x: x[PLACES] - x[PLACES[::-1]] ** 2,
    lambda x: jax.ops.segment_sum(x[:50] ** 2, PLACES % 7, 7),
    lambda x: x.reshape(30, 4) @ STAGE.T + (STAGE @ x.reshape(4, 30)).T,
    lambda x: jnp.einsum("bi,bij->bj", x[:20].reshape(10, 2), x[20:80].reshape(10, 2, 3)),
    lambda x: jnp.linalg.norm(x.reshape(2, 60), axis=0),
    lambda x: jax.grad(lambda x: jnp.sum(jnp.cosh(x[PLACES] - x[10:60])))(x),
    lambda x: jnp.convolve(x, np.array([1.0, 0, -2, 1]), "same"),
    lambda x: jax.scipy.signal.convolve2d(x.reshape(10, 12), STAGE, "valid"),
    lambda x: jax.grad(lambda x: jnp.sum(jnp.convolve(x, np.ones(3)) ** 4))(x),
    lambda x: jnp.append(EDGES @ x, EDGES.T @ x[:60].reshape(30, 2)),
]


@pytest.mark.parametrize("fun", EXACT)
def test_pattern_is_that_of_the_jacobian(fun):
    x = jnp.asarray(RNG.normal(size=120))
    (found,) = patterns(lambda d: jax.jvp(fun, (x,), (d,))[1], x)
    assert not is_wide(found).any()
    np.testing.assert_array_equal(found[:, :-1].toarray(), jax.jacfwd(fun)(x).reshape(-1, 120) != 0)


def test_long_sums_and_unknown_operations_are_wide():
    found = patterns(lambda d: [jnp.append(d[:2], d.sum()), jnp.cumsum(d[:3])], jnp.ones(120))
    assert [is_wide(a).tolist() for a in found] == [[False, False, True], [True] * 3]


@pytest.mark.parametrize("reach", [4, 20], ids=["by rows", "by blocks"])
def test_a_shuffled_band_is_found_and_solved(reach):
    order = RNG.permutation(150)
    matrix = (
        np.eye(150) + sum(np.diag(RNG.normal(size=150 - k), k) for k in range(1, reach + 1)) / 8
    )
    matrix, rhs = (matrix @ matrix.T)[order][:, order], RNG.normal(size=150)
    band = Band(sparse.csr_array(matrix != 0))
    assert band.width == reach
    colours = band.colours()
    assert all(len(set(colours[row != 0])) == np.count_nonzero(row) for row in matrix)
    values = jnp.asarray(matrix[band.rows, band.columns])
    np.testing.assert_allclose(
        band.solve(band.factorize(values), rhs), np.linalg.solve(matrix, rhs)
    )
    assert not band.factorize(values - (band.rows == band.columns)).definite
