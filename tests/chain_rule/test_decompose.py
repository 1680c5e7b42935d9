"""Decompositions with known answers, and the kernel under JAX's transformations."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import vujax as vu
from benchmarks.published_problems import maxquad

pytestmark = pytest.mark.usefixtures("strict")


def affine(x, a, b):
    return a @ x + b


MAX = vu.compose(vu.Max(), affine)
CONE = vu.compose(vu.L2Norm(), lambda x: x[:2]) + vu.smooth(
    lambda x: 3 * x[0] + 4 * x[1] + (x[2] - 1) ** 2
)
EIGENVALUE = vu.compose(
    vu.MaxEigenvalue(), lambda x: jnp.array([[x[0], x[1]], [x[1], -x[0]]])
) + vu.smooth(lambda x: x[2] ** 2)


@pytest.mark.parametrize(
    ("f", "x", "dim_v", "u_grad", "transversal"),
    [
        (CONE, [0.0, 0, 0], 2, [0, 0, -2], True),
        (EIGENVALUE, [0.0, 0, 1], 2, [0, 0, 2], True),
        (vu.SumLargest(2), [3.0, 1, 1], 1, [1, 0.5, 0.5], True),
        (vu.compose(vu.Max(), lambda x: (x[0], x[0], x[1])), [0.0, 0, 0], 1, [0.5, 0.5, 0], False),
        (vu.L1Norm(), [1, 1e-8, 0], 1, [1, 1, 0], True),
        (vu.NuclearNorm(), np.diag([2.0, 0, 0]), 4, np.diag([1, 0, 0]), True),
        (vu.SpectralNorm(), np.eye(2), 2, np.eye(2) / 2, True),
    ],
)
def test_known_answers(f, x, dim_v, u_grad, transversal):
    d = vu.decompose(f, x).check()
    assert (d.dim_v, d.dim_u, d.transversal) == (dim_v, np.size(x) - dim_v, transversal)
    assert_allclose(d.u_grad, u_grad, atol=1e-14)


def test_the_u_gradient_points_downhill_where_the_plain_one_does_not():
    x, args = np.zeros(2), (np.array([[1.0, 1], [-5, 1]]), 0.0)
    d = vu.decompose(MAX, x, *args)
    assert d.dim_v == 1
    assert_allclose(d.u_grad, [0, 1], atol=1e-15)
    plain = jax.jit(jax.grad(MAX))(x, *args)
    assert np.max(args[0] @ -plain) > 0 > np.max(args[0] @ -d.u_grad)


def test_float32_tells_close_rows_apart():
    d = vu.decompose(MAX, np.zeros(2, "f"), np.array([[1, 1], [1 + 2**-12, 1]], "f"), 0.0)
    assert d.dim_v == 1
    assert d.u_grad.dtype == d.value.dtype == np.float32
    assert_allclose(d.u_grad, [0, 1], atol=1e-6)


def test_maxquad_at_its_published_minimiser():
    x = [-0.12625658060784, -0.03437830253436, -0.00685719866363, 0.02636065787685]
    x += [0.06729492268391, -0.27839950072585, 0.07421866459664, 0.13852404793680]
    x += [0.08403122337963, 0.03858030992197]
    d = vu.decompose(vu.compose(vu.Max(), maxquad), x, tol=1e-9).check()
    assert d.dim_v == 3
    assert_allclose(np.linalg.norm(d.u_grad), 8.4e-9, rtol=0.02)
    assert_allclose(d.value, -0.8414083, atol=1e-7)


def test_methods_work_point_by_point_on_a_batch():
    d = vu.batch_decompose(vu.Max(), jnp.array([[1.0, 0, 0], [1, 1, 0], [1, 1, 1]]))
    assert_array_equal(d.dim_u, [3, 2, 1])
    w = np.array([1.0, 2, 6])
    along = np.array([w, [1.5, 1.5, 6], [3, 3, 3]])
    assert_allclose(d.project_u(w), along)
    assert_allclose(d.project_v(np.stack([w, w, w])), w - along, atol=1e-14)
    for basis, coordinates, dims, parts in [
        (d.u_basis(), d.restrict_u(w), [3, 2, 1], along),
        (d.v_basis(), d.restrict_v(w), [0, 1, 2], w - along),
    ]:
        for b, c, dim, part in zip(
            *map(np.asarray, (basis, coordinates, dims, parts)), strict=True
        ):
            assert_allclose(b.T @ b, np.diag(np.arange(3) < dim), atol=1e-14)
            assert_allclose(b @ c, part, atol=1e-14)


def test_a_pytree_with_masks_and_rows_keeps_its_dtypes():
    f = vu.compose(vu.L1Norm(), lambda p: p["w"]) + vu.compose(
        vu.Max(), lambda p: (p["w"].sum(), p["b"])
    )
    d = vu.decompose(f, {"w": np.array([0, 2], "f"), "b": jnp.bfloat16(2)}).check()
    assert (d.dim_v, d.u_grad["w"].dtype, d.u_grad["b"].dtype) == (2, "float32", "bfloat16")
    assert_allclose(d.u_grad["w"], [0, 1], atol=1e-6)
    assert float(d.u_grad["b"]) == 1


def test_jit_vmap_and_scan_agree():
    rng = np.random.default_rng(0)
    a, offsets = rng.normal(size=(4, 3)), -np.triu(np.ones((4, 4)), 1)

    def one(b):
        d = vu.decompose(MAX, np.zeros(3), a, b)
        return d.dim_v, d.u_grad

    scanned = jax.jit(lambda: jax.lax.scan(lambda _, b: (None, one(b)), None, offsets)[1])()
    assert_array_equal(scanned[0], [0, 1, 2, 3])
    chex.assert_trees_all_close(jax.vmap(one)(offsets), scanned, atol=1e-14)


def test_new_points_weights_and_tolerances_trace_nothing():
    @chex.assert_max_traces(1)
    def phi(x, shift):
        return x - shift

    for t in 1.0, 2.0:
        f = t * vu.compose(vu.L1Norm(t), phi)
        d = vu.decompose(f, np.array([t, 5.0]), t, tol=t * 1e-9)
        assert_array_equal(d.u_grad, [0, t * t])


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_kernel_lowers_with_no_host_callback_and_at_full_precision(platform):
    f = MAX + vu.compose(vu.L1Norm(), lambda x, *_: x)
    f += vu.compose(vu.MaxEigenvalue(), lambda x, *_: x.reshape(2, 2))
    run = jax.jit(lambda xs, a: vu.batch_decompose(f, xs, a, 0.0, chunk_size=2))
    arguments = np.zeros((5, 4), "f"), np.zeros((20, 4), "f")
    text = jax.export.export(run, platforms=[platform])(*arguments).mlir_module()
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(infeed|outfeed|send|recv)", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


def test_a_custom_vjp_inside_phi():
    @jax.custom_vjp
    def square(x):
        return x**2

    square.defvjp(lambda x: (x**2, x), lambda x, g: (2 * x * g,))
    d = vu.decompose(vu.compose(vu.Max(), square), [1.0, -1.0, 0.5]).check()
    assert_allclose(d.u_grad, [1, -1, 0], atol=1e-15)


def test_has_aux():
    def phi(x):
        return 2 * x, {"sum": x.sum()}

    x = np.array([1.0, 1.0])
    (value, aux), gradient = vu.value_and_u_grad(vu.compose(vu.Max(), phi), has_aux=True)(x)
    assert (value, aux) == (2, {"sum": 2})
    assert_allclose(gradient, [1, 1])
    f = vu.compose(vu.Max(), phi, has_aux=True) + vu.smooth(jnp.sum)
    gradient, aux = vu.u_grad(f, has_aux=True)(x)
    assert aux == {"sum": 2}
    assert_allclose(gradient, [2, 2])


def test_a_million_weights_need_a_few_copies_of_themselves():
    size, rng = 10**6, np.random.default_rng(0)
    w = (rng.normal(size=size) * (rng.random(size) < 0.5)).astype("f")
    centres = rng.normal(size=(4, size)).astype("f")

    def losses(w, centres):
        loss = jnp.mean((w[None] - centres) ** 2, 1)
        return loss - jax.lax.stop_gradient(loss) - np.array([0, 0, 0, 1], "f")

    f = vu.compose(vu.Max(), losses) + 1e-6 * vu.L1Norm()
    run = jax.jit(lambda w, c: vu.decompose(f, w, c)).lower(w, centres).compile()
    assert run.memory_analysis().temp_size_in_bytes < 40 * w.nbytes
    d = run(w, centres).check()
    assert int(d.dim_v) == np.sum(w == 0) + 2

    gradients = (2 * (w - centres[:3].astype(float)) / size + 1e-6 * np.sign(w)) * (w != 0)
    basis = np.linalg.qr((gradients[1:] - gradients[0]).T)[0]
    assert_allclose(d.u_grad, gradients[0] - basis @ (gradients[0] @ basis), atol=1e-10)
    with pytest.raises(ValueError, match="project_u and project_v are matrix-free"):
        d.u_basis()
