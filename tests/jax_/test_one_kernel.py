"""A tiny program as one kernel gives what JAX gives, alone and in a batch, as does any other."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from vujax._jax import one_kernel
from vujax._jax.programs import CALLS, equations
from vujax._jax.streamline import busy, streamlined
from vujax._linalg.spelled_out import spelled_out

WIDE = np.random.default_rng(0).normal(size=(one_kernel.LARGE // 3, 3))


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, g: (2 * g,))


def every_plain_operation(x):
    a, place = jnp.abs(x) + 1, jnp.argmax(x) + jnp.argmin(x)
    unary = (
        lax.neg,
        lax.sign,
        lax.square,
        lax.sqrt,
        lax.rsqrt,
        lax.exp,
        lax.expm1,
        lax.log,
        lax.log1p,
    )
    unary += lax.logistic, lax.sin, lax.cos, lax.tan, lax.atan, lax.tanh, lax.erf, lax.floor
    unary += lax.ceil, lax.round, lax.stop_gradient, jnp.copy, jnp.flip, jax.nn.relu, doubled
    binary = lax.sub, lax.div, lax.rem, lax.max, lax.min, lax.pow, lax.atan2
    binary += lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge
    table, flags = jnp.stack([x, a]).T, (x > 0) & jnp.isfinite(x) | ~(a > 2) ^ (x < 1)
    return [
        *(f(a) for f in (*unary, doubled)),
        *(f(a, x) for f in binary),
        *(f(x) for f in (jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.diag, jnp.unstack)),
        *(flags.all(), flags.any(), jnp.where(flags, x**3, lax.clamp(0 * x, x, a))),
        *(
            jnp.tile(x, 2),
            jnp.split(x, 3),
            jnp.pad(x, 1),
            x[1],
            x[jnp.array([2, 0, 2])],
            x[place % 3],
        ),
        lax.dynamic_update_slice(x, a[:1], [place]),
        lax.shift_right_logical(jnp.arange(3, dtype=jnp.uint32), place.astype(jnp.uint32)),
        jnp.concatenate([table.ravel(), jax.grad(lambda z: jnp.sum(z * z))(x)]),
        lax.platform_dependent(x, cpu=jnp.sinh, default=jnp.cosh),
        *(f(1 / (a + 1)) for f in (jnp.arcsin, jnp.arccos, jnp.arcsinh)),
        lax.while_loop(lambda z: z[0] < 50, lambda z: 2 * z, a),
        lax.scan(lambda c, z: (c + z, c), x[0], a),
        lax.cond(x[0] > 0, lambda: x, lambda: a),
        jax.grad(jax.checkpoint(lambda z: jnp.sin(z) @ z))(x),
    ]


def products_in_loops(x):
    table = jnp.outer(x, jnp.ones(8, x.dtype))
    turn = jax.jit(lambda a: jnp.tanh(table @ (table.T @ a)))
    inner = functools.partial(lax.fori_loop, 0, 3, lambda _, a: lax.cond(a[0, 0] > 0, turn, abs, a))
    return lax.while_loop(
        lambda s: s[0] < 9, lambda s: (s[0] + 1 + abs(x[0]), inner(s[1])), (x[0], table)
    )


@jax.jit
def the_largest_arrays(x):
    """With a large constant, and enough work for XLA to want two threads."""
    z = WIDE.astype(x.dtype) * x[None]
    for _ in range(8):
        z = jnp.sin(z) + jnp.log1p(z * z) * jnp.cos(z) / 4
    return z.sum(), z.sum(0), WIDE.astype(x.dtype) @ x


def in_turn(function):
    return lambda *args: streamlined(lambda: function(*args), spelled_out)


def run(function, *args):
    """The results, and whether a kernel gave them."""
    lowered = jax.jit(function).lower(*args)
    as_for_users = {"xla_backend_optimization_level": 3, "xla_llvm_disable_expensive_passes": False}
    optimised = lowered.compile(as_for_users)
    return optimised(*args), "xla_cpu_small_call" in lowered.as_text()


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    ("function", "is_plain"),
    [
        (every_plain_operation, True),
        (products_in_loops, True),
        (the_largest_arrays, True),
        (lambda x: jnp.linalg.eigvalsh(jnp.outer(x, x) + jnp.diag(x)), True),
        (lambda x: jnp.tile(WIDE, (2, 1)) @ x, False),
        (lambda x: (WIDE[:100] * x).T @ jnp.tile(WIDE[:100], 5), True),
        (lambda x: jnp.tile(WIDE[:100] * x, 7).T @ jnp.tile(WIDE[:100], 7), False),
        (lambda x: lax.cond(x[0] > 0, jnp.sort, abs, x), False),
        (lambda x: x.at[jnp.array([0, 2])].add(1), False),
        (lambda x: x.astype(jnp.bfloat16), False),
    ],
)
def test_the_results_are_those_of_vmap(function, is_plain, x64):
    with jax.enable_x64(x64):
        xs = jnp.asarray(np.random.default_rng(1).normal(size=(5, 3)))
        found, marked = run(jax.vmap(in_turn(function)), xs)
        assert marked == is_plain
        error = 1e-11 if x64 else 2e-4
        chex.assert_trees_all_close(found, jax.jit(jax.vmap(function))(xs), rtol=error, atol=error)


def in_a_nest_of_loops(function, x):
    def turn(state):
        x = lax.while_loop(lambda x: jnp.abs(x).max() > 1, lambda x: x / 2, state[1])
        return state[0] + 1, 3 * x, function(x)

    return lax.while_loop(lambda state: state[0] < 3, turn, (0, x, function(x)))


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    ("function", "gains"),
    [
        (every_plain_operation, True),
        (products_in_loops, True),
        (the_largest_arrays, False),
        (jnp.sort, False),
    ],
)
def test_a_busy_nest_of_loops_gives_the_same_results(function, gains, x64):
    with jax.enable_x64(x64):
        x, loops = jnp.array([0.3, -4.0, 2.5]), functools.partial(in_a_nest_of_loops, function)
        found, marked = run(in_turn(lambda x: busy(lambda: loops(x))), x)
        assert marked == gains
        assert "xla_cpu_small_call" not in jax.jit(in_turn(loops)).lower(x).as_text()
        error = 1e-11 if x64 else 2e-4
        chex.assert_trees_all_close(found, jax.jit(loops)(x), rtol=error, atol=error)


def test_the_sample_holds_every_plain_operation():
    sample = jax.make_jaxpr(every_plain_operation)(jnp.ones(3)).jaxpr
    assert {eqn.primitive.name for eqn in equations(sample)} >= one_kernel._PLAIN - CALLS


def test_operands_that_are_shared_unused_empty_or_wide_pass_through_two_vmaps():
    def function(x, shared, unused, empty, whole):
        return x * shared + 0 * empty.sum(), jnp.where(False, unused, 1.0), empty, whole + 1

    args = np.ones((2, 4, 3)).cumsum(1), np.eye(2, 3), np.ones(5), np.ones(0), np.arange(4) + 2**60

    def twice(f):
        return jax.vmap(jax.vmap(f, (0, None, None, None, 0)), (0, 0, None, None, None))

    found, marked = run(twice(in_turn(function)), *args)
    assert marked
    chex.assert_trees_all_equal(found, twice(function)(*args))


@pytest.mark.filterwarnings("ignore:Explicitly requested dtype float64")
def test_a_float64_array_may_be_used_while_x64_is_off():
    wide = jnp.array([1.0, 2.0, 3.0], jnp.float64)
    with jax.enable_x64(False):
        found, _ = run(jax.vmap(in_turn(lambda x: x * wide)), jnp.ones((2, 3)))
    np.testing.assert_array_equal(found, [[1, 2, 3]] * 2)
