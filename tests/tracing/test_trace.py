"""`trace` and `find_kinks` as a user meets them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.nn import relu
from jax.numpy.linalg import norm

import vujax as vu
import vujax.optax
from tests.tracing.helpers import run_once, structure

RNG = np.random.default_rng(0)
PARAMS = {"first": RNG.normal(size=(5, 7)), "second": RNG.normal(size=7) * (np.arange(7) > 1)}
DATA = RNG.normal(size=(3, 11, 5))


def losses(params, data):
    hidden = relu(data @ params["first"])
    return jnp.mean((hidden @ params["second"] - 1) ** 2, 1)


def worst_group(params, data, offsets):
    each = losses(params, data) - offsets
    penalty = sum(abs(leaf).sum() for leaf in jax.tree.leaves(params))
    return each.max() + each.mean() + 0.1 * penalty


DECLARED = (
    vu.compose(
        vu.separable([vu.Max(), vu.smooth(lambda each, *_: each.mean())]),
        lambda params, data, offsets: [losses(params, data) - offsets] * 2,
    )
    + 0.1 * vu.L1Norm()
)


def line_of(function, offset):
    return function.__code__.co_firstlineno + offset


def test_every_spelling_of_a_hinge_is_stationary_at_its_kink():
    spellings = (
        relu,
        lambda x: jnp.maximum(x, 0),
        lambda x: jnp.clip(x, 0),
        lambda x: jnp.where(x > 0, x, 0),
    )
    f = vu.trace(lambda xs: sum(hinge(x) - x / 4 for hinge, x in zip(spellings, xs, strict=True)))

    def run(xs):
        return vu.decompose(f, xs), vu.min_norm_subgradient(f, xs)

    d, shortest = run_once(run, tuple(np.zeros(4)))
    assert (d.status, d.dim_v, shortest.status) == (vu.Status.OK, 4, vu.Status.OK)
    np.testing.assert_allclose(shortest.grad, 0, atol=1e-12)
    np.testing.assert_allclose(shortest.multipliers, 0.25)


def test_prox_grad_steps_onto_the_kink():
    f = vu.trace(lambda x: (jnp.maximum(x[0], -x[0] / 2 + 3) + x[1], x[0] + 1))
    (value, aux), gradient = run_once(
        vu.value_and_prox_grad(f, 1.0, has_aux=True), np.array([2.25, 1])
    )
    assert (value, aux) == (3.25, 3.25)
    np.testing.assert_allclose(gradient, [0.25, 1])


def test_a_squared_norm_is_smooth():
    a = np.array([1.0, 2.0])
    f = vu.trace(lambda x: norm(x - a) ** 2 + jax.checkpoint(lambda x: norm(x - a) ** 2)(x))
    d, hessian = run_once(lambda x: (vu.decompose(f, x), vu.u_hessian(f, x)), a)
    assert (d.status, d.dim_v, d.u_grad.tolist()) == (vu.Status.OK, 0, [0, 0])
    np.testing.assert_array_equal(hessian, 4 * np.eye(2))


def test_worst_group_of_a_relu_network_is_the_declared_function():
    def summary(f):
        def run(params, data):
            d = vu.decompose(f, params, data, losses(params, data), tol=1e-12)
            return d.status, d.dim_v, d.value, d.u_grad

        return run

    on_a_kink = DATA * (np.arange(11) > 0)[:, None]
    on_a_kink[0, 0, :2] = PARAMS["first"][1, 3], -PARAMS["first"][0, 3]
    ours = run_once(
        jax.vmap(summary(vu.trace(worst_group)), (None, 0)), PARAMS, np.stack([DATA, on_a_kink])
    )
    assert ours[0].tolist() == [vu.Status.OK, vu.Status.INNER_KINK]
    theirs = run_once(summary(DECLARED), PARAMS, DATA)
    assert theirs[1] == 2 + 2
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(np.asarray(a)[0], b, atol=1e-10)


def test_the_forward_pass_is_shared_and_l1_is_a_mask():
    f, args = vu.trace(worst_group), (PARAMS, DATA, np.zeros(3))
    assert structure(f, *args) == "L1Norm* L1Norm* Max"
    products = [
        jax.jit(g).lower(*args).as_text().count("dot_general") for g in (f.__call__, worst_group)
    ]
    assert products == [2, 2]


def test_a_weight_of_zero_leaves_no_kink_and_keeps_its_derivative():
    def fun(x, weights):
        y = x - 1
        return weights @ (abs(y[:, 0]) + norm(y, axis=1) + y.max(1))

    def run(x, weights):
        f = vu.trace(fun)
        return vu.decompose(f, x, weights).dim_v, jax.grad(f, 1)(x, weights)

    x = np.array([[4.0, 5.0], [1.0, 1.0], [1.0, 1.0]])
    dim_v, slopes = run_once(run, x, np.array([0.0, 0.0, 1.0]))
    assert dim_v == 2
    np.testing.assert_allclose(slopes, [3 + 5 + 4, 0, 0])


def test_a_function_is_read_once_for_each_shape():
    shapes = []

    def fun(x, y):
        shapes.append(y.shape)
        return abs(x - y).sum()

    f = vu.trace(fun)
    values = [f(np.ones(()), np.arange(float(n))) for n in (3, 3, 4, 3)]
    assert (values, shapes) == ([2, 2, 4, 2], [(3,), (4,)])


@pytest.mark.parametrize("declared", [False, True])
def test_aux(declared):
    def fun(x):
        return abs(x).sum() + x[0], {"largest": x.argmax(), "name": None}

    f = vu.trace(fun, has_aux=True) + vu.smooth(jnp.sum) if declared else vu.trace(fun)
    (value, aux), gradient = run_once(vu.value_and_u_grad(f, has_aux=True), np.array([0.0, 2.0]))
    assert (value, aux) == (2 + 2 * declared, {"largest": 1, "name": None})
    assert gradient.tolist() == [0, 1 + declared]


def test_a_traced_penalty_gives_exact_zeros_with_optax():
    def penalty(p):
        return abs(p["w"]).sum() + np.array([1.0, 5.0]) @ norm(p["rows"], axis=1)

    start = {"w": np.array([2.0, 0.3]), "rows": np.array([[3.0, 4.0], [3.0, 0.0]])}
    optimiser = vujax.optax.sgd(1.0, vu.trace(penalty))

    def step(params):
        gradients = jax.tree.map(jnp.zeros_like, params)
        updates, _ = optimiser.update(gradients, optimiser.init(params), params)
        return optax.apply_updates(params, updates)

    result = run_once(step, start)
    np.testing.assert_allclose(result["w"], [1, 0])
    np.testing.assert_allclose(result["rows"], [[2.4, 3.2], [0, 0]])


def test_float32_with_strict_promotion_and_a_module(strict):
    class Loss(eqx.Module):
        weight: jax.Array

        def __call__(self, x):
            return self.weight * jnp.where(x > 0, x, 0.0).mean() + norm(x[:2]) - abs(x[2])

    f, x = vu.trace(Loss(np.array(3, np.float32))), np.array([0, 0, 1], np.float32)
    d = run_once(lambda f, x: vu.decompose(f, x), f, x)
    assert (d.status, d.dim_v, d.value.dtype) == (vu.Status.OK, 2, np.float32)
    np.testing.assert_allclose(d.u_grad, 0, atol=1e-6)


def test_printing():
    f = vu.trace(worst_group)
    jax.eval_shape(f, PARAMS, DATA, np.zeros(3))
    assert str(f).replace(f"{__file__}:", "").splitlines() == [
        "trace(worst_group) =",
        f"    Max() of Φ[3]  ({line_of(worst_group, 3)})",
        f"      nested: relu  ({line_of(losses, 1)})",
        f"  + 0.1 * L1Norm() of x['first']  ({line_of(worst_group, 2)})",
        f"  + 0.1 * L1Norm() of x['second']  ({line_of(worst_group, 2)})",
        "  + a function of",
        f"      nested: relu  ({line_of(losses, 1)})",
    ]
    assert str(vu.trace(lambda x: x)) == "trace(<lambda>), not yet called"


def test_find_kinks():
    def fun(x):
        first = abs(x[0]) + abs(x[1])
        second = norm(x[:1]) ** 2 - x.max()
        return first + second + jnp.where(x[1] > 0, jnp.sqrt(x[1]), 0)

    kinks = vu.find_kinks(vu.trace(fun), np.array([0.0, -1.0]))
    assert [(k.line - line_of(fun, 0), k.kind, k.role, k.active) for k in kinks] == [
        (1, "abs", "outer", True),
        (1, "abs", "inner", False),
        (2, "norm", "squared", True),
        (2, "max", "inner", False),
        (3, "comparison", "inner", False),
        (3, "sqrt", "inner", True),
    ]
    code = "first = abs(x[0]) + abs(x[1])"
    assert str(kinks[0]) == f"{__file__}:{line_of(fun, 1)}: abs (outer, active)  {code}"
    with pytest.raises(TypeError, match="outside jit"):
        jax.eval_shape(lambda x: vu.find_kinks(fun, x), np.ones(2))


def test_find_kinks_looks_into_a_declared_function():
    (kink,) = vu.find_kinks(vu.compose(vu.Max(), relu), np.array([0.0, 1.0]))
    assert (kink.kind, kink.role, kink.active) == ("relu", "inner", True)


@pytest.mark.parametrize(
    ("fun", "error", "message"),
    [
        (jnp.abs, ValueError, r"shape \(2,\)"),
        (lambda x: (x.sum(), x), TypeError, "has_aux=True"),
        (lambda x: None, TypeError, "NoneType"),
        (lambda x: 1j * x.sum(), TypeError, "complex"),
        (3, TypeError, "Expected a function"),
    ],
)
def test_misuse(fun, error, message):
    with pytest.raises(error, match=message):
        vu.decompose(vu.trace(fun), np.ones(2))
