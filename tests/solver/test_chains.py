"""Hundreds of curved constraints that hand their forces on: trajectories and shapes.

The values come from a formula, or from IPOPT on the same grid.
"""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import vujax as vu
from vujax._jax.programs import may_bend

STEPS = 80  # IPOPT takes 8 to 65


def equations(phi):
    return vu.compose(vu.EqualsZero(), phi)


def trapezoids(states, rates, duration):
    return jnp.diff(states, axis=0) - duration / (len(states) - 1) * (rates[1:] + rates[:-1]) / 2


@pytest.mark.slow
def test_a_hanging_chain_from_a_start_that_meets_no_equation():
    def dynamics(x):
        (height, _, _, slope), arc = x.T, jnp.hypot(1, x[:, 3])
        return trapezoids(x[:, :3], jnp.stack([slope, height * arc, arc], 1), 1)

    def ends(x):
        return jnp.stack([x[0, 0] - 1, x[0, 1], x[0, 2], x[-1, 0] - 3, x[-1, 2] - 4])

    t = np.linspace(0, 1, 201)
    height, slope = 4 * t**2 - 2 * t + 1, 8 * t - 2
    f = vu.smooth(lambda x: x[-1, 1]) + equations(dynamics) + equations(ends)
    s = vu.minimize(f, np.c_[height, height * slope, slope, slope], max_steps=STEPS).check()
    np.testing.assert_allclose(s.value, 5.06891734179, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("points", "summit"), [(41, 1.01280629), (301, 1.01283638)])
def test_a_rocket_whose_start_lies_on_its_bounds(points, summit):
    """The bounds and the initial conditions are dependent, so their multipliers could blow up."""

    def dynamics(x):
        (path, duration), (height, speed, mass, thrust) = x, x[0].T
        drag = 310 * speed**2 * jnp.exp(500 * (1 - height))
        rates = speed, (thrust - drag) / mass - height**-2, -2 * thrust
        return trapezoids(path[:, :3], jnp.stack(rates, 1), duration)

    def ends(x):
        return jnp.append(x[0][0, :3] - np.array([1.0, 0, 1]), x[0][-1, 2] - 0.6)

    t = np.linspace(0, 1, points)
    lower, upper = np.array([[1, 0, 0.6, 0], [np.inf, np.inf, 1, 3.5]])
    f = vu.smooth(lambda x: -x[0][-1, 0]) + equations(dynamics) + equations(ends)
    f += vu.compose(vu.InBox(lower, upper), lambda x: x[0])
    f += vu.compose(vu.InBox(lower=0.0), lambda x: x[1])
    start = np.c_[1 + 0 * t, t * (1 - t), 1 - 0.4 * t, 1.75 + 0 * t], np.array(1.0)
    s = vu.minimize(f, start, max_steps=STEPS).check()
    np.testing.assert_allclose(-s.value, summit, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_fastest_slide_is_a_cycloid(dtype):
    def dynamics(x):
        (path, duration), (_, _, speed, angle) = x, x[0].T
        rates = speed * jnp.sin(angle), speed * jnp.cos(angle), 9.81 * jnp.cos(angle)
        return trapezoids(path[:, :3], jnp.stack(rates, 1), duration)

    def ends(x):
        return jnp.append(x[0][0, :3], x[0][-1, :2] - dtype([10, 5]))

    t = np.linspace(0, 1, 201)
    f = vu.smooth(lambda x: x[1]) + equations(dynamics) + equations(ends)
    f += vu.compose(vu.InBox(lower=0.0), lambda x: x[1])
    start = dtype(np.c_[10 * t, 5 * t, 10 * t, 0.1 + 1.6 * t]), dtype(2)
    s = vu.minimize(f, start, max_steps=STEPS).check()
    turn = scipy.optimize.brentq(lambda a: a - np.sin(a) - 2 * (1 - np.cos(a)), 1, 6)
    np.testing.assert_allclose(s.value, turn * np.sqrt(5 / (1 - np.cos(turn)) / 9.81), rtol=1e-4)


@pytest.mark.slow
def test_a_convex_cam_whose_violation_can_move_from_link_to_link():
    points = 800
    angle = 2 * np.pi / (5 * (points + 1))

    def dents(radii):
        r = jnp.concatenate([np.ones(2), radii, np.array([2.0]), radii[-1:]])
        return 2 * r[:-2] * r[2:] * np.cos(angle) - r[1:-1] * (r[:-2] + r[2:])

    f = vu.smooth(lambda r: -np.pi * r.mean()) + vu.InBox(1.0, 2.0)
    f += vu.compose(vu.InBox(upper=0.0), dents)
    f += vu.compose(vu.InBox(-1.5, 1.5), lambda r: jnp.diff(r, prepend=1.0, append=2.0) / angle)
    s = vu.minimize(f, np.full(points, 1.5), max_steps=STEPS).check()
    np.testing.assert_allclose(-s.value, 4.27427414099, rtol=1e-7)


@pytest.mark.parametrize(
    ("function", "bends"),
    [
        (lambda x: [jnp.diff(x) * 3 - 1, jnp.cumsum(x)], False),
        (lambda x: jnp.where(np.arange(3) > 0, np.ones((3, 3)) @ x, 2.0), False),
        (lambda x: [x, x[0] * x[1]], True),
        (jnp.exp, True),
    ],
)
def test_curved_constraints_are_told_from_linear_ones(function, bends):
    assert may_bend(function, jnp.zeros(3)) == bends
