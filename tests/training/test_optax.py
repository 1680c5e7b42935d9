"""Fixed points, exact zeros and bounds, schedules and refusals of the proximal optimisers."""

import chex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vujax as vu
from vujax.optax import adam, proximal, sgd


def train(optimiser, gradient, params, steps):
    """Every iterate. `scan` also insists that the state keeps its dtypes."""

    def step(carry, _):
        params, state = carry
        updates, state = optimiser.update(gradient(params), state, params)
        params = optax.apply_updates(params, updates)
        return (params, state), params

    return jax.lax.scan(step, (params, optimiser.init(params)), length=steps)[1]


def prox(penalty, y, metric, rate=1.0):
    """With no gradient, a step is the prox at the parameters."""
    optimiser = proximal(rate, penalty, optax.identity(), lambda _: metric)
    updates, _ = optimiser.update(optax.tree.zeros_like(y), optimiser.init(y), y)
    return optax.apply_updates(y, updates)


def on(key, h):
    return vu.compose(h, lambda p: p[key])


class Cubic(vu.OuterFunction):
    """Σ |yᵢ − 1|³ / 3: a user's entrywise function, which is not least at zero."""

    is_entrywise = True

    def value(self, y):
        return jnp.sum(jnp.abs(y - 1) ** 3) / 3

    def prox(self, y, step):
        return 1 + 2 * (y - 1) / (1 + jnp.sqrt(1 + 4 * step * jnp.abs(y - 1)))


@pytest.mark.parametrize(
    ("make", "dtype"), [(adam, "float32"), (adam, "bfloat16"), (sgd, "float64"), (sgd, "float16")]
)
def test_the_zero_is_exact(make, dtype, strict):
    target = jnp.array([2.0, 0.3], dtype)
    path = train(make(0.1, vu.L1Norm()), lambda w: w - target, jnp.ones(2, dtype), 400)
    assert path.dtype == dtype
    np.testing.assert_array_equal(np.asarray(path[100:, 1], float), 0)
    assert abs(float(path[-1, 0]) - 1) < max(1e-6, 8 * jnp.finfo(dtype).eps)


def test_the_threshold_follows_the_preconditioner(strict):
    optimiser = proximal(1.0, vu.L1Norm(), optax.scale(1 / 4), lambda _: 4.0)
    np.testing.assert_allclose(train(optimiser, lambda w: w - 3, jnp.zeros(()), 150)[-1], 2)


def test_group_prox_in_a_diagonal_metric(strict):
    z = prox(vu.L2Norm(), jnp.array([1.2, 1.2]), jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(z, [0.6, 0.8], rtol=1e-15)


@pytest.mark.parametrize("how", ["weight", "schedule", "injected"])
def test_a_weight_leaves_zero_when_the_strength_falls(how):
    penalty = on("k", vu.L1Norm())
    make = {
        "weight": lambda tau: sgd(0.5, tau * penalty),
        "schedule": lambda _: sgd(0.5, penalty, strength=lambda n: jnp.where(n < 60, 1.0, 0.1)),
        "injected": lambda _: optax.inject_hyperparams(sgd)(0.5, penalty),
    }[how]
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(1)
    def step(params, state, tau):
        if how == "injected":
            state.hyperparams["strength"] = tau
        updates, state = make(tau).update(jax.tree.map(lambda a: a - 0.3, params), state, params)
        return optax.apply_updates(params, updates), state

    params = {"k": jnp.ones(()), "b": jnp.ones(())}
    state = make(1.0).init(params)
    for tau, k in [(1.0, 0.0), (0.1, 0.2)]:
        for _ in range(60):
            params, state = step(params, state, np.float64(tau))
        np.testing.assert_allclose([params["k"], params["b"]], [k, 0.3])


def rows(w):
    return cp.sum(cp.norm(w, axis=1))


# A penalty on a 5 × 4 matrix, the same for CVXPY, and its constraints there.
PENALTIES = {
    "l1": (0.3 * vu.L1Norm(), lambda w: (0.3 * cp.norm1(w), [])),
    "groups": (0.9 * vu.L2Norm(axis=1), lambda w: (0.9 * rows(w), [])),
    "box": (vu.InBox(-0.2, 0.4), lambda w: (0, [w >= -0.2, w <= 0.4])),
    "l1 and groups": (
        0.6 * vu.L2Norm(axis=1) + 0.2 * vu.L1Norm(),
        lambda w: (0.6 * rows(w) + 0.2 * cp.norm1(w), []),
    ),
    "elastic net": (
        0.3 * (vu.L1Norm() + vu.smooth(lambda w: jnp.sum(w**2))),
        lambda w: (0.3 * (cp.norm1(w) + cp.sum_squares(w)), []),
    ),
    "nuclear": (1.2 * vu.NuclearNorm(), lambda w: (1.2 * cp.normNuc(w), [])),
    "ball": (vu.InBall(1.0), lambda w: (0, [cp.norm(w, "fro") <= 1])),
    "simplex": (vu.InSimplex(), lambda w: (0, [w >= 0, cp.sum(w) == 1])),
    "largest": (2 * vu.LInfNorm(), lambda w: (2 * cp.max(cp.abs(w)), [])),
}
OPTIMISERS = {
    "adam": lambda penalty: adam(0.01, penalty, eps=0.01),
    "momentum": lambda penalty: sgd(0.03, penalty, 0.9),
    "nesterov": lambda penalty: sgd(0.03, penalty, 0.9, True),
    "nadam": lambda penalty: adam(0.01, penalty, eps=0.01, nesterov=True),
}


def solve(objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(cp.SCS, eps_abs=1e-11, eps_rel=1e-11)


@pytest.mark.parametrize(
    ("optimiser", "name"),
    [("adam", name) for name in PENALTIES] + [(name, "elastic net") for name in [*OPTIMISERS][1:]],
)
def test_the_limit_is_the_minimiser(optimiser, name):
    rng = np.random.default_rng(0)
    a = rng.normal(size=(30, 5)) * [0.3, 0.5, 1, 1, 2] / 30**0.5
    b = rng.normal(size=(30, 4)) / 2 + a @ rng.normal(size=(5, 4))
    penalty, reference = PENALTIES[name]
    w = cp.Variable((5, 4))
    value, constraints = reference(w)
    solve(cp.sum_squares(a @ w - b) / 2 + value, constraints)

    path = train(
        OPTIMISERS[optimiser](penalty), lambda w: a.T @ (a @ w - b), jnp.ones((5, 4)), 20_000
    )
    np.testing.assert_allclose(path[-1], w.value, atol=1e-7)
    np.testing.assert_array_equal(path[-1] == 0, np.abs(w.value) < 1e-8)
    if name == "nuclear":
        assert np.linalg.matrix_rank(path[-1]) == np.linalg.matrix_rank(w.value, 1e-8) < 4


@pytest.mark.parametrize("nesterov", [False, True])
def test_momentum_stays_at_a_minimiser_from_the_first_step(nesterov):
    optimiser = sgd(0.1, vu.L1Norm(), 0.9, nesterov)
    path = train(optimiser, lambda w: w - 3, jnp.array(2.0), 20)
    np.testing.assert_allclose(path, 2, rtol=1e-14)


LOWER = np.array([-np.inf, 0, 0, -0.3, 0.2, -1, -np.inf, -np.inf, -0.1, 0, -2, -0.5])
UPPER = np.array([np.inf, np.inf, 0.5, 0.3, 1, -0.1, 0, np.inf, 0.1, 0, 2, np.inf])
SUMS = {
    "entrywise": (
        0.3 * vu.L1Norm(np.arange(12) / 6) + 0.5 * vu.Hinge() + vu.Pinball(0.2) + vu.InBox(-1, 2),
        lambda z: (
            cp.abs(z) @ np.arange(12) / 20 + cp.sum(cp.pos(z) / 2 + cp.maximum(0.2 * z, -0.8 * z)),
            [z >= -1, z <= 2],
        ),
    ),
    "user's": (
        2 * Cubic() + vu.L1Norm() + vu.InBox(-0.5, None) + vu.InBox(None, 1.2),
        lambda z: (2 / 3 * cp.sum(cp.abs(z - 1) ** 3) + cp.norm1(z), [z >= -0.5, z <= 1.2]),
    ),
    "groups in a box": (
        vu.GroupNorm(np.arange(12) // 3) + 0.2 * vu.Hinge() + vu.InBox(LOWER, UPPER),
        lambda z: (
            rows(cp.reshape(z, (4, 3), "C")) + 0.2 * cp.sum(cp.pos(z)),
            [z >= np.maximum(LOWER, -99), z <= np.minimum(UPPER, 99)],
        ),
    ),
    "weighted groups": (
        vu.GroupNorm([[0, 5], [1]]) + 2 * vu.GroupNorm([[2, 3, 9]]) + vu.GroupNorm([[0, 5], [1]]),
        lambda z: (2 * (cp.norm(z[[0, 5]]) + cp.abs(z[1]) + cp.norm(z[[2, 3, 9]])), []),
    ),
    "one group on two leaves": (
        3 * vu.L2Norm() + on(0, vu.L1Norm()) + on(1, vu.InBox(0, 0.7)),
        lambda z: (3 * cp.norm(z) + cp.norm1(z[:5]), [z[5:] >= 0, z[5:] <= 0.7]),
    ),
}


@pytest.mark.parametrize("name", SUMS)
def test_sums_on_the_same_weights_are_exact_in_the_metric(name, strict):
    rng = np.random.default_rng(1)
    ys, metrics = 1.5 * rng.normal(size=(8, 12)), np.exp(rng.uniform(-2, 2, (8, 12)))
    penalty, reference = SUMS[name]
    shaped = (lambda a: (a[:5], a[5:])) if "two leaves" in name else (lambda a: a)
    found = jax.jit(jax.vmap(lambda y, m: prox(penalty, shaped(y), shaped(m))))(ys, metrics)
    for y, metric, ours in zip(ys, metrics, np.hstack(jax.tree.leaves(found)), strict=True):
        z = cp.Variable(12)
        value, constraints = reference(z)
        solve(metric @ cp.square(z - y) / 2 + value, constraints)
        np.testing.assert_allclose(ours, z.value, atol=1e-7)
        np.testing.assert_array_equal(ours == 0, np.abs(z.value) < 1e-8)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("bound", [np.inf, 0.5])
def test_group_prox_in_metrics_of_every_size(dtype, bound, strict):
    """Builds y from the answer z by the optimality condition, with ‖z‖ down to near zero."""
    rng = np.random.default_rng(2)
    z = rng.normal(size=(4000, 6)) * 10 ** rng.uniform(-6, 1, (4000, 1))
    outside = np.where(np.abs(z) > bound, np.sign(z) * 10 ** rng.uniform(-3, 1, z.shape), 0)
    z = np.clip(z, -bound, bound)
    metric = 10 ** rng.uniform(-8, 2, z.shape) * 10 ** rng.uniform(0, 6, (4000, 1))
    y = z + (z / np.linalg.norm(z, axis=1, keepdims=True) + outside) / metric
    penalty = vu.L2Norm(axis=1) + (vu.InBox(-bound, bound) if bound < np.inf else 0)
    optimiser = proximal(1.0, penalty, optax.identity(), lambda _: metric.astype(dtype))
    start = jnp.zeros(z.shape, dtype)
    found, _ = jax.jit(optimiser.update)(-y.astype(dtype), optimiser.init(start), start)
    # No method can be more accurate than the rounding of y allows.
    allowed = 20 * np.finfo(dtype).eps * np.abs(y).max(1, keepdims=True)
    assert np.all(np.abs(np.asarray(found) - z) <= allowed)


def test_a_step_can_be_differentiated():
    y, metric = jnp.array([[1.2, 1.5, 3], [0.1, -0.1, 0], [0, 0, 0]]), jnp.arange(1.0, 10)

    @jax.jit
    @jax.value_and_grad
    def outcome(weight):
        penalty = weight * (vu.L2Norm(axis=1) + 0.1 * vu.L1Norm()) + vu.InBox(-2, 2)
        return jnp.sum(prox(penalty, weight * y, metric.reshape(3, 3)) ** 2)

    difference = (outcome(1 + 1e-6)[0] - outcome(1 - 1e-6)[0]) / 2e-6
    np.testing.assert_allclose(outcome(1.0)[1], difference, rtol=1e-8)


@pytest.mark.parametrize("dtype", ["float64", "float32", "bfloat16"])
def test_bounds_and_zeros_survive_apply_updates(dtype, strict):
    rng = np.random.default_rng(3)
    lower = rng.uniform(-1, 0.5, 5000).astype("float32")
    upper = lower + np.float32(0.7)
    w = {key: jnp.asarray(rng.uniform(lower, upper), dtype) for key in ("box", "l1", "group")}
    penalty = vu.separable(
        {"box": vu.InBox(lower, upper), "l1": 99 * vu.L1Norm(), "group": 9999 * vu.L2Norm()}
    )
    optimiser = sgd(1.0, penalty)
    grads = jax.tree.map(lambda a: jnp.asarray(rng.choice([-3.0, 3.0], a.shape), dtype), w)

    @jax.jit
    def step(w, grads):
        updates, _ = optimiser.update(grads, optimiser.init(w), w)
        return updates, optax.apply_updates(w, updates)

    # Within one compiled step, the sum may be taken at a higher precision than outside it.
    updates, fused = step(w, grads)
    nearest = np.where(np.asarray(grads["box"], float) > 0, lower, upper)
    for new in (fused, optax.apply_updates(w, updates)):
        box, l1, group = (np.asarray(new[key], float) for key in w)
        assert not l1.any() and not group.any()
        assert np.all((lower <= box) & (box <= upper))
        np.testing.assert_allclose(box, nearest, rtol=0, atol=2 * float(jnp.finfo(dtype).eps))


@pytest.mark.parametrize(
    ("ours", "theirs", "options"),
    [
        (
            adam,
            optax.adam,
            {
                "b1": 0.8,
                "b2": 0.9,
                "eps": 0.1,
                "eps_root": 0.2,
                "nesterov": True,
                "mu_dtype": "float32",
            },
        ),
        (sgd, optax.sgd, {"momentum": 0.9, "nesterov": True}),
    ],
)
def test_without_strength_it_is_optax(ours, theirs, options):
    rate = optax.linear_schedule(0.0, 0.1, 5)
    penalty = on(0, vu.L1Norm())
    start, gradient = [jnp.arange(3.0), jnp.ones(2)], lambda w: jax.tree.map(jnp.cos, w)
    chex.assert_trees_all_close(
        train(ours(rate, penalty, strength=0, **options), gradient, start, 10),
        train(theirs(rate, **options), gradient, start, 10),
        rtol=1e-12,
    )


def test_no_rate_no_gradient_and_nan():
    functions = [vu.L1Norm(), vu.L2Norm(axis=1) + vu.Hinge(), vu.NuclearNorm(), vu.InBox(-9, 9)]
    w = [jnp.array([[0.3, -0.7], [0.0, 0.0], [1.1, 0.2]], "float32")] * 4

    @jax.jit
    def step(rate, gradient, strength=1.0):
        optimiser = adam(rate, vu.separable(functions), strength=strength)
        grads = optax.tree.full_like(w, gradient)
        return optax.apply_updates(w, optimiser.update(grads, optimiser.init(w), w)[0])

    np.testing.assert_array_equal(step(0.0, 0.0, 1.0), w)
    np.testing.assert_array_equal(step(0.0, 1.0, 1.0), w)
    np.testing.assert_array_equal(step(0.1, 0.0, 0.0), w)
    np.testing.assert_array_equal(step(0.1, 0.0, 1.0), [0 * w[0]] * 3 + w[:1])
    for bad in [(0.1, np.nan, 1.0), (-0.1, 1.0, 1.0), (0.1, 1.0, -1.0)]:
        assert np.isnan(step(*bad)).all()


def test_integer_leaves_stay_as_they_are():
    gradient = jax.grad(lambda p: (p[0] - p[1]) ** 2 / 2, allow_int=True)
    path = train(sgd(1.0, vu.L1Norm()), gradient, [jnp.zeros(()), jnp.int32(3)], 2)
    np.testing.assert_array_equal(path, [[2, 2], [3, 3]])


def test_mixed_dtypes_keep_theirs(strict):
    dtypes = ["bfloat16", "float32", "float64"]
    optimiser = adam(0.1, vu.L1Norm() + vu.L2Norm())
    path = train(optimiser, lambda w: w, [jnp.ones(2, dtype) for dtype in dtypes], 30)
    assert [leaf.dtype for leaf in path] == dtypes
    assert not any(leaf[-1].any() for leaf in path)


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        (vu.compose(vu.L1Norm(), lambda p: 2 * p["w"]), "only pick whole leaves"),
        (vu.compose(vu.Max(), lambda p: p["w"] @ p["b"]), "Max acts on something computed"),
        (vu.L1Norm() + on("w", vu.NuclearNorm()), r"L1Norm and NuclearNorm on params\['w'\]"),
        (on("w", vu.L2Norm(axis=0) + vu.L2Norm(axis=1)), "no exact prox"),
        (vu.L2Norm() + on("b", vu.L2Norm()), r"params\['b'\]"),
        (on("b", vu.GroupNorm([[0, 1]]) + vu.GroupNorm([[1, 2]])), "no exact prox"),
        (vu.InBall(1.0) + vu.InBall(2.0), "no exact prox"),
        (vu.InBall(1.0) + vu.InBox(0, 1), "no exact prox"),
        (Cubic() + Cubic(), "no exact prox"),
        (Cubic() + vu.L2Norm(), "no exact prox"),
    ],
)
def test_init_refuses_and_names_the_alternative(penalty, message):
    with pytest.raises(ValueError, match=f"{message}.*value_and_prox_grad"):
        adam(0.1, penalty).init({"w": jnp.ones((3, 3)), "b": jnp.ones(3)})


def test_misuse_is_named():
    w, penalty = jnp.ones(2), vu.L1Norm()
    with pytest.raises(TypeError, match="must be a vujax function"):
        adam(0.1, lambda w: jnp.abs(w).sum())
    with pytest.raises(TypeError, match="penalty comes second"):
        sgd(penalty, penalty)
    with pytest.raises(TypeError, match="metric must be a function"):
        proximal(0.1, penalty, optax.identity(), 1.0)
    with pytest.raises(ValueError, match="learning_rate must be one nonnegative"):
        sgd(-0.1, penalty)
    with pytest.raises(ValueError, match="strength must be one nonnegative"):
        sgd(0.1, penalty, strength=[1.0, 2.0])
    with pytest.raises(ValueError, match="needs the parameters"):
        sgd(0.1, penalty).update(w, sgd(0.1, penalty).init(w))
    with pytest.raises(TypeError, match="real floating"):
        sgd(0.1, penalty).init(w + 1j)
    with pytest.raises(TypeError, match=r"params\[1\] has a gradient but is not floating"):
        sgd(0.1, penalty).update([w, w], sgd(0.1, penalty).init([w, w]), [w, jnp.arange(2)])
    with pytest.raises(ValueError, match="needs a matrix"):
        sgd(0.1, vu.NuclearNorm()).init(w)
