"""The plain spellings of products and decompositions, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from vujax._linalg.spelled_out import spelled_out

pytestmark = pytest.mark.usefixtures("strict")


def respelled(function, *arrays):
    eqn = jax.make_jaxpr(function)(*arrays).eqns[-1]
    return [np.asarray(a) for a in jax.jit(spelled_out(eqn))(*arrays)]


def spectra(order, dtype):
    """Ordinary, repeated, graded, singular and zero, and near both ends of the dtype's range."""
    rng, huge = np.random.default_rng(order), np.finfo(dtype).max ** 0.8
    ordinary, repeated = rng.normal(size=order), rng.integers(-1, 2, order)
    graded, single = np.logspace(0, -20, order), np.eye(order)[0]
    return np.array(
        [ordinary, repeated, graded, single, 0 * single, huge * ordinary, ordinary / huge]
    )


def frames(count, rows, columns):
    return np.linalg.qr(np.random.default_rng(rows).normal(size=(count, rows, columns)))[0]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("order", [1, 2, 5, 12])
def test_eigenvalues_and_vectors(order, dtype):
    values = spectra(order, dtype)
    q = frames(len(values), order, order)
    matrices = (q * values[:, None]) @ q.mT
    given = (np.tril(matrices) + 7 * np.triu(matrices, 1)).astype(dtype)
    vectors, found = respelled(lambda a: jax.lax.linalg.eigh(a, symmetrize_input=False), given)
    error = 8 * order * np.finfo(dtype).eps
    sizes = np.abs(values).max(1, keepdims=True)
    assert found.dtype == vectors.dtype == dtype
    assert np.all(np.abs(found - np.sort(values)) <= error * sizes)
    assert np.all(np.abs(matrices @ vectors - vectors * found[:, None]) <= error * sizes[..., None])
    assert np.abs(vectors.mT @ vectors - np.eye(order)).max() <= error


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(1, 4), (3, 15), (9, 4), (12, 12)])
def test_singular_values(shape, dtype):
    values = np.abs(spectra(min(shape), dtype))
    left, right = (frames(len(values), length, min(shape)) for length in shape)
    given = ((left * values[:, None]) @ right[::-1].mT).astype(dtype)
    (found,) = respelled(lambda a: jax.lax.linalg.svd(a, compute_uv=False), given)
    error = 8 * max(shape) * np.finfo(dtype).eps * values.max(1, keepdims=True)
    assert np.all(np.abs(found - np.sort(values)[:, ::-1]) <= error)


def test_a_matrix_that_is_not_finite_has_no_eigenvalues():
    matrices = np.stack([np.eye(3)] * 3)
    matrices[:2, 2, 0] = np.nan, np.inf
    _, values = respelled(lambda a: jax.lax.linalg.eigh(a, symmetrize_input=False), matrices)
    np.testing.assert_array_equal(values, [[np.nan] * 3, [np.nan] * 3, [1] * 3])


@pytest.mark.parametrize(
    ("axes", "formula"),
    [
        ((((2,), (0,)), ((), ())), "abc,cBd->abBd"),
        ((((2, 1), (0, 1)), ((), ())), "abc,cbd->ad"),
        ((((2,), (0,)), ((1,), (1,))), "abc,cbd->bad"),
        ((((), ()), ((2, 1), (0, 1))), "abc,cbd->cbad"),
    ],
)
def test_products(axes, formula):
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(2, 3, 4)), rng.normal(size=(4, 3, 5))
    (found,) = respelled(lambda a, b: jax.lax.dot_general(a, b, axes), left, right)
    np.testing.assert_allclose(found, np.einsum(formula, left, right), atol=1e-14)


def test_large_matrices_and_singular_vectors_are_left_to_the_library():
    for function, order in (jax.lax.linalg.eigh, 13), (jax.lax.linalg.svd, 3):
        assert spelled_out(jax.make_jaxpr(function)(jnp.eye(order)).eqns[-1]) is None
