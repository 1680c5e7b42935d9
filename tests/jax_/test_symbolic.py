"""Under `jax.export` a length may be a symbol, which no choice of a method may compare."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vujax as vu

RNG = np.random.default_rng(0)
WORST = vu.compose(vu.Max(), lambda x, data: jnp.sum((data @ x - 1) ** 2, 1))
LASSO = vu.smooth(lambda x, data: jnp.sum((data @ x - 1) ** 2)) + vu.L1Norm()
XS = jnp.asarray(RNG.normal(size=(40, 4)))
# The first two groups are tied everywhere that x₀ = 0.
TIED = jnp.ones((3, 5, 4)).at[0, :, 0].set(2).at[2].set(0)
CASES = {
    "data": (lambda data: vu.u_grad(WORST)(XS[0].at[0].set(0), data), TIED, "_, n, _"),
    "data of a batch": (
        lambda data: vu.batch_decompose(WORST, XS.at[:, 0].set(0), data).u_grad,
        TIED,
        "_, n, _",
    ),
    "points": (jax.vmap(lambda x: vu.u_grad(WORST)(x, TIED)), XS.at[::2, 0].set(0), "n, _"),
    "variables": (vu.u_grad(vu.L1Norm()), jnp.array([0.0, -2, 3]), "n"),
}


@pytest.mark.parametrize("name", CASES)
def test_a_symbolic_length_gives_the_same_results(name):
    function, argument, lengths = CASES[name]
    (spec,) = jax.export.symbolic_args_specs([argument], [lengths])
    exported = jax.export.export(jax.jit(function))(spec)
    assert_allclose(exported.call(argument), function(argument), atol=1e-8, equal_nan=False)


@pytest.mark.parametrize("variables", [4, 700])
def test_solves_export_for_any_number_of_rows(variables):
    starts = jnp.zeros((2, variables))
    solve = jax.jit(lambda data: jax.vmap(lambda x: vu.minimize(LASSO, x, data).x)(starts))
    spec = jax.ShapeDtypeStruct(jax.export.symbolic_shape(f"n, {variables}"), float)
    assert [a.shape for a in jax.export.export(solve)(spec).out_avals] == [starts.shape]
