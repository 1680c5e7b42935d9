"""Kinks inside kinks, beside hand calculations and plain gradients sampled around the point."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import vujax as vu

norm, relu, OK, INNER = jnp.linalg.norm, jax.nn.relu, vu.Status.OK, vu.Status.INNER_KINK


def drawdown(x):
    return jnp.max(jax.lax.cummax(x.cumsum()) - x.cumsum())


def reservoir(x):
    return jax.lax.scan(lambda level, flow: (relu(level + flow), None), 0.0, x)[0]


def branching(x):
    return jax.lax.cond(x[1] > 0, lambda: jnp.exp(abs(x[0])), lambda: -abs(x[0])) + x[1]


def logistic_loss(x):
    return jnp.sum(jnp.maximum(x, 0) - x / 4 + jnp.log1p(jnp.exp(-abs(x))))


def worst_eigenvalue(x):
    return jnp.exp(jnp.linalg.eigvalsh(jnp.array([[x[0], x[1]], [x[1], x[2]]]))[-1])


def huber(x):
    return jnp.where(abs(x) < 1, x**2 / 2, abs(x) - 0.5).sum()


def outweighed(by):
    return lambda x: abs(x[1] + abs(x[0])) + by * jnp.sinh(abs(x[0]))


def by_rows(fun):
    return lambda x: jax.lax.map(fun, x.reshape(2, 2)).sum()


def capped_norm(x):
    return jnp.maximum(norm(x[:2]), x[2])


REGULAR = {  # the function, the point, dim V and the U-gradient
    "log-sum": (lambda x: jnp.log1p(abs(x)).sum(), [0, 1], 1, [0, 0.5]),
    "squared L1": (lambda x: abs(x).sum() ** 2, [0, 1], 1, [0, 2]),
    "squared L1 at 0": (lambda x: abs(x).sum() ** 2, [0, 0], 0, [0, 0]),
    "max of a norm": (lambda x: capped_norm(x) + x[3], [0, 0, 0, 1], 3, [0, 0, 0, 1]),
    "norm below the max": (capped_norm, [0, 0, 1], 0, [0, 0, 1]),
    "induced norm": (lambda x: 3 * norm(x.reshape(2, 2), 1), [0, 1, 2, 1], 2, [0, 1, 2, 1]),
    "drawdown": (drawdown, [1, 0, -2, 0.5], 1, [0, 0, -1, 0]),
    "squared hinge": (lambda x: (relu(x - 0.3) ** 2).sum(), [0.1 + 0.2, 1.3], 0, [0, 2]),
    "Huber": (lambda x: optax.losses.huber_loss(x).sum(), [0, 1, 3], 0, [0, 1, 1]),
    "Huber by where": (huber, [0, -1], 0, [0, -1]),
    "cancelling": (logistic_loss, [0, 0], 0, [0.25, 0.25]),
    "opposed": (lambda x: abs(x[0]) - abs(-x[0]) + x[1], [0, 0], 0, [0, 1]),
    "outweighed": (outweighed(1.01), [0, 0], 2, [0, 0]),
    "scan": (reservoir, [1, -1, 2], 1, [0, 0, 1]),
    "map": (by_rows(norm), [0, 0, 3, 4], 2, [0, 0, 0.6, 0.8]),
    "map of squares": (by_rows(lambda a: norm(a) ** 2), [0, 0, 3, 4], 0, [0, 0, 6, 8]),
    "cond": (branching, [0, 1], 1, [0, 1]),
    "eigenvalue": (worst_eigenvalue, [0, 0, 0], 2, [0.5, 0, 0.5]),
}
IRREGULAR = {
    "minus abs": (branching, [0, -1], 1, [0, 1]),
    "two layers": (lambda x: relu(x[1] - relu(x[0])) + x[2] ** 2, [0, 0, 1], 2, [0, 0, 2]),
    "either sign": (lambda x: abs(x[1] - 2 * abs(x[0]) + 1), [0, -1], 2, [0, 0]),
    "barely concave": (outweighed(0.99), [0, 0], 2, [0, 0]),
}


@pytest.mark.parametrize("name", REGULAR | IRREGULAR)
def test_structure(name):
    fun, x, dim_v, u_grad = (REGULAR | IRREGULAR)[name]
    status = OK if name in REGULAR else INNER
    d = vu.decompose(vu.trace(fun), np.array(x, float))
    assert (d.status, d.dim_v, d.transversal) == (status, dim_v, True)
    np.testing.assert_allclose(d.u_grad, u_grad, atol=1e-14)
    np.testing.assert_allclose(d.value, fun(jnp.array(x, float)), atol=1e-14)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jnp.where(x[0] > 0, jnp.sin(x[0]), 0.0),
        lambda x: jnp.where(x[0] > 0, 1e-3, x[0] ** 2),
        lambda x: jnp.median(jnp.array([x[0], x[1], 1.0])),
        lambda x: abs(x[0]) + abs(x[1]) - jnp.tanh(abs(x[0] + x[1])),
    ],
)
def test_what_is_not_decided_says_so(fun):
    d = vu.decompose(vu.trace(fun), jnp.zeros(2))
    assert d.status == INNER and not d.transversal


VARIABLES, WIDTH = 12, 4
LAYERS = (
    lambda z: abs(z),
    lambda z: jnp.repeat(norm(z.reshape(2, 2), axis=1), 2),
    lambda z: relu(z),
    lambda z: jnp.repeat(z.reshape(2, 2).max(1), 2),
)


def program(x, direct, onward, last, offsets):
    """Four layers of kinks, each fed by x and by the one before. Also the kinks' inputs."""
    u, total, inputs = jnp.zeros(WIDTH, x.dtype), jnp.sin(x).sum(), []
    for k, layer in enumerate(LAYERS):
        inputs.append(direct[k] @ jnp.tanh(x) + (k != 1) * onward[k] @ u + offsets[k])
        u = jnp.log1p(jax.nn.softplus(layer(inputs[-1])))
        total += last[k] @ u
    return total, jnp.stack(inputs)


def on_kinks(rng, regular):
    x, direct = rng.normal(size=VARIABLES), rng.normal(size=(4, WIDTH, VARIABLES))
    onward, last = rng.normal(size=(4, WIDTH, WIDTH)), rng.normal(size=(4, WIDTH))
    onward, last = (abs(onward), abs(last)) if regular else (onward, last)
    wanted = rng.normal(size=(4, WIDTH))
    wanted[:, :2] *= rng.random((4, 1)) < 0.6
    offsets = np.zeros((4, WIDTH))
    for k in range(4):
        offsets[k] = wanted[k] - jax.jit(program)(x, direct, onward, last, offsets)[1][k]
    return x, direct, onward, last, offsets


def plain(*arguments):
    return program(*arguments)[0]


sampled = jax.jit(jax.vmap(jax.grad(plain), (0, None, None, None, None)))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_random_programs_agree_with_sampled_gradients(dtype):
    rng, f = np.random.default_rng(0), vu.trace(plain)
    problems = [on_kinks(rng, regular=k % 2 == 0) for k in range(24)]
    batch = [np.stack(a).astype(dtype) for a in zip(*problems, strict=True)]
    d = vu.batch_decompose(f, *batch, in_axes=(0,) * 5)
    assert (d.status[::2] == OK).all() and (d.status[1::2] == INNER).sum() > 6
    assert d.transversal.all()
    for k, (x, *args) in enumerate(problems):
        gradients = np.asarray(sampled(x + 1e-9 * rng.normal(size=(400, VARIABLES)), *args))
        _, sizes, vectors = np.linalg.svd(gradients - gradients[0], full_matrices=False)
        v = vectors[sizes > 1e-5]
        assert d.dim_v[k] == len(v)
        expected = gradients[0] - v.T @ (v @ gradients[0])
        np.testing.assert_allclose(d.u_grad[k], expected, atol=1e-4)


def test_geometry_of_random_regular_programs():
    rng, f = np.random.default_rng(1), vu.trace(plain)
    for _ in range(4):
        x, *args = on_kinks(rng, regular=True)
        w, value = rng.normal(size=VARIABLES), plain(x, *args)
        slope = (plain(x + 1e-8 * w, *args) - value) / 1e-8
        np.testing.assert_allclose(vu.directional_derivative(f, x, w, *args), slope, atol=1e-5)

        # The shortest subgradient is the one along whose negative f falls at its own length.
        shortest = vu.min_norm_subgradient(f, x, *args).check()
        fall = (value - plain(x - 1e-8 * shortest.grad, *args)) / 1e-8
        np.testing.assert_allclose(fall, shortest.norm**2, rtol=1e-5)

        track = vu.fast_track(f, x, *args)
        u = 1e-4 * track.decomposition.project_u(w)
        bend = plain(track(u), *args) + plain(track(-u), *args) - 2 * value
        np.testing.assert_allclose(u @ track.u_hvp(u), bend, rtol=1e-4)


def test_shortest_subgradient_of_tied_sums_is_that_of_their_corners():
    def worst(x, a, b):
        return jnp.max(abs(x).reshape(3, 2).sum(1) + a @ x) + b @ x

    rng, f = np.random.default_rng(0), vu.trace(worst)
    signs = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    for size in 0.05, 0.1, 0.2, 0.3, 0.5, 1, 3:
        a, b = size * rng.normal(size=(3, 6)), size * rng.normal(size=6)
        corners = np.kron(np.eye(3), signs) + np.repeat(a, 4, 0) + b
        shares, _ = scipy.optimize.nnls(np.vstack([corners.T, np.ones(12)]), np.eye(7)[6])
        shortest = vu.min_norm_subgradient(f, np.zeros(6), a, b).check()
        np.testing.assert_allclose(shortest.grad, corners.T @ shares / shares.sum(), atol=1e-8)
        assert shortest.stationary == (shortest.norm < 1e-8)


def test_curvature_where_a_weight_is_zero():
    huber = vu.trace(lambda x: optax.losses.huber_loss(x).sum())
    np.testing.assert_allclose(vu.u_hessian(huber, np.array([0, 0.5, 3])), np.diag([1, 1, 0]))
    of_norm = vu.trace(lambda x: jnp.cosh(norm(x)))
    assert np.isnan(vu.u_hessian(of_norm, np.zeros(2))).all()


def test_declared_maximum_is_the_traced_one():
    def phi(x):
        return jnp.sin(x[:2]) - jnp.sin(0.3) + x[2] ** 2

    declared = vu.maximum(vu.compose(vu.L2Norm(), phi), 2 * vu.maximum(vu.L1Norm(), -1) - 1.2, 0)
    traced = vu.trace(lambda x: jnp.max(jnp.array([norm(phi(x)), 2 * abs(x).sum() - 1.2, 0])))
    xs = jnp.array([[0.1 + 0.2, 0.3, 0], [0, 0, 0], [1, 0, 1], [0.2, 0.1, 0.1]])
    found, expected = (vu.batch_decompose(f, xs).check() for f in (declared, traced))
    assert found.dim_v.tolist() == expected.dim_v.tolist() == [3, 0, 1, 0]
    np.testing.assert_allclose(found.u_grad, expected.u_grad, atol=1e-14)
    np.testing.assert_allclose(jax.vmap(declared)(xs), expected.value, atol=1e-14)
    with pytest.raises(TypeError, match="no constraints"):
        vu.maximum(vu.InBall(1.0), 0)(xs[0])


def test_nested_zeros_of_x_are_masks():
    x = np.where(np.arange(300_000) % 3, 0.0, 1.0)
    d = vu.decompose(vu.trace(lambda x: jnp.log1p(abs(x[1:])).sum()), x).check()
    assert d.dim_v == 200_000 and np.array_equal(d.u_grad[1:], x[1:] / 2)


def test_printing_shows_the_nesting():
    f = vu.trace(lambda x: jnp.max(norm(relu(x), axis=1)) + jnp.floor(x[0, 0]))
    f(jnp.ones((2, 2)))
    lines = [line.split("  (")[0] for line in str(f).splitlines()[1:]]
    assert lines == [
        "    Max() of Φ[2]",
        "      nested: norm",
        "        nested: relu",
        "  + a smooth term",
        "  left in Φ: floor",
    ]
