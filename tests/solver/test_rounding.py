"""`minimize` at the edges of the dtype: curvature below rounding, and squares out of range."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import vujax as vu
from benchmarks.hard_problems import spiral

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("dtype, degree, rtol", [(np.float32, 8, 2e-2), (np.float64, 15, 1e-4)])
def test_a_fit_in_monomials_whose_normal_equations_are_singular(dtype, degree, rtol):
    t = np.linspace(0, 50, 70)
    a, b = np.vander(t, degree + 1), np.cbrt(t)
    least = np.sum((np.polynomial.Chebyshev.fit(t, b, degree)(t) - b) ** 2)
    f = vu.smooth(lambda x, a, b: jnp.sum((a @ x - b) ** 2))
    for start in 0, 0.01:
        s = vu.minimize(f, *map(dtype, (np.full(degree + 1, start), a, b))).check()
        np.testing.assert_allclose(s.value, least, rtol=rtol)


def test_a_narrow_curved_valley_in_float32():
    years = np.arange(1960.0, 2010)
    growth = 300 * np.exp(0.015 * (years - 1960)) + np.random.default_rng(0).normal(size=50)
    least = scipy.optimize.least_squares(
        lambda x: x[0] * np.exp(x[1] * (years - 1960)) - growth, [300, 0.015], xtol=1e-15
    )
    f = vu.smooth(lambda x, t, y: jnp.sum((x[0] * jnp.exp(x[1] * t) - y) ** 2))
    s = vu.minimize(f, *map(np.float32, ([1e-8, 0.012], years, growth))).check()
    np.testing.assert_allclose(s.value, 2 * least.cost, rtol=3e-3)


def test_walls_that_are_all_but_kinks_hide_no_slope_in_float32():
    def rounded_abs(y):
        return jnp.sqrt(1e-12 + y**2)

    f = vu.smooth(lambda x: rounded_abs(x - 1).sum() + 2 * rounded_abs(x[0] - 3 * x[1]))
    np.testing.assert_allclose(vu.minimize(f, np.float32([900, -4e3])).check().value, 2 / 3, 1e-3)


@pytest.mark.parametrize("matrix_free", [False, True])
def test_a_unit_whose_square_float32_cannot_hold(matrix_free):
    def pieces(x, unit):
        quartic, bowl = x[0] ** 2 + x[1] ** 4, jnp.sum((2 - x) ** 2)
        return unit * jnp.array([quartic, bowl, 2 * jnp.exp(x[1] - x[0])])

    f, start = vu.compose(vu.Max(), pieces), np.float32([-1.2, 1])
    for unit in np.float32([1e-24, 1e-20, 1e20]):
        s = vu.minimize(f, start, unit, matrix_free=matrix_free).check()
        np.testing.assert_allclose(s.value / unit, 1.9522245, rtol=1e-5)  # Charalambous and Bandler


def test_a_height_beside_map_coordinates_is_not_polished_away():
    """The smallest ball around two points has half of their distance as its radius."""
    points = np.float32([[4e5, 6e6, 290], [4e5 + 3000, 6e6 + 3000, 310]])
    f = vu.trace(lambda x: jnp.linalg.norm(x[None] - points, axis=1).max())
    s = vu.minimize(f, np.zeros(3, np.float32)).check()
    np.testing.assert_allclose(s.value, np.linalg.norm(points[1] - points[0]) / 2, rtol=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_fall_along_the_null_space_of_a_quadratic_is_no_minimum(dtype):
    f = vu.smooth(lambda x, a, c: x @ (a.T @ a) @ x + c @ x)
    rng = np.random.default_rng(0)
    for _ in range(5):
        a, (start, c) = rng.integers(-3, 4, (3, 5)), rng.normal(size=(2, 5))
        s = vu.minimize(f, *map(dtype, (start, a, c)))
        assert s.status in (vu.Status.STALLED, vu.Status.UNBOUNDED)
        # Without its part in the null space, the same c gives a least value of −‖w‖² / 4.
        w = np.linalg.lstsq(a.T, c)[0]
        s = vu.minimize(f, *map(dtype, (start, a, a.T @ w))).check()
        np.testing.assert_allclose(s.value, -w @ w / 4, rtol=1e-3)
    # Now and then the steps stop early, or rounding lifts f above zero.
    for _ in range(600):
        a, (start, c) = rng.integers(-3, 4, (3, 5)), rng.normal(size=(2, 5))
        assert vu.minimize(f, *map(dtype, (start, a, c))).status != vu.Status.OK


def test_the_rounding_of_stiff_springs_is_no_saddle():
    """Each group holds features whose units differ by up to five orders of magnitude."""

    def loss(x, a, b):
        norms = jnp.linalg.norm(x.reshape(4, 3), axis=1)
        return jnp.sum((a @ x - b) ** 2) + 200 * jnp.log1p(10 * norms).sum()

    f, statuses = vu.trace(loss), []
    for rng in map(np.random.default_rng, range(100)):
        units = 10 ** rng.uniform(-2, 3.5, 12)
        a = (rng.normal(size=(60, 12)) + rng.uniform(0, 5, 12)) * units
        b = 80 + a[:, :4] @ (10 * rng.normal(size=4) / units[:4]) + rng.normal(size=60)
        statuses.append(vu.minimize(f, *map(np.float32, (np.zeros(12), a, b))).status)
    assert np.mean(np.array(statuses) == vu.Status.OK) >= 0.98


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_minimiser_at_the_origin_where_the_slope_is_nan(dtype):
    f = vu.compose(vu.Max(), spiral)
    for start in np.random.default_rng(0).normal(size=(10, 2)):
        np.testing.assert_allclose(vu.minimize(f, dtype(start)).check().x, 0, atol=1e-15)


def test_a_minimiser_at_the_origin_of_polar_coordinates():
    """The angle's second derivative divides by r⁴, which underflows long before f does."""
    f = vu.smooth(lambda z: z @ z * (2 + jnp.cos(3 * jnp.arctan2(z[1], z[0]))))
    for start in np.random.default_rng(0).normal(size=(5, 2)):
        s = vu.minimize(f, start).check()
        np.testing.assert_allclose(s.x, 0, atol=1e-15)
        assert s.steps < 30


def test_a_soft_maximum_that_falls_without_bound_is_no_minimum():
    """Far out it is a maximum, to rounding. HiGHS says whether that has a least value."""
    f = vu.smooth(lambda x, a: jax.nn.logsumexp(a @ x + 1))
    seen = set()
    for a in np.random.default_rng(0).normal(size=(30, 8, 4)):
        is_bounded = (
            scipy.optimize.linprog(0 * a[0], a, -np.ones(8), bounds=(None, None)).status == 2
        )
        assert (vu.minimize(f, np.zeros(4), a).status == vu.Status.OK) == is_bounded
        seen.add(is_bounded)
    assert len(seen) == 2


def test_a_close_fit_is_not_mistaken_for_an_exact_one_in_float32():
    """Its residuals are within `tol` of their terms, but far above rounding."""
    t = np.linspace(0, 1, 40, dtype=np.float32)

    def errors(x, y, polyval=jnp.polyval, join=jnp.append):
        return polyval(x[:3], t) / polyval(join(x[3:], 1), t) - y

    def margins(z, y):
        e = errors(z[1:], y, np.polyval, np.append)
        return np.r_[z[0] - e, z[0] + e]

    f = vu.compose(vu.LInfNorm(), errors)
    for rate in np.linspace(-1, 2, 7):
        y = np.float32(np.sqrt(t + 0.05) * np.exp(rate * t))
        s = vu.minimize(f, np.float32([0, 1, 0, 0, 0]), y).check()
        bounds = {"type": "ineq", "fun": margins, "args": [y]}
        start = np.float64([s.value, *s.x])
        least = scipy.optimize.minimize(lambda z: z[0], start, constraints=bounds, tol=1e-12)
        np.testing.assert_allclose(s.value, least.fun, atol=5e-5)


def powers(x, a, costs, degree, constant):
    return costs @ x + jnp.sum((a @ x) ** degree) + constant


@pytest.mark.parametrize("dtype, degree, far", [(np.float32, 8, 30), (np.float64, 4, 1e6)])
def test_a_wild_start_hides_no_fall_along_a_null_space(dtype, degree, far):
    """With costs in the row space there is a minimum, and the constant moves it to zero."""
    f, rng = vu.smooth(powers), np.random.default_rng(0)
    for _ in range(400):
        x0, a, slopes = rng.normal(size=6), rng.normal(size=(2, 6)), rng.normal(size=2)
        s = vu.minimize(f, *map(dtype, (far * x0, a, rng.normal(size=6))), degree, dtype(0))
        assert s.status != vu.Status.OK
        depth = (degree - 1) * np.sum((np.abs(slopes) / degree) ** (degree / (degree - 1)))
        s = vu.minimize(f, *map(dtype, (x0, a, slopes @ a)), degree, dtype(depth))
        np.testing.assert_allclose(s.check().value, 0, atol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("h, order", [(vu.L2Norm(), 2), (vu.LInfNorm(), 1)], ids=["l2", "linf"])
def test_a_start_on_the_minimiser_gets_multipliers_on_their_boundary_in_float32(h, order):
    """f is ‖u‖² + h(Au) − λ·Au for u = x − centre, and λ has a dual norm of 1."""
    f = vu.smooth(lambda x, a, c, slopes: jnp.sum((x - c) ** 2) - slopes @ a @ (x - c))
    f += vu.compose(h, lambda x, a, c, _: a @ (x - c))
    rng = np.random.default_rng(0)
    for _ in range(100):
        a, (centre, slopes) = rng.normal(size=(9, 9)), rng.normal(size=(2, 9))
        slopes /= np.linalg.norm(slopes, order)
        s = vu.minimize(f, *map(np.float32, (centre, a, centre, slopes)))
        np.testing.assert_allclose(s.check().x, centre, atol=3e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_steep_residual_blurs_the_worst_case_whatever_its_sign(sign):
    """One unit in the last place of x moves it further than a fall that would count."""
    f = vu.compose(vu.LInfNorm(), lambda x, a, b: sign * (a * jnp.cosh(5 * x) - b))
    for seed in range(40):
        rng = np.random.default_rng(seed)
        a = np.float32([rng.uniform(100, 1000), 0.01])
        b = np.float32([a[0] * rng.uniform(5, 50), -3])
        s = vu.minimize(f, np.float32(1), a, b).check()
        (steep, flat), (high, low) = a.astype(float), b.astype(float)
        tie = (high + low) / (steep + flat)
        np.testing.assert_allclose(s.x, np.arccosh(tie) / 5, rtol=1e-6)


def test_gains_below_the_noise_add_up_along_a_valley():
    """A saturating curve that the data show only where it is still all but straight."""
    times = np.linspace(0, 5, 30)

    def errors(x, y, xp=jnp):
        return x[0] * (1 - x[1] * xp.exp(-x[2] * times.astype(x.dtype))) - y

    def least_at(rate, y):
        """The other two parameters enter linearly. The LP counts in thousandths."""
        basis, ones = np.c_[np.ones(30), np.expm1(-rate * times) / rate], np.ones((30, 1))
        rows = np.block([[basis, -ones], [-basis, -ones]])
        return scipy.optimize.linprog([0, 0, 1], rows, 1e3 * np.r_[y, -y], bounds=(None, None)).fun

    f, excess = vu.compose(vu.LInfNorm(), errors), []
    for seed in range(20):
        y = errors(np.array([1, 0.9, 0.02]), 0, np)
        y = np.float32(y + 0.01 * y.std() * np.random.default_rng(seed).normal(size=30))
        s = vu.minimize(f, np.float32([0.3, 0.7, 0.06]), y).check()
        least = scipy.optimize.minimize_scalar(
            least_at, bounds=(1e-5, 0.2), args=(y.astype(float),)
        )
        excess.append(1e3 * np.abs(errors(np.array(s.x, float), y, np)).max() / least.fun - 1)
    assert np.median(excess) < 1e-3 and max(excess) < 2e-2
