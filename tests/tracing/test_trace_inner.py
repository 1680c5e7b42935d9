"""Inner kinks, nested or left in Φ, are found where a point sits on them, and only there."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import jax.scipy.sparse.linalg
import numpy as np
import optax
import pytest
from jax import lax
from jax.experimental import sparse
from jax.experimental.scheduling_groups import xla_metadata_call
from jax.experimental.xla_metadata import set_xla_metadata
from jax.nn import relu
from jax.numpy.linalg import eigh, eigvalsh, norm, svdvals

import vujax as vu
from tests.tracing.helpers import run_once
from vujax._chain_rule.local import Local
from vujax._linalg.arrays import largest
from vujax._tracing import primitives

AWAY = [0.3, -1.7, 0.9, 2.2]
ZERO, TIE, ONE = [0.0, -1.7, 0.9, 2.2], [2.2, -1.7, 0.9, 2.2], [1.0, -1.7, 0.9, 2.2]
ORIGIN = [0.0] * 4
W = np.array([[1.0, 0.0, 0.0, 0.0], [0.5, 1.0, 0.2, 0.0]])


def recurrent(x):
    # The second carry comes to depend on x only after a step.
    def step(carry, entry):
        return (carry[0] + entry, carry[0]), jnp.abs(carry[1] - 1)

    return lax.scan(step, (0.0, 0.0), x)[1].sum()


@jax.custom_vjp
def halved_below_one(x):
    return lax.while_loop(lambda a: a > 1.5, lambda a: jnp.abs(a - 2.2) / 2, x)


halved_below_one.defvjp(lambda x: (halved_below_one(x), None), lambda _, g: (g,))


def pool(x):
    return lax.reduce_window(jnp.roll(x, 1), -jnp.inf, lax.max, (2,), (2,), "VALID")


def solve(x):
    return jax.scipy.sparse.linalg.cg(lambda v: (1 + jnp.abs(x)) * v, jnp.ones(4))[0]


# A function, a point on an inner kink, and a point on none that might seem to be.
ON_AND_OFF = [
    (lambda x: -abs(x).sum(), ZERO, [1e-300, 1, 1, 1]),
    (lambda x: -abs(0.1 * x[0] + 0.2 * x[1] - 0.3 * x[2]), [1, 1, 1, 0], [1, 1, 1 + 1e-9, 0]),
    (lambda x: -abs(np.array([0.1, 0.2, -0.3, 0]) @ x), [1, 1, 1, 0], AWAY),
    (lambda x: -abs((1e9 + x[0]) - 1e9), ZERO, AWAY),
    (lambda x: np.array([-1.0, 1, 1, 1]) @ abs(x), ZERO, [1, 0, 0, 0]),
    (lambda x: jnp.minimum(x[0], x[3]), TIE, ZERO),
    (lambda x: (-x).min(), TIE, [1, 1, 2, 3]),
    (lambda x: jnp.median(x[:3]), [0.9, -1.7, 0.9, 0], [1, 2, 3, 3]),
    (lambda x: jnp.sort(x)[1], [0, 1, 1, 2], TIE),
    (lambda x: jnp.prod(lax.top_k(x, 2)[0]), [0.9, -1.7, 0.9, 2.2], [0, 0, 1, 2]),
    (lambda x: jnp.exp(lax.top_k(x, 2)[0].sum()), [0.9, -1.7, 0.9, 2.2], TIE),
    (lambda x: x[jnp.argmax(x)], TIE, [0, 0, 1, 2]),
    (lambda x: x[jnp.argsort(x)][0], TIE, AWAY),
    (lambda x: jnp.sin(norm(x)), ORIGIN, ZERO),
    (lambda x: jnp.sqrt(x[0] ** 4 + x[0] ** 2 * x[2]), ZERO, AWAY),
    (lambda x: abs(x[0]) ** 1.5, ZERO, AWAY),
    (lambda x: jnp.arccos(x[0]), ONE, ZERO),
    (lambda x: jnp.arctan2(x[0], x[1]), ZERO, [0, 1, 0, 0]),
    (lambda x: jnp.maximum(jnp.ceil(x[0]), 1.5), ONE, AWAY),
    (lambda x: (jnp.floor(x[0]) >= 1) * x[1], ONE, [1.5, 1, 1, 1]),
    (lambda x: jnp.round(x[0]), [0.5, 0, 0, 0], ONE),
    (lambda x: x[0].astype(int) * x[1], ONE, ZERO),
    (lambda x: x[0] % 0.5, ONE, AWAY),
    (lambda x: jnp.sign(relu(x[0])), ZERO, ONE),
    (lambda x: lax.cummax(x).sum(), TIE, AWAY),
    (lambda x: pool(x).sum(), TIE, [1, 1, 2, 2]),
    (lambda x: jax.ops.segment_max(x, jnp.array([0, 1, 1, 0]), 2).sum(), TIE, [1, 1, 2, 2]),
    (lambda x: jax.ops.segment_min(x, jnp.array([0, 1, 1, 0]), 2).sum(), TIE, [1, 1, 2, 2]),
    (lambda x: -eigvalsh(jnp.diag(x))[-1], TIE, [0, 0, 1, 2]),
    (lambda x: eigvalsh(jnp.diag(x))[1], [0, 1, 1, 2], TIE),
    (lambda x: eigh(jnp.diag(x))[1][0, 0], TIE, AWAY),
    (lambda x: norm(jnp.diag(x), "nuc") ** 2, ZERO, TIE),
    (lambda x: svdvals(jnp.diag(x))[-1], ZERO, TIE),
    (lambda x: abs(x.reshape(2, 2)).sum(1).max(), [0, 5, 1, 1], [0, 1, 2, 2]),
    (lambda x: norm(x.reshape(2, 2), axis=1).max(), ORIGIN, [0, 0, 1, 1]),
    (lambda x: x[3] * relu(x[2] * relu(x[1])), [1, 0, 1, 1], AWAY),
    (lambda x: x[3] * relu(x[2] * relu(x[1]) + x[0]), ZERO, AWAY),
    (lambda x: jnp.sin(relu(x[:2]).max()), [0, -1, 1, 1], [-1, -1, 1, 1]),
    (lambda x: jax.checkpoint(lambda x: jnp.tanh(relu(W @ x)))(x).sum(), ZERO, AWAY),
    (lambda x: jnp.tanh(relu((W * [[1], [0]]) @ x)).sum(), ZERO, AWAY),
    (recurrent, ONE, ZERO),
    (lambda x: lax.cond(x[3] > 1, jnp.abs, jnp.sin, x[0]), ZERO, ORIGIN),
    (lambda x: lax.cond(x[0] > 1, jnp.cos, jnp.sin, x[0]), ONE, ZERO),
    (lambda x: halved_below_one(x[0]), TIE, [3, 0, 0, 0]),
    (lambda x: solve(x).sum(), ZERO, AWAY),
    (lambda x: x[0] * lax.stop_gradient(jnp.sign(x[0])), ZERO, AWAY),
    (lambda x: lax.stop_gradient(x[0] > 0) * abs(x[1]), ZERO, [1, 0, 0, 0]),
    (lambda x: vu.L2Norm()(x), ORIGIN, ZERO),
    (lambda x: jnp.copysign(x[1], x[0]), ZERO, AWAY),
    (lambda x: jnp.interp(x[0], np.arange(4.0), np.array(AWAY)), ONE, AWAY),
    (lambda x: jnp.clip(x, 0, 2).sum(), [2, 1, 1, 1], AWAY),
]


@pytest.mark.parametrize("start", range(0, len(ON_AND_OFF), 19))
def test_flag_is_raised_on_the_kink_only(start):
    chunk = ON_AND_OFF[start : start + 19]

    def flag(fun, x):
        at = Local(vu.trace(fun), x, (), None)
        return at.irregular | (largest([0.0, *(at.flat.weights or ())]) > 0)

    def flags(points):
        return [flag(case[0], x) for case, x in zip(chunk, points, strict=True)]

    results = run_once(jax.vmap(flags), [np.array(case[1:], float) for case in chunk])
    assert dict(enumerate(np.array(results).tolist(), start)) == {
        start + i: [True, False] for i in range(len(chunk))
    }


@pytest.mark.parametrize(
    "fun",
    [
        jax.nn.logsumexp,
        jax.nn.softmax,
        jax.nn.log_softmax,
        jax.nn.softplus,
        jax.nn.log_sigmoid,
        jax.nn.gelu,
        jax.nn.silu,
        jnp.sinc,
        jnp.var,
        lambda x: jnp.linalg.slogdet(jnp.diag(x + 1))[1] + jnp.linalg.det(jnp.outer(x, x)[1:, 1:]),
        lambda x: jax.scipy.stats.norm.logcdf(x),
        lambda x: sparse.BCOO((np.ones(1), np.zeros((1, 2), int)), shape=(2, 4)) @ x,
        lambda x: jnp.logaddexp(x[0], x[1]),
        lambda x: optax.sigmoid_binary_cross_entropy(x, jnp.ones(4)),
        lambda x: optax.softmax_cross_entropy_with_integer_labels(x, jnp.array(1)),
        lambda x: jnp.sqrt(x @ x + 1e-8) + x[0] ** 3.0 + 2 ** x[1],
        lambda x: x * abs(lax.stop_gradient(x)) + abs(jnp.zeros(4)).max(),
        lambda x: jnp.linalg.solve(jnp.eye(4) + jnp.outer(x, x), x),
        lambda x: lax.scan(lambda c, a: (c + abs(a), x * abs(c)), 0.0, jnp.zeros(3))[1],
    ],
)
def test_smooth_code_has_no_kinks(fun):
    assert vu.find_kinks(fun, jnp.zeros(4)) == []


def test_cancelling_kinks_are_no_term_at_any_tolerance():
    softplus = vu.trace(lambda x: jnp.maximum(x - 1, 0) + jnp.log1p(jnp.exp(-abs(1 - x))))
    d = run_once(jax.vmap(lambda x: vu.decompose(softplus, x, tol=1e-6)), np.array([1, 1 + 1e-7]))
    assert d.status.tolist() == [vu.Status.OK] * 2 and d.dim_v.tolist() == [0, 0]
    np.testing.assert_allclose(d.u_grad, 0.5, atol=1e-7)


@pytest.mark.parametrize(
    ("fun", "gradient"), [(lambda x: -abs(x[0]), [-1, 0]), (lambda x: jnp.minimum(*x), [1, 0])]
)
def test_concave_kinks(fun, gradient):
    d = run_once(jax.vmap(lambda x: vu.decompose(vu.trace(fun), x)), np.array([[0.0, 0], [1, 2]]))
    assert d.status.tolist() == [vu.Status.INNER_KINK, vu.Status.OK]
    assert d.u_grad.tolist()[1] == gradient


def test_the_sign_of_a_weight_is_checked_at_run_time():
    def fun(m, weight):
        return weight * eigvalsh(m)[-1] + (m**2).sum()

    def both(*point):
        d = vu.decompose(vu.trace(fun), *point)
        plain = jax.grad(fun)(*point), jax.hessian(fun)(*point).reshape(4, 4)
        return d.status, d.dim_v, d.u_grad, vu.u_hessian(vu.trace(fun), *point), *plain

    xs = np.array([np.zeros((2, 2))] * 4 + [[[1.0, 2.0], [2.0, -3.0]]])
    results = run_once(jax.vmap(both), xs, np.array([2.0, 0.0, -2.0, np.nan, -2.0]))
    statuses, dims, gradients, hessians, plain_gradients, plain_hessians = map(np.asarray, results)
    ok = vu.Status.OK
    assert statuses.tolist() == [ok, ok, vu.Status.INNER_KINK, vu.Status.BAD_PARAMETER, ok]
    assert dims[:2].tolist() == [2, 0]
    np.testing.assert_allclose(hessians[1], 2 * np.eye(4), atol=1e-12)
    np.testing.assert_allclose(gradients[4], plain_gradients[4])
    np.testing.assert_allclose(hessians[4], plain_hessians[4], atol=1e-12)


def test_unknown_operations_name_their_line():
    def fun(x):
        return jax.pure_callback(np.abs, jax.ShapeDtypeStruct(x.shape, x.dtype), x).sum()

    line = fun.__code__.co_firstlineno + 1
    with pytest.raises(vu.UnsupportedKink, match=rf"pure_callback.*inner.py:{line} .*vu.smooth"):
        vu.decompose(vu.trace(fun), jnp.ones(2))

    def through_a_reference(x):
        cell = jax.new_ref(jnp.zeros(2))
        cell[...] = x
        return abs(cell[...]).sum()

    with pytest.raises(vu.UnsupportedKink, match="swap"):
        vu.trace(through_a_reference)(jnp.ones(2))
    with pytest.raises(vu.UnsupportedKink, match="pure_callback"):
        vu.trace(lambda x: lax.map(fun, x).sum())(jnp.ones((2, 2)))
    on_data = vu.trace(lambda x, data: fun(data) * x)
    assert on_data(2.0, jnp.array([1.0, -2.0])) == 6
    assert vu.find_kinks(lambda x: lax.stop_gradient(fun(x)) * x, jnp.ones(2)) == []


@pytest.mark.parametrize(
    "hinted", [lambda x: set_xla_metadata(abs(x), tag="a"), xla_metadata_call(jnp.abs, tag="a")]
)
def test_a_hint_to_the_compiler_hides_no_kink(hinted):
    d = vu.decompose(vu.trace(lambda x: hinted(x).sum()), jnp.array(ZERO)).check()
    assert d.dim_v == 1
    np.testing.assert_allclose(d.u_grad, np.sign(ZERO))


def test_every_primitive_of_jax_has_a_class():
    # Other libraries in this process define primitives of their own.
    script = (
        "import gc, jax.extend.core as core, jax.scipy.special, jax.experimental.sparse\n"
        "print(*{p.name for p in gc.get_objects() if isinstance(p, core.Primitive)})"
    )
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    names = set(output.stdout.decode().split())
    assert len(names) > 200
    assert names - primitives.SUPPORTED - primitives.REFUSED == set()
    assert not primitives.SUPPORTED & primitives.REFUSED


@pytest.mark.parametrize(
    "mask",
    [
        lambda y: jnp.where(y > 0, y, 0),
        lambda y: jnp.where(y > 0, np.arange(1.0, 4) * y, 0),
        lambda y: jnp.where(y**2 > 0, y**2, 0),
    ],
)
def test_a_masked_nan_gives_the_value_as_written_or_a_failure(mask):
    def compared(x, data):
        return jnp.where(mask(x - data) < 0.25, 5.0, 7.0).sum()

    x, data = np.array([2.0, 1.0, -1.0]), np.array([0.0, np.nan, 1.0])
    assert vu.decompose(vu.trace(compared), x, data).value == compared(x, data)
    d = vu.decompose(vu.trace(lambda x, data: mask(x - data).sum()), x, data)
    assert d.status == vu.Status.NONFINITE or d.value == mask(x - data).sum()
