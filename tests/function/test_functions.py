"""Declaring functions: composition, sums, weights, pytrees and arguments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import vujax as vu

pytestmark = pytest.mark.usefixtures("strict")

X = np.array([3.0, -4.0, 0.0])
TREE = {"a": X, "b": np.array([[12.0]])}
L1 = vu.L1Norm()


@pytest.mark.parametrize(
    ("f", "x", "value"),
    [
        (2 * L1 + vu.Max() / 2 - 1, X, 14.5),
        (sum([L1, L1 * np.float64(2), jnp.asarray(3) * L1]), X, 42),
        (2 * (3 * L1 + vu.smooth(jnp.sum) + 1), X, 42),
        (vu.compose(vu.compose(L1 + vu.Max(), jnp.square), lambda x: x + 1), X, 42),
        (L1, [[1.0, -2], [3, 4]], 10),
        (L1, -2.0, 2),
        (L1, TREE, 19),
        (vu.L2Norm(), TREE, 13),
        (vu.L2Norm(axis=0), TREE, 17),
        (vu.SumLargest(2), TREE, 15),
        (vu.L1Norm({"a": [1, 0, 1], "b": 2}), TREE, 27),
        (vu.L1Norm([1.0, 10.0]), [X, np.ones(2)], 27),
        (vu.separable({"a": vu.Hinge(), "b": None}), TREE, 3),
        (vu.InBox(-4, 3) + L1, X, 7),
        (0 * vu.InBox(-3, 3) + L1, X, np.inf),
        (vu.compose(vu.EqualsZero(), lambda x: 0.1 * x[0] - 0.3), X, 0),
    ],
)
def test_values(f, x, value):
    assert_allclose(jax.jit(lambda: f(x))(), value, rtol=1e-15)


def test_every_term_and_level_receives_the_arguments():
    inner = vu.compose(L1, lambda y, shift, mode: {"up": y + shift, "down": y - shift}[mode])
    f = vu.compose(inner, lambda x, shift, _: shift * x) + vu.smooth(lambda x, shift, _: shift)
    d = vu.decompose(f, [1.0, 3.0], 2.0, "down").check()
    assert (d.value, d.dim_v) == (6, 1)
    assert_array_equal(d.u_grad, [0, 2])


def test_a_separable_sum_decomposes_part_by_part():
    f = vu.separable({"a": L1, "b": vu.Max(), "c": vu.smooth(jnp.sin), "d": None})
    d = vu.decompose(f, {"a": X, "b": [2.0, 2.0], "c": 0.0, "d": 1.0}).check()
    assert (d.dim_v, d.dim_u) == (2, 5)
    assert_array_equal(np.hstack(jax.tree.leaves(d.u_grad)), [1, -1, 0, 0.5, 0.5, 1, 0])


def test_a_traced_weight_of_zero_removes_the_kinks():
    f = L1 + vu.compose(vu.Max(), lambda x: (x[0], x[1] + 7))
    d = jax.vmap(lambda weight: vu.decompose(weight * f, X))(np.array([0.0, 2.0]))
    assert_array_equal(d.check().dim_v, [0, 2])
    assert_allclose(d.u_grad, [[0, 0, 0], [1, 1, 0]], atol=1e-15)


def test_weights_are_leaves_and_can_be_differentiated():
    slopes = jax.jit(jax.grad(lambda f: f(X)))(2.0 * vu.L1Norm(3.0))
    assert jax.tree.leaves(slopes) == [21, 14]
    assert np.isnan(jax.jit(lambda weight: (weight * L1)(X))(-1.0))


def test_the_u_gradient_can_be_differentiated_in_a_weight():
    f = vu.compose(vu.Max(), lambda x: 3 * x)
    slope = jax.jit(jax.grad(lambda weight: vu.u_grad(weight * f)(np.ones(2))[0]))
    assert_allclose(slope(2.0), 1.5)


def test_the_arrays_of_a_callable_pytree_are_traced():
    traces = []

    def shifted(shift, x):
        traces.append(x)
        return x - shift

    for shift in X, X + 1:
        d = vu.decompose(vu.compose(L1, jax.tree_util.Partial(shifted, shift)), X)
    assert (len(traces), d.value) == (1, 3)


def test_a_phi_that_picks_leaves_needs_no_rows():
    x = {"w": np.zeros(20_000), "b": np.zeros(1)}
    d = vu.decompose(vu.compose(L1, lambda p: [p["w"]]), x, max_active=1).check()
    assert (d.dim_v, d.dim_u) == (20_000, 1)
