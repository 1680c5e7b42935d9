"""Tries on the constraints alone. Each problem has a known feasible point, or a proof of none."""

import jax.numpy as jnp
import numpy as np
import pytest

import vujax as vu
from vujax import Status

pytestmark = pytest.mark.slow

# The violation has a local minimum near 1, and its one root lies below −2.
CUBIC = vu.compose(vu.EqualsZero(), lambda x: x[0] ** 3 - 3 * x[0] + 3)
ROOT = np.roots([1, 0, -3, 3]).real.min()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_quadratic_equations_with_a_root_are_seldom_infeasible(dtype):
    def quadratics(x, q, a):
        return x @ q @ x + a @ x

    f = vu.smooth(lambda x, q, a, root: x @ x)
    f += vu.compose(vu.EqualsZero(), lambda x, *d: quadratics(x, *d[:2]) - quadratics(d[2], *d[:2]))
    rng, statuses = np.random.default_rng(0), []
    for _ in range(200):
        data = (rng.normal(size=shape).astype(dtype) for shape in (5, (5, 5, 5), (5, 5), 5))
        statuses.append(int(vu.minimize(f, *data).status))
    assert statuses.count(Status.OK) >= 197


def test_an_objective_that_saturates_the_constraints_is_left_out():
    f = vu.smooth(lambda x, c, a, b: c @ x)
    f += vu.compose(vu.EqualsZero(), lambda x, c, a, b: a[:3] @ jnp.tanh(a[3:] @ x) - b)
    rng = np.random.default_rng(0)
    for _ in range(30):
        (start, c, feasible), a = rng.normal(size=(3, 5)), rng.normal(size=(8, 5))
        s = vu.minimize(f, start, c, a, a[:3] @ np.tanh(a[3:] @ feasible))
        assert s.status != Status.INFEASIBLE


def empty_cones(count):
    """Matrices a with a₀ + Σ xₖaₖ never semidefinite, whose violation shrinks along a ray."""
    rng = np.random.default_rng(0)
    for _ in range(count):
        a = rng.normal(size=(6, 4, 4))
        a += a.mT
        a[:, 1, 1] = -a[:, 0, 0] - [1, 0, 0, 0, 0, 0]  # so two diagonal entries sum to −1
        a[5] = np.diag([0, 0, 1, 1])
        a[1:] = np.tensordot(rng.normal(size=(5, 5)), a[1:], 1)
        yield rng.normal(size=5), rng.normal(size=5), a


CONE = vu.compose(vu.InPSDCone(), lambda x, _, a: a[0] + jnp.tensordot(x, a[1:], 1))


def test_an_empty_cone_with_a_ray_of_descent_is_infeasible():
    f = vu.smooth(lambda x, c, _: c @ x) + CONE
    statuses = [int(vu.minimize(f, *data).status) for data in empty_cones(50)]
    assert set(statuses) <= {Status.INFEASIBLE, Status.STALLED}
    assert statuses.count(Status.INFEASIBLE) >= 48


def test_a_tolerance_that_has_grown_over_the_violation_gives_no_ok():
    for data in empty_cones(50):
        assert vu.minimize(CONE, *map(np.float32, data)).status != Status.OK


@pytest.mark.parametrize(
    "objective, options",
    [
        (vu.smooth(lambda x: jnp.sum((x - 2) ** 2)), {"matrix_free": True}),
        (vu.compose(vu.Max(), lambda x: jnp.append(jnp.abs(x[1] - 2) ** 2 - x[0], -jnp.inf)), {}),
        (vu.smooth(lambda x: (x[1] - 2.5) ** 2 - 2 * x[0]) + vu.L1Norm(), {}),
        (vu.trace(lambda x: jnp.exp(jnp.abs(x[1] - 2)) - x[0]), {}),
    ],
)
def test_all_of_the_objective_comes_back(objective, options):
    s = vu.minimize(objective + CUBIC, np.array([1.5, 1]), **options).check()
    np.testing.assert_allclose(s.x, [ROOT, 2], rtol=1e-7)
    np.testing.assert_allclose(s.value, objective(s.x), rtol=1e-12)


def test_every_value_on_the_way_is_that_of_f():
    f, start = vu.smooth(lambda x: 7 + jnp.sum((x - 2) ** 2)) + CUBIC, np.array([1.5, 1])
    whole = vu.minimize(f, start, history=True).check()
    assert np.all(whole.history.value[: whole.steps + 1] >= 7)
    s = start
    for _ in range(200):
        s = vu.minimize(f, s, max_steps=1)
        np.testing.assert_allclose(s.value, 7 + np.sum((s.x - 2) ** 2))
        if s.status != Status.MAX_STEPS:
            break
    np.testing.assert_allclose(s.check().x, [ROOT, 2], rtol=1e-7)


def test_a_batch_holds_restored_and_infeasible_problems():
    f = vu.smooth(lambda x, _: jnp.sum((x - 2) ** 2))
    f += vu.compose(vu.EqualsZero(), lambda x, c: x[0] ** 4 - 2 * x[0] ** 2 + x[0] + c)
    quartic = np.polynomial.Polynomial([0, 1, -2, 0, 1])
    levels = np.array([1.0, 3, 1.5, 4])
    s = vu.batch_map(lambda c: vu.minimize(f, np.array([1.5, 1]), c), levels)
    assert s.status.tolist() == 2 * [Status.OK, Status.INFEASIBLE]
    least = quartic(quartic.deriv().roots()).min()
    np.testing.assert_allclose(s.violation, np.maximum(least + levels, 0), atol=1e-6)
    np.testing.assert_allclose(s.value, np.sum((s.x - 2) ** 2, 1))
