"""Custom derivative rules are kept."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.nn import relu

import vujax as vu
from tests.tracing.helpers import run_once, structure

X = np.array([-1.0, 2.0, 3.0])


def with_slope(body, slope, forward):
    """`body`, with slope(y, tangent) for its derivative."""
    if forward:
        g = jax.custom_jvp(body)
        g.defjvp(lambda p, t: (g(p[0]), slope(p[0], t[0])))
    else:
        g = jax.custom_vjp(body)
        g.defvjp(lambda y: (g(y), y), lambda y, c: (slope(y, c),))
    return g


@pytest.mark.parametrize("forward", [True, False])
@pytest.mark.parametrize(
    ("body", "outside"),
    [
        (lambda y: jnp.maximum(y * y, 0) + 1, jnp.sum),
        (relu, jnp.sum),
        (relu.fun, jnp.max),
        (lambda y: abs(y) ** 2, jnp.sum),
        (jnp.square, lambda y: jnp.sqrt(y.sum())),
        (jnp.abs, lambda y: (y**2).sum()),
        (lambda y: (jax.debug.callback(lambda: None), y)[1], jnp.sum),
    ],
)
def test_a_rule_that_differs_from_its_body(body, outside, forward):
    g = with_slope(body, lambda y, t: 7 * t, forward)

    def fun(x):
        return outside(g(x))

    ours, theirs = run_once(lambda x: (jax.grad(vu.trace(fun))(x), jax.grad(fun)(x)), X)
    np.testing.assert_allclose(ours, theirs)


def test_a_straight_through_kink_is_inner():
    g = with_slope(relu, lambda y, t: t, True)
    d = run_once(lambda x: vu.decompose(vu.trace(lambda x: g(x).sum()), x), X + 1)
    assert (d.status, d.u_grad.tolist()) == (vu.Status.INNER_KINK, [1, 1, 1])


def test_only_a_redundant_rule_gives_way_to_a_term():
    same = with_slope(jnp.abs, lambda y, t: jnp.sign(y) * t, False)
    clipped = with_slope(jnp.abs, lambda y, t: jnp.sign(y) * jnp.clip(t, -1e3, 1e3), False)
    assert structure(vu.trace(lambda x: same(x).sum()), X) == "L1Norm*"
    assert structure(vu.trace(lambda x: clipped(x).sum()), X) == ""


@pytest.mark.parametrize(
    ("wrap", "forward"), [(jax.vmap, True), (jax.checkpoint, True), (jax.checkpoint, False)]
)
def test_a_rule_that_closes_over_args(wrap, forward):
    def fun(x, a):
        b = a * a
        g = with_slope(lambda y: a * y**3, lambda y, t: b * g(y) * t, forward)
        return wrap(g)(x).sum() + abs(x).sum()

    def derivatives(x, a):
        f = vu.trace(fun)
        second = jax.grad(lambda *point: jax.grad(f)(*point).sum(), (0, 1))(x, a)
        return *jax.grad(f, (0, 1))(x, a), *second

    a = 2.0
    wanted = a**3 * X**3 + np.sign(X), sum(X**3), a**5 * X**3, 3 * a**2 * sum(X**3)
    for ours, theirs in zip(run_once(derivatives, X, a), wanted, strict=True):
        np.testing.assert_allclose(ours, theirs)
