"""Constraints whose slope changes by many orders of magnitude between the start and the answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import vujax as vu
from vujax import Status

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("dtype", [np.float32, np.float64])]

COST = vu.smooth(lambda x, prices: prices @ x) + vu.InBox(0.0, None)


def cheapest_boxes(h, starts, rng):
    """The solutions with unit volume, and their costs by the inequality of the means."""
    f = COST + vu.compose(h, lambda x, _: jnp.prod(x) - 1)
    prices = (10 ** rng.uniform(-1, 1, starts.shape)).astype(starts.dtype)
    solutions = [vu.minimize(f, *pair) for pair in zip(starts, prices, strict=True)]
    least = starts.shape[1] * np.exp(np.log(prices).mean(1))
    return jax.tree.map(lambda *a: np.stack(a), *solutions), least


@pytest.mark.parametrize("h", [vu.InBox(0.0, None), vu.EqualsZero()], ids=repr)
def test_a_product_from_far_below_and_far_above(h, dtype):
    rng = np.random.default_rng(0)
    starts = rng.uniform(0.1, 1, (30, 8)) * np.repeat([0.1, 1, 10], 10)[:, None]
    s, least = cheapest_boxes(h, starts.astype(dtype), rng)
    np.testing.assert_allclose(s.check().value, least, rtol=1e-4)


def test_a_product_of_zeros_and_huge_factors_gets_no_false_ok(dtype):
    """To move a zero by the rounding of the others makes the product anything."""
    rng = np.random.default_rng(0)
    orders = rng.uniform(2, 4 if dtype == np.float32 else 11, (200, 1))
    starts = 10 ** (orders + rng.random((200, 10))) * (rng.random((200, 10)) < 0.6)
    s, least = cheapest_boxes(vu.InBox(0.0, None), starts.astype(dtype), rng)
    ok = s.status == Status.OK
    assert ok.any()
    np.testing.assert_allclose(s.value[ok], least[ok], rtol=1e-3)


def test_a_step_to_a_bound_stops_short_of_the_pole_there(dtype):
    """The entropic value at risk is a perspective, which turns into a maximum as t vanishes."""

    def risk(x, losses, logsumexp=jax.nn.logsumexp):
        return x[5] * (logsumexp(losses @ x[:5] / x[5]) - float(np.log(6)))

    f = vu.smooth(risk) + vu.InBox(0.0, None)
    f += vu.compose(vu.EqualsZero(), lambda x, _: x[:5].sum() - 1)
    # Only optimised code fuses a product with a sum, which leaves a trace where zero is due.
    options = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": False}
    solve = jax.jit(lambda *a: vu.minimize(f, *a), compiler_options=options)
    rng = np.random.default_rng(0)
    for losses in 0.02 * rng.normal(size=(40, 60, 5)) - 0.005 * rng.random((40, 1, 5)):
        start = np.r_[rng.dirichlet(np.ones(5)), 10 ** rng.uniform(-1, 1)]
        best = scipy.optimize.minimize(
            risk,
            np.r_[start[:5], 0.01],
            (losses, scipy.special.logsumexp),
            bounds=[(0, 1)] * 5 + [(1e-4, 1)],
            constraints={"type": "eq", "fun": lambda x: x[:5].sum() - 1},
            tol=1e-14,
        )
        s = solve(dtype(start), dtype(losses)).check()
        np.testing.assert_allclose(s.value, best.fun, rtol=1e-4)
