"""JAX's smooth functions are smooth at the points where their code switches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats
from jax.scipy import special, stats

import vujax as vu
from tests.tracing.helpers import run_once

# A function of the module, and the points at which its code switches.
SWITCHES = {
    "ndtr": (lambda m, x: m.ndtr(x), [0, 1, -1]),
    "log_ndtr": (lambda m, x: m.log_ndtr(x), [0, 8]),
    "ndtri": (lambda m, x: m.ndtri(x), [0.5, np.exp(-2)]),
    "betaln": (lambda m, x: m.betaln(x, 2.0), [2]),
    "beta": (lambda m, x: m.beta(x, 1.0), [1, 2]),
    "gamma": (lambda m, x: m.gamma(x), [1, 2, -0.5]),
    "poch": (lambda m, x: m.poch(2.0, x), [0, 1]),
    "i0": (lambda m, x: m.i0(x), [0, 1, -0.5]),
    "jnp.i0": (lambda m, x: (jnp if m is special else m).i0(x), [0, -1]),
    "i1": (lambda m, x: m.i1(x), [0, 1, -0.5]),
    "xlogy": (lambda m, x: m.xlogy(x, x + 2), [0]),
    "sici": (lambda m, x: m.sici(x)[0], [0, 4]),
    "fresnel": (lambda m, x: m.fresnel(x)[1], [0, 1.6]),
    "expi": (lambda m, x: m.expi(x), [-1, 2, 4, 8, 16, 32, 64]),
    "dawsn": (lambda m, x: m.dawsn(x), [0, 3.25, -6.25]),
    "erfcx": (lambda m, x: m.erfcx(x), [0, -1, 27]),
    "hyp1f1": (lambda m, x: m.hyp1f1(1.5, 2.5, x), [0, 100]),
    "owens_t in h": (lambda m, x: m.owens_t(x, 2.0), [0, 0.335]),
    "owens_t in a": (lambda m, x: m.owens_t(0.5, x), [0, 1, -1]),
}
STEP = 1e-3


def check(ours, theirs, points):
    f = vu.trace(ours)

    def at(x):
        return f.parts(x).inner_kink, f(x), jax.grad(f)(x), jax.grad(jax.grad(f))(x)

    points = np.array(points, float)
    kinks, *found = run_once(jax.vmap(at), points)
    values = theirs(points + STEP * np.arange(-2, 3)[:, None])
    stencils = [0, 0, 12, 0, 0], [1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]
    assert not np.any(kinks)
    for order, (derivative, stencil) in enumerate(zip(found, stencils, strict=True)):
        np.testing.assert_allclose(derivative, stencil @ values / 12 / STEP**order, 1e-6, 1e-7)


@pytest.mark.parametrize("name", SWITCHES)
def test_special_functions(name):
    fun, points = SWITCHES[name]
    check(lambda x: fun(special, x), lambda x: fun(scipy.special, x), points)


def test_distributions():
    def fun(m, x):
        return m.norm.sf(x) + m.cauchy.ppf(0.5 + x / 4) + m.beta.logpdf(0.3, 2 + x, 2.0)

    check(lambda x: fun(stats, x), lambda x: fun(scipy.stats, x), [0, 1])


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: special.ndtr(abs(x)),
        lambda x: special.ndtr(x) + jnp.where(x > 0, 1.0, x),
        special.i0e,
        special.gammasgn,
        jax.nn.elu,
        lambda x: jax.nn.squareplus(x, 0),
        lambda x: jnp.linalg.slogdet(x * jnp.eye(3))[0],
    ],
)
def test_real_kinks_remain(fun):
    assert any(kink.active for kink in vu.find_kinks(fun, 0.0))
