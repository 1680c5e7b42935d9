"""Linear functions narrowed to a few columns, beside the whole ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from vujax._jax.columns import Narrowed

RNG = np.random.default_rng(0)
WIDE, ROW = RNG.normal(size=(5, 40)), RNG.normal(size=2)
LOSSES = [
    lambda x: jnp.sum(jnp.cosh(WIDE @ x[1:41] + x[0])) + jnp.sum(x**4),
    lambda x: jnp.sum(jnp.cosh(x[40:] @ WIDE.T)),
    lambda x: jnp.sum(jnp.cosh(WIDE @ x.reshape(40, 2) @ ROW)),
    lambda x: jnp.sum(jnp.cosh(jax.jit(jnp.inner)(x.reshape(2, 40), WIDE))),
]


@pytest.mark.parametrize("loss", LOSSES)
def test_hessian_products_agree_on_the_support(loss):
    x, support = RNG.normal(size=80) / 9, np.isin(np.arange(80), [0, 3, 17, 45, 79])
    curve, vector = jax.linearize(jax.grad(loss), x)[1], support * RNG.normal(size=80)
    narrow = Narrowed(curve, 1.0 * support, 8)
    assert list(narrow.kept) == [40] and narrow.fits
    np.testing.assert_allclose(narrow(vector)[support], (jax.hessian(loss)(x) @ vector)[support])
    assert "f64[5,8]" in (text := str(jax.make_jaxpr(narrow)(vector))) or "f64[8,5]" in text
    assert not Narrowed(curve, jnp.ones(80), 8).fits


def test_a_matrix_of_variables_is_not_narrowed():
    assert not Narrowed(lambda x: x.reshape(2, 40) @ WIDE[0], jnp.ones(80), 8).kept
