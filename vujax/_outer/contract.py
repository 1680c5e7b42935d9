"""The rules that every outer function obeys, as a test.

The value vouches for the prox, and the prox for the local model: s is a subgradient at y exactly
when prox(y + s, 1) = y, and the prox of points near y + s traces the active manifold.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vujax._function.local_model import LocalModel
from vujax._function.outer import OuterFunction
from vujax._jax.compile import compiled
from vujax._jax.pytree import is_data

_STEPS = 0.3, 1.0, 4.0
_TIE = 1e-11  # what the prox leaves between entries that it ties, with room to spare


@contextlib.contextmanager
def _rule(name: str, at: Any) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise AssertionError(f"Broken rule '{name}': {error}\nAt y =\n{at}") from error


def _require(holds: Any, claim: str) -> None:
    if not np.all(holds):
        raise AssertionError(claim)


def _near(a: Any, b: Any, tol: float = 1e-8) -> bool:
    a, b = np.asarray(a), np.asarray(b)
    return bool(np.all(np.abs(a - b) <= tol * (1 + np.abs(b).max(initial=0))))


@compiled
def _call(owner: Any, method: str, *args: Any) -> Any:
    return getattr(owner, method)(*args)


@compiled
def _prox_slopes(h: OuterFunction, y: Any, step: Any, w: Any) -> tuple[Array, Array]:
    return jax.vjp(h.prox, y, step)[1](w)


@compiled
def _second_order(model: LocalModel, s: Any, y: Any) -> tuple[Array, Array, Array]:
    value, slope = jax.value_and_grad(model.lagrangian, 1)(s, y)
    return jnp.where(model.enforced, model.equations(y), 0), value, slope


@compiled
def _normals(model: LocalModel) -> Array:
    return jax.jacobian(model.equations)(model.point).reshape(model.enforced.size, -1)


def _in_dtype(tree: Any, dtype: Any) -> Any:
    def cast(a: Any) -> Any:
        is_float = is_data(a) and jnp.issubdtype(jnp.result_type(a), jnp.floating)
        return np.asarray(a, dtype) if is_float else a

    return jax.tree.map(cast, tree)


@compiled
def _batched(h: OuterFunction, ys: Array) -> Any:
    return jax.vmap(lambda y: h.prox(y, 1.0))(ys)


def _everything(h: OuterFunction, y: Array) -> dict[str, Any]:
    step = jnp.ones((), y.dtype)
    model = h.local_model(y, jnp.zeros_like(y))
    return {
        "value": h.value(y),
        "prox": jax.jvp(h.prox, (y, step), (y, step))[1],
        "envelope_gradient": h.envelope_gradient(y, step),
        "subgradient": model.moved(y).subgradient,
        "equations": model.equations(y),
        "project": model.project(y),
        "project_v": model.project_v(y),
        "lagrangian": model.lagrangian(y, y),
    }


class _Checker:
    def __init__(self, h: OuterFunction, shape: tuple[int, ...], seed: int) -> None:
        self.h, self.shape, self.rng = _in_dtype(h, np.float64), shape, np.random.default_rng(seed)

    def random(self) -> np.ndarray:
        return self.rng.normal(size=self.shape)

    def value(self, y: np.ndarray) -> float:
        return float(_call(self.h, "value", y))

    def prox(self, y: np.ndarray, step: Any) -> np.ndarray:
        return np.asarray(_call(self.h, "prox", y, np.asarray(step, float)))

    def model(self, y: np.ndarray, tol: float = _TIE) -> LocalModel:
        return _call(self.h, "local_model", y, np.full(self.shape, tol))

    def is_subgradient(self, s: Any, y: np.ndarray) -> bool:
        return _near(self.prox(y + np.asarray(s), 1.0), y, 1e-7)

    def check_transformations(self, y: np.ndarray) -> None:
        ys = np.stack([y, self.random()])
        single, ys32 = _in_dtype((self.h, ys), np.float32)
        with _rule("jit and vmap", y):
            shapes = compiled(lambda h, ys: jax.vmap(lambda y: _everything(h, y))(ys))
            found = jax.eval_shape(lambda: shapes(single, ys32))
        with _rule("dtype and shape", y):
            for name, a in found.items():
                _require(a.dtype == np.float32, f"{name} must keep float32, but gave {a.dtype}.")
                shape = () if name in ("value", "lagrangian") else self.shape
                fits = name == "equations" or a.shape[1:] == shape
                _require(fits, f"{name} must have the shape {shape}, not {a.shape[1:]}.")
        with _rule("jit and vmap", y):
            same = _near(_batched(single, ys32), [self.prox(y, 1.0) for y in ys], 1e-4)
            _require(same, "The prox of a float32 batch must be that of each float64 point.")

    def check_prox(self, y: np.ndarray, step: float) -> np.ndarray:
        z = self.prox(y, step)
        s = (y - z) / step
        with _rule("value", y):
            _require(np.isfinite(self.value(z)), "h must be finite at every prox.")
            if self.h.is_indicator and not _near(z, y):
                _require(self.value(y) == np.inf, "An indicator must be infinite outside its set.")
        with _rule("prox", y):
            moves = [size * self.random() for size in (1e-4, 1e-4, 1.0)] + [1e-4 * s, 1e-4 * z]
            for move in (*moves, *(-move for move in moves)):
                other = self.prox(z + move, 1.0) if self.h.is_indicator else z + move
                bound = self.value(z) + np.vdot(s, other - z)
                holds = self.value(other) >= bound - 1e-10 * (1 + abs(bound))
                _require(holds, f"With step {step}, a point beats the prox, or h is not convex.")
            if not self.h.is_indicator:
                _require(_near(self.prox(y, 0.0), y), "With step 0 the prox must return y.")
            if self.h.is_entrywise:
                mask = self.random() > 0
                mixed = np.where(mask, z, self.prox(y, 2 * step))
                same = _near(self.prox(y, np.where(mask, step, 2 * step)), mixed)
                _require(same, "An entrywise prox must take one step for each entry.")
        with _rule("envelope_gradient", y):
            found = _call(self.h, "envelope_gradient", y, np.asarray(step))
            _require(_near(found, s), "It must equal (y − prox(y, step)) / step.")
        self.check_prox_derivative(y, step, z)
        return z

    def check_prox_derivative(self, y: np.ndarray, step: float, z: np.ndarray) -> None:
        w, small = self.random(), 1e-7
        right, left = ((self.prox(y + t * w, step) - z) / t for t in (small, -small))
        with _rule("prox derivative", y):
            # The Jacobian of a prox is symmetric, so one reverse product gives the forward one.
            in_y, in_step = map(np.asarray, _prox_slopes(self.h, y, np.asarray(step), w))
            firm = np.vdot(in_y, in_y) <= np.vdot(in_y, w) + 1e-8
            _require(firm, f"With step {step}, it must be finite, with eigenvalues in [0, 1].")
            if not _near(left, right, 1e-5):  # a kink of the prox itself
                return
            _require(_near(in_y, right, 1e-4), f"With step {step}, finite differences disagree.")
        with _rule("prox derivative in step", y):
            slope = np.vdot(w, self.prox(y, step + small) - z) / small
            _require(_near(in_step, slope, 1e-4), f"At step {step}, finite differences disagree.")

    def check_model(self, y: np.ndarray) -> None:
        model = self.model(y)
        with _rule("subgradient", y):
            _require(self.is_subgradient(model.subgradient, y), "It must lie in ∂h(y).")
        samples = self.check_project(model, y)
        projector = self.check_v(model, y, samples)
        enforced = int(np.sum(np.asarray(model.enforced)))
        with _rule("capacity", y):
            bounds = max(int(_call(model, "multiplicity")), 1), model.enforced.size
            fits = enforced <= min(map(model.capacity, bounds))
            _require(fits, f"capacity(multiplicity()) must cover all {enforced} equations.")
        with _rule("margin", y):
            _require(float(model.margin) > 0, "It must be positive, or infinite.")
        if float(model.margin) > 1e-3:
            with _rule("tol", y):
                blurred = self.model(y + 1e-9 * self.random(), 1e-6)
                same = np.sum(np.asarray(blurred.enforced)) == enforced
                _require(same, "A point within tol of a kink must count as on it.")
            self.check_manifold(model, y, projector)

    def check_project(self, model: LocalModel, y: np.ndarray) -> np.ndarray:
        """Return some subgradients."""
        inputs = [np.asarray(model.subgradient) + t * self.random() for t in 4 * (0.1, 1.0, 10.0)]
        samples = np.stack([_call(model, "project", s) for s in inputs])
        with _rule("project", y):
            for s, found in zip(inputs, samples, strict=True):
                _require(self.is_subgradient(found, y), "The result must lie in ∂h(y).")
                limit = s + (y - self.prox(y + 1e-8 * s, 1e-8)) / 1e-8
                _require(_near(found, limit, 1e-3), "The result must be the nearest subgradient.")
        with _rule("project of huge input", y):
            w = self.random()
            found = np.asarray(_call(model, "project", 1e15 * w))
            if self.h.is_indicator:
                holds = _near(found / 1e15, _call(model, "project", w))
            else:
                farthest = all(np.vdot(w, found - s) >= -1e-6 for s in samples)
                holds = farthest and self.is_subgradient(found, y)
            _require(holds, "It must stay accurate for entries of size 1e15.")
        return samples

    def check_v(self, model: LocalModel, y: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """Return the projector on V."""
        g, w = np.asarray(model.subgradient), self.random()
        enforced = np.asarray(model.enforced).ravel()

        def has_room(s: np.ndarray) -> bool:
            found = (np.asarray(_call(model, "project", s + t * w)) for t in (1e-6, -1e-6))
            return all(
                _near((a - s) / t, v, 1e-5) for a, t in zip(found, (1e-6, -1e-6), strict=True)
            )

        with _rule("normals", y):
            every_normal = np.asarray(_normals(model))
            normals = every_normal[enforced]
            rank = np.linalg.matrix_rank(normals, rtol=1e-9) if len(normals) else 0
            _require(rank == len(normals), "The enforced equations need independent gradients.")
            basis = np.linalg.qr(normals.T)[0]
            projector = basis @ basis.T
            v = (projector @ w.ravel()).reshape(self.shape)
            _require(has_room((g + samples.mean(0)) / 2), "Their gradients must span V exactly.")
            if model.is_coordinatewise:
                is_mask = _near(every_normal, np.eye(y.size))
                _require(is_mask, "Coordinatewise equations must be y minus a constant.")
        with _rule("relative interior", y):
            _require(has_room(g), "The subgradient must not lie on the boundary of ∂h(y).")
        with _rule("project_v", y):
            _require(
                _near(_call(model, "project_v", w), v), "It must project on the normals' span."
            )
        if self.h.is_indicator:
            with _rule("normal cone", y):
                products = samples.reshape(len(samples), -1) @ g.ravel()
                _require(_near(np.minimum(products, 0), 0), "No normal may oppose the subgradient.")
        return projector

    def check_manifold(self, model: LocalModel, y: np.ndarray, projector: np.ndarray) -> None:
        g, w = np.asarray(model.subgradient), self.random()
        s = g + (projector @ self.random().ravel()).reshape(self.shape)
        step, reach = 1 / (np.abs(g).max() or 1), 1e-3 * min(float(model.margin), 1)

        def errors(distance: float) -> np.ndarray:
            found = []
            for z in (self.prox(y + step * g + t * w, step) for t in (distance, -distance)):
                residual, value, _ = map(np.asarray, _second_order(model, s, z))
                found.append([np.abs(residual).max(initial=0), abs(value - self.value(z))])
            return np.max(found, 0)

        with _rule("lagrangian", y):
            _require(_near(_second_order(model, s, y)[2], s), "Its gradient at y must be s.")
        floor = 1e-12 * (1 + np.abs(y).sum() + abs(self.value(y)))
        third_order = errors(reach / 8) <= errors(reach) / 8**2.5 + floor
        with _rule("equations", y):
            _require(third_order[0], "They must vanish on the active manifold, to second order.")
        with _rule("lagrangian", y):
            _require(third_order[1], "It must equal h on the active manifold, to second order.")
        with _rule("moved", y):
            z = self.prox(y + step * g + reach * w, step)
            moved = _call(model, "moved", z)
            same = np.array_equal(moved.enforced, model.enforced)
            _require(same, "It must keep the enforced equations.")
            fresh = _call(self.model(z), "project_v", w)
            holds = _near(_call(moved, "project_v", w), fresh)
            holds &= _near(_second_order(moved, s, z)[0], 0)
            holds &= self.is_subgradient(moved.subgradient, z)
            _require(holds, "It must give the model at a nearby point of the manifold.")


def check_outer_function(h: OuterFunction, *points: Any, seed: int = 0) -> None:
    """Raise an `AssertionError` that names the first rule of the protocol that h breaks.

    It tests the value, the prox and its derivatives, and the local model against each other, in
    float64, and that they work under `jit` and `vmap` and keep float32. Call it outside `jit`.

    Args:
        h: An instance of an outer function, with parameters of moderate size.
        *points: Small arrays with entries of moderate size. Include every kind of tie and zero.
            Random points around them, and the kinks that their proxes land on, are tested too.
        seed: For those random points.

    Examples:
        >>> vu.check_outer_function(vu.L1Norm(), [0.0, 1.0, -2.0], [0.0, 0.0, 0.0])
    """
    if not isinstance(h, OuterFunction):
        raise TypeError(f"Expected an instance of a subclass of vu.OuterFunction, got {h!r}.")
    if not points:
        raise TypeError("Give at least one point, best one at a kink, to show what h takes.")
    shapes = set()
    with jax.enable_x64(True):
        for i, y in enumerate(np.asarray(point, float) for point in points):
            h.check_shape(y.shape)
            checker = _Checker(h, y.shape, seed + i)
            if y.shape not in shapes:
                shapes.add(y.shape)
                checker.check_transformations(y)
            starts = [(a, step) for step in _STEPS for a in (y, y + checker.random())]
            kinks = [checker.check_prox(*start) for start in starts]
            for kink in [y, *kinks] if np.isfinite(checker.value(y)) else kinks:
                checker.check_model(kink)
