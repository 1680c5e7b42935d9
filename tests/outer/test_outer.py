"""One contract for all outer functions, and references that share no code with them."""

import dataclasses
import pickle
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vujax as vu


def with_values(shape, values, symmetric=False):
    """A matrix with these singular values or eigenvalues, and vectors in general position."""
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(n, n)))[0][:, : len(values)] for n in shape)
    return left @ np.diag(values) @ (left if symmetric else right).T


def matrices(*shape):
    spectra = [[2.0, 2, 1], [2.0, 0, 0], [1.0, 1, 0], [0.3, 0.3, 0.3], [0.0, 0, 0]]
    return [np.eye(*shape), *(with_values(shape, values) for values in spectra)]


def sym(y):
    return (y + y.T) / 2


class Row(NamedTuple):
    h: vu.OuterFunction
    reference: Callable  # a CVXPY expression, or a list of constraints
    points: list


VECTORS = [[0.0, 0, 0, 0], [1.0, 1, -1, 0], [5.0, 5, 0, 0], [3.0, 1, 1, 1], [0.5, 0.5, 0, 0]]
GRIDS = [np.zeros((2, 3)), [[1.0, 1, 0], [0, 0, 0]], [[0.5, 0.5, 0], [0, 1, 0]]]
SPECTRA = [[2.0, 2, 1], [3.0, 1, 1], [1.0, 0, 0], [0.5, 0.5, 0], [0.0, 0, 0], [0.0, -1, -1]]
SQUARES = [np.eye(3), np.eye(3) / 3, *(with_values((3, 3), v, symmetric=True) for v in SPECTRA)]
WEIGHTS = np.array([1.0, 0, 2, 0.5])
LOWER, UPPER = np.array([0, 0, -np.inf, 0]), np.array([1, np.inf, 1, 0])

TABLE = {
    "max": Row(vu.Max(), cp.max, VECTORS),
    "long max": Row(vu.Max(), cp.max, [np.arange(30.0) // 10]),
    "max by rows": Row(vu.Max(axis=1), lambda y: cp.sum(cp.max(y, axis=1)), GRIDS),
    "weighted max": Row(vu.Max().weighted(2.5), lambda y: 2.5 * cp.max(y), VECTORS),
    "sum largest": Row(vu.SumLargest(2), lambda y: cp.sum_largest(y, 2), VECTORS),
    "l-infinity": Row(vu.LInfNorm(), cp.norm_inf, VECTORS),
    "l1": Row(vu.L1Norm(WEIGHTS), lambda y: WEIGHTS @ cp.abs(y), VECTORS),
    "hinge": Row(vu.Hinge(), lambda y: cp.sum(cp.pos(y)), VECTORS),
    "pinball": Row(vu.Pinball(0.8), lambda y: cp.sum(cp.maximum(0.8 * y, -0.2 * y)), VECTORS),
    "l2 by rows": Row(vu.L2Norm(axis=1), lambda y: cp.sum(cp.norm(y, axis=1)), GRIDS),
    "groups": Row(vu.GroupNorm([[2, 3], [0]]), lambda y: cp.norm(y[2:]) + cp.abs(y[0]), VECTORS),
    "eigenvalue": Row(vu.MaxEigenvalue(), lambda y: cp.lambda_max(sym(y)), SQUARES),
    "tall nuclear": Row(vu.NuclearNorm(), cp.normNuc, matrices(4, 3)),
    "wide nuclear": Row(vu.NuclearNorm(), cp.normNuc, matrices(3, 5)),
    "wide spectral": Row(vu.SpectralNorm(), cp.sigma_max, matrices(3, 4)),
    "zero": Row(vu.EqualsZero(), lambda y: [y == 0], VECTORS),
    "box": Row(
        vu.InBox(LOWER, UPPER),
        lambda y: [y[:2] >= 0, y[0] <= 1, y[2] <= 1, y[3] == 0],
        VECTORS,
    ),
    "ball": Row(vu.InBall(2.0), lambda y: [cp.norm(y) <= 2], [*VECTORS, [1.0, 1, 1, -1]]),
    "point": Row(vu.InBall(0.0), lambda y: [y == 0], VECTORS),
    "simplex": Row(vu.InSimplex(), lambda y: [y >= 0, cp.sum(y) == 1], VECTORS),
    "semidefinite": Row(vu.InPSDCone(), lambda y: [sym(y) >> 0], SQUARES),
}
rows = pytest.mark.parametrize("row", TABLE.values(), ids=TABLE)


def test_every_exported_outer_function_has_a_row():
    classes = {a for a in vars(vu).values() if isinstance(a, type)}
    exported = {a for a in classes if issubclass(a, vu.OuterFunction)}
    abstract = {vu.OuterFunction, vu.Indicator}
    assert exported - abstract <= {type(row.h) for row in TABLE.values()}


@rows
def test_contract(row, strict):
    vu.check_outer_function(row.h, *row.points)


@rows
def test_value_and_prox_agree_with_cvxpy(row):
    rng = np.random.default_rng(1)
    both = jax.jit(lambda y: (row.h.value(y), row.h.prox(y, 0.7)))
    for point in row.points[:3]:
        y = point + rng.normal(size=np.shape(point))
        z = cp.Variable(y.shape)
        term, distance = row.reference(z), cp.sum_squares(z - y) / 1.4
        value, prox = both(y)
        if row.h.is_indicator:
            cp.Problem(cp.Minimize(distance), term).solve(cp.CLARABEL)
            assert value == (0 if np.allclose(z.value, y, atol=1e-4) else np.inf)
        else:
            cp.Problem(cp.Minimize(term + distance)).solve(cp.CLARABEL)
            np.testing.assert_allclose(value, row.reference(cp.Constant(y)).value, rtol=1e-12)
        np.testing.assert_allclose(prox, z.value, atol=5e-4)


def test_identities_between_functions():
    y = np.array([0.3, -2.0, 1.5, 1.4])

    @jax.jit
    def pairs(y):
        return [
            (vu.SumLargest(1).prox(y, 0.7), vu.Max().prox(y, 0.7)),
            (vu.SumLargest(4).prox(y, 0.7), y - 0.7),
            (vu.Pinball(0.5).prox(y, 1.4), vu.L1Norm().prox(y, 0.7)),
            (vu.SpectralNorm().prox(y[:, None], 0.7)[:, 0], vu.L2Norm().prox(y, 0.7)),
        ]

    for a, b in pairs(y):
        np.testing.assert_allclose(a, b, atol=1e-14)


def test_the_prox_of_a_norm_is_exactly_zero_near_the_origin():
    y = np.array([[0.1, -0.07], [0.03, 0.11]])
    for h in vu.LInfNorm(), vu.L2Norm(), vu.SpectralNorm(), vu.NuclearNorm():
        assert not np.any(jax.jit(h.prox)(y, 0.7))


@pytest.mark.parametrize("h", [vu.MaxEigenvalue(), vu.InPSDCone()], ids=repr)
def test_prox_derivative_of_a_large_matrix_at_low_and_high_rank(h, strict):
    w, v = np.random.default_rng(0).normal(size=(2, 40, 40))

    def prox(y):
        return h.prox(y, 1.0)

    forward = jax.jit(lambda y: jax.jvp(prox, (y,), (w,))[1])
    reverse = jax.jit(jax.grad(lambda y: jnp.sum(v * prox(y))))
    for rank in 1, 10, 11, 40:
        values = np.r_[2 + np.arange(rank) // 2 / 1e3, -1 - np.arange(40 - rank) // 2]
        y = with_values((40, 40), values, symmetric=True)
        expected = (prox(y + 1e-6 * w) - prox(y - 1e-6 * w)) / 2e-6
        np.testing.assert_allclose(forward(y), expected, atol=1e-6)
        np.testing.assert_allclose(np.sum(reverse(y) * w), np.sum(v * forward(y)))


@pytest.mark.parametrize("h", [vu.Max(), vu.SumLargest(1), vu.LInfNorm()], ids=repr)
def test_compiled_multipliers_are_exact_for_huge_products(h):
    y, scales = np.float32([900.1, 300, 300]), np.float32(np.geomspace(1e5, 1e15, 50))
    multipliers = jax.jit(jax.vmap(lambda y, a: h.envelope_gradient(a * y, 1.0), (None, 0)))
    np.testing.assert_array_equal(multipliers(y, scales), [[1, 0, 0]] * 50)


def test_a_prox_with_step_zero_has_the_identity_as_derivative():
    slope = jax.jit(jax.jacobian(vu.NuclearNorm().prox))(np.diag([1.0, 0.0]), 0.0)
    np.testing.assert_allclose(slope.reshape(4, 4), np.eye(4), atol=1e-14)


class Model(vu.LocalModel):
    """The model of `Abs`, with one fault at most."""

    fault: str = vu.static()

    def equations(self, y):
        if self.fault == "normals":
            return jnp.full_like(y, y.sum())
        return y + (y @ y if self.fault == "equations" else 0)

    def project(self, s):
        box = jnp.clip(s, -1, 1)
        if self.fault == "project":
            box = jnp.clip(2 * s, -1, 1)
        if self.fault == "project of huge input":
            box = s - jnp.sign(s) * jnp.maximum(jnp.abs(s) - 0.7, 0) * (1 + 1e-14) + box
            box -= jnp.clip(s, -0.7, 0.7)
        return jnp.where(self.enforced, box, self.subgradient)

    def project_v(self, w):
        return w if self.fault == "project_v" else jnp.where(self.enforced, w, 0)

    def lagrangian(self, s, y):
        return s @ y + ((y[-1] - 2) ** 2 if self.fault == "lagrangian" else 0)

    def moved(self, y):
        return self.replace(enforced=~self.enforced) if self.fault == "moved" else self

    def capacity(self, max_active):
        return max_active - (self.fault == "capacity")


class Abs(vu.OuterFunction):
    """The 1-norm, with one fault at most."""

    fault: str = vu.static()

    def value(self, y):
        return jnp.abs(y).sum() / (0.0 if self.fault == "value" else 1.0)

    def prox(self, y, step):
        if self.fault == "jit and vmap":
            y = np.asarray(y)
        if self.fault == "prox derivative in step":
            step = jax.lax.stop_gradient(step)
        step = step * (1.01 if self.fault == "prox" else 1)
        z = jnp.where(jnp.abs(y) > step, y - step * jnp.sign(y), 0)
        if self.fault == "prox derivative":
            z = jnp.where(y == 0, y, z)
        return z.astype(float) if self.fault == "dtype and shape" else z

    def envelope_gradient(self, y, step):
        return jnp.clip(y if self.fault == "envelope_gradient" else y / step, -1, 1)

    def local_model(self, y, tol):
        zero = jnp.abs(y) <= (1e-10 if self.fault == "tol" else tol)
        at_zero = {"subgradient": 2, "relative interior": 1}.get(self.fault, 0)
        margin = jnp.min(jnp.where(zero, jnp.inf, jnp.abs(y))) * (self.fault != "margin")
        return Model(jnp.where(zero, at_zero, jnp.sign(y)), zero, zero, margin, self.fault)


FAULTS = """jit and vmap, dtype and shape, value, prox, envelope_gradient, prox derivative,
prox derivative in step, subgradient, project, project of huge input, normals, relative interior,
project_v, capacity, margin, tol, equations, lagrangian, moved""".replace("\n", " ").split(", ")


def test_the_checker_passes_a_right_function_without_x64():
    with jax.enable_x64(False):
        vu.check_outer_function(Abs("none"), [0.0, 0.0, 2.0])


@pytest.mark.parametrize("fault", FAULTS)
def test_the_checker_names_the_broken_rule(fault):
    with pytest.raises(AssertionError, match=f"Broken rule '{fault}'"):
        vu.check_outer_function(Abs(fault), [0.0, 0.0, 2.0])


def test_the_checker_names_what_is_missing():
    class Unfinished(vu.OuterFunction):
        pass

    with pytest.raises(AssertionError, match="Unfinished must define local_model"):
        vu.check_outer_function(Unfinished(), [0.0])
    with pytest.raises(TypeError, match="instance"):
        vu.check_outer_function(vu.Max, [0.0])
    with pytest.raises(TypeError, match="at least one point"):
        vu.check_outer_function(vu.Max())


frozen = dataclasses.dataclass(frozen=True)


@pytest.mark.parametrize(
    "decorate",
    [
        frozen,
        jax.tree_util.register_dataclass,
        lambda cls: jax.tree_util.register_dataclass(frozen(cls)),
        jax.tree_util.register_pytree_node_class,
    ],
)
def test_a_subclass_may_be_made_a_dataclass_or_a_pytree_again(decorate):
    @decorate
    class Scaled(vu.OuterFunction):
        weight: float
        axis: int = vu.static(default=0)

        def value(self, y):
            return self.weight * jnp.abs(y).sum(self.axis)

        def tree_flatten(self):
            return (self.weight,), self.axis

        @classmethod
        def tree_unflatten(cls, axis, children):
            return cls(*children, axis)

    h = Scaled(2.0)
    assert jax.tree.leaves(h) == [2.0]
    assert jax.jit(lambda h, y: h(y))(h, np.array([1.0, -2.0])) == 6
    with pytest.raises(dataclasses.FrozenInstanceError):
        h.weight = 3.0


OUTER = """blocks check_shape contains envelope_gradient is_entrywise is_indicator is_valid
local_model parts prox replace value weighted"""
MODEL = """capacity conditioning equations is_coordinatewise lagrangian moved multiplicity
point project project_v replace subtracted"""


def test_a_subclass_keeps_every_name_that_the_first_release_left_free():
    def names(cls):
        return {name for name in dir(cls) if not name.startswith("_")}

    assert names(vu.OuterFunction) == set(OUTER.split())
    assert names(vu.Indicator) == {*OUTER.split(), "project"}
    assert names(vu.LocalModel) == set(MODEL.split())


def test_a_constructor_that_sets_attributes_is_told_what_to_do():
    class Old(vu.OuterFunction):
        def __init__(self):
            self.weight = 1.0

    with pytest.raises(dataclasses.FrozenInstanceError, match="Annotate its parameters"):
        Old()


def test_functions_survive_pickling():
    f = pickle.loads(pickle.dumps(2 * vu.GroupNorm([0, 0, 1]) + vu.Max()))
    assert jax.jit(lambda f, x: f(x))(f, np.array([3.0, 4.0, -1.0])) == 16
