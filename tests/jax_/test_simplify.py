"""A simplified program is shorter, and is the same function."""

import collections

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import check_jaxpr, jaxpr_as_fun

from vujax._jax.programs import equations
from vujax._jax.simplify import simplified
from vujax._jax.streamline import streamlined

X = np.array([0.5, -2.0, 3.0])


def operations(function):
    """Those of the simplified program, which must give the function's very results."""
    short = simplified(jax.make_jaxpr(function)(X))
    check_jaxpr(short.jaxpr)
    chex.assert_trees_all_equal(jaxpr_as_fun(short)(X), jax.tree.leaves(function(jnp.asarray(X))))
    return collections.Counter(eqn.primitive.name for eqn in equations(short.jaxpr))


def test_calls_repetitions_and_unused_operations_go_at_every_depth():
    sine = jax.jit(jnp.sin)

    def wasteful(x):
        return [jnp.cos(x), sine(x) + jnp.sin(lax.stop_gradient(x))][1]

    def nested(x):
        return lax.cond(x[0] > 0, lambda: lax.fori_loop(0, 2, lambda _, a: wasteful(a), x), x.copy)

    for function in wasteful, nested:
        found = operations(function)
        assert found["sin"] == 1 and not found["cos"] and not found["jit"]


def test_operations_that_differ_in_a_constant_or_a_parameter_stay_apart():
    def alike(x):
        zeros = x[0] / jnp.array([0.0])[0], lax.div(x, 0.0), lax.div(x, -0.0)
        return *zeros, x**2, x**3, x * np.ones(3), x * np.arange(3.0), x[:2], x[1:]

    assert operations(alike)["integer_pow"] == 2


def test_a_call_may_hold_constants_and_return_its_operands_or_a_literal():
    passing = jax.jit(lambda a, b: (b, 2.0, a))
    holding = jax.jit(lambda a: jnp.sin(a) * X + jnp.sin(a))
    assert operations(lambda x: (passing(1.0, x), holding(x), holding(-x)))["sin"] == 2


def test_a_checkpoint_still_computes_again():
    def gradient(x):
        return jax.value_and_grad(jax.checkpoint(lambda x: jnp.exp(jnp.sin(x)).sum()))(x)

    assert operations(gradient)["exp"] == 2


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_effects_are_neither_merged_nor_dropped(wrap):
    calls = []

    @wrap
    def noted(x):
        jax.debug.callback(calls.append, x)

    jax.jit(lambda x: streamlined(lambda: (noted(x), noted(x), x)))(X)
    jax.effects_barrier()
    assert len(calls) == 2
