"""The optimisers of `vujax.optax`, and their state."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from vujax._function.function import Function
from vujax._jax.pytree import PyTree, is_data
from vujax._jax.settings import transferring, unchecked
from vujax._training.injection import injectable
from vujax._training.step import add_smooth_terms, proximal_updates

_VERSION = 1


class ProximalState(NamedTuple):
    """The state of every optimiser here: plain arrays, in a layout that stays readable.

    Attributes:
        version: The layout's version, 1.
        step: The number of updates so far, at which the schedules are read.
        inner: The preconditioner's state.

    Examples:
        >>> state = vu.optax.adam(0.1, vu.L1Norm()).init(jnp.ones(2))
        >>> print(state.version, state.step, state.inner.mu)
        1 0 [0. 0.]
    """

    version: Array
    step: Array
    inner: optax.OptState


@injectable
def proximal(
    learning_rate: optax.ScalarOrSchedule,
    penalty: Function,
    preconditioner: optax.GradientTransformation,
    metric: Callable[[Any], PyTree],
    *,
    strength: optax.ScalarOrSchedule = 1.0,
) -> optax.GradientTransformationExtraArgs:
    """Proximal gradient descent with any diagonal preconditioner.

    The preconditioner turns the gradient g into a direction d = g / M, or an average of recent
    gradients over M. The next parameters minimise

        strength · penalty(z) + Σ Mᵢ (zᵢ − wᵢ + learning_rate · dᵢ)² / (2 learning_rate).

    M cancels at a fixed point, which is therefore stationary for loss + strength · penalty. A term
    that is neither entrywise nor a sum of Euclidean norms, such as the nuclear norm, replaces M on
    its leaves by the root mean square of M there, in d too. Smooth terms are added to g.

    Args:
        learning_rate: A nonnegative number or a schedule.
        penalty: A function of the parameters whose nonsmooth terms only pick leaves.
        preconditioner: A transformation such as `optax.scale_by_rms()`, which keeps the sign of
            the gradient and has no learning rate.
        metric: Maps the preconditioner's new state to the M that it divided by: positive, and
            shaped like the parameters or one number.
        strength: A nonnegative factor on the penalty, or a schedule.

    Returns:
        A transformation whose `update` needs `params`. It must come last in a chain.

    Examples:
        >>> import optax
        >>> adagrad = vu.optax.proximal(
        ...     1.0,
        ...     vu.L1Norm(),
        ...     optax.scale_by_rss(eps=0.0),
        ...     lambda state: jax.tree.map(jnp.sqrt, state.sum_of_squares),
        ... )
        >>> w = jnp.ones(2)
        >>> state = adagrad.init(w)
        >>> for _ in range(20):
        ...     updates, state = adagrad.update(w - jnp.array([3.0, 0.3]), state, w)
        ...     w = optax.apply_updates(w, updates)
        >>> print(w.round(2))
        [2. 0.]
    """
    if not isinstance(penalty, Function):
        raise TypeError(
            f"The penalty must be a vujax function, such as 0.01 * vu.L1Norm(), got {penalty!r}. "
            "Pick leaves with vu.compose, or wrap plain JAX code in vu.trace."
        )
    if not callable(metric):
        raise TypeError(f"metric must be a function of the preconditioner's state, got {metric!r}.")
    rate_at, strength_at = (
        _schedule(learning_rate, "learning_rate"),
        _schedule(strength, "strength"),
    )
    inner = optax.with_extra_args_support(preconditioner)

    @transferring
    def init(params: PyTree) -> ProximalState:
        params = _trainable(params, params)
        if jax.tree.leaves(params):
            # Tracing a step refuses here whatever `update` could not handle.
            jax.eval_shape(lambda w: proximal_updates(w, penalty, w, w, 1.0), params)
        return ProximalState(jnp.int32(_VERSION), jnp.int32(0), inner.init(_widened(params)))

    @transferring
    def update(
        updates: PyTree, state: ProximalState, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, ProximalState]:
        if params is None:
            raise ValueError("A penalty needs the parameters: call update(grads, state, params).")
        weights = _trainable(params, updates)
        if not jax.tree.leaves(weights):
            return jax.tree.map(_as_update, updates, params, weights, is_leaf=_is_none), state
        with jax.numpy_dtype_promotion("standard"):
            scaled = strength_at(state.step) * penalty
            rate = _if_readable(state, rate_at(state.step))
            wide = _widened(weights)
            given = jax.tree.map(
                lambda w, g: None if w is None else g, wide, updates, is_leaf=_is_none
            )
            gradient = add_smooth_terms(wide, scaled, given)
            direction, new = inner.update(gradient, state.inner, wide, **extra_args)
            diagonal = jax.tree.map(
                lambda w, m: jnp.zeros_like(w) + m, wide, jax.tree.broadcast(metric(new), wide)
            )
            moves = proximal_updates(weights, scaled, direction, diagonal, rate)
            moves = jax.tree.map(_as_update, updates, params, moves, is_leaf=_is_none)
        new = jax.tree.map(_in_dtype_of, new, state.inner, is_leaf=_is_none)
        return moves, ProximalState(state.version, optax.safe_increment(state.step), new)

    return optax.GradientTransformationExtraArgs(init, update)


@injectable
def adam(
    learning_rate: optax.ScalarOrSchedule,
    penalty: Function,
    b1: float = 0.9,
    b2: float = 0.999,
    eps: float = 1e-8,
    eps_root: float = 0.0,
    mu_dtype: Any = None,
    *,
    nesterov: bool = False,
    strength: optax.ScalarOrSchedule = 1.0,
) -> optax.GradientTransformationExtraArgs:
    """`optax.adam`, followed by the prox of a penalty in Adam's own metric √v̂ + eps.

    Args:
        learning_rate: A nonnegative number or a schedule.
        penalty: A function of the parameters whose nonsmooth terms only pick leaves.
        b1: The decay of the mean of the gradients.
        b2: The decay of the mean of their squares, v̂.
        eps: Added to √v̂. A weight that has had no gradient feels the penalty divided by it.
        eps_root: Added to v̂ under the root.
        mu_dtype: The dtype of the first moment; by default the parameter's, at least float32.
        nesterov: Whether to use Nesterov's momentum.
        strength: A nonnegative factor on the penalty, or a schedule.

    Returns:
        A transformation whose `update` needs `params`. It must come last in a chain.

    Examples:
        >>> import optax
        >>> optimiser = vu.optax.adam(0.1, vu.compose(vu.L1Norm(), lambda p: p["w"]))
        >>> params = {"w": jnp.array([0.05, 2.0]), "b": jnp.array(0.05)}
        >>> grads = {"w": jnp.array([0.5, -1.0]), "b": jnp.array(0.5)}
        >>> updates, state = optimiser.update(grads, optimiser.init(params), params)
        >>> params = optax.apply_updates(params, updates)
        >>> print(params["w"], params["b"].round(2))
        [0. 2.] -0.05
    """
    moments = optax.scale_by_adam(b1, b2, eps, eps_root, mu_dtype, nesterov=nesterov)
    metric = _adam_metric(b2, eps, eps_root)
    return proximal(learning_rate, penalty, moments, metric, strength=strength)


@injectable
def adamw(
    learning_rate: optax.ScalarOrSchedule,
    penalty: Function,
    weight_decay: optax.ScalarOrSchedule = 1e-4,
    mask: PyTree | Callable[[PyTree], PyTree] = None,
    b1: float = 0.9,
    b2: float = 0.999,
    eps: float = 1e-8,
    eps_root: float = 0.0,
    mu_dtype: Any = None,
    *,
    nesterov: bool = False,
    strength: optax.ScalarOrSchedule = 1.0,
) -> optax.GradientTransformationExtraArgs:
    """`optax.adamw`, followed by the prox of a penalty in Adam's own metric √v̂ + eps.

    The decay takes learning_rate · weight_decay · w off each weight before the prox, and never
    enters the moments. It vanishes at zero, so a zero weight stays zero when it would in `adam`.

    Args:
        learning_rate: A nonnegative number or a schedule.
        penalty: A function of the parameters whose nonsmooth terms only pick leaves.
        weight_decay: A nonnegative number or a schedule.
        mask: Which leaves decay: booleans in the structure of the parameters or of its upper
            levels, or a function of the parameters that returns them. By default all do. The
            penalty does not heed it.
        b1: As for `adam`.
        b2: As for `adam`.
        eps: As for `adam`.
        eps_root: As for `adam`.
        mu_dtype: As for `adam`.
        nesterov: As for `adam`.
        strength: A nonnegative factor on the penalty, or a schedule.

    Returns:
        A transformation whose `update` needs `params`. It must come last in a chain.

    Examples:
        >>> import optax
        >>> penalty = vu.compose(vu.L1Norm(), lambda p: p["w"])
        >>> optimiser = vu.optax.adamw(0.1, penalty, 0.5, mask={"w": True, "b": False})
        >>> params = {"w": jnp.array([0.05, 2.0]), "b": jnp.array(1.0)}
        >>> grads = {"w": jnp.array([0.5, -1.0]), "b": jnp.array(0.5)}
        >>> updates, state = optimiser.update(grads, optimiser.init(params), params)
        >>> params = optax.apply_updates(params, updates)
        >>> print(params["w"].round(2), params["b"].round(2))
        [0.  1.9] 0.9
    """
    moments = optax.scale_by_adam(b1, b2, eps, eps_root, mu_dtype, nesterov=nesterov)
    decay_at = _schedule(weight_decay, "weight_decay")

    def update(gradient: PyTree, state: Any, params: PyTree = None) -> tuple[PyTree, Any]:
        direction, new = moments.update(gradient, state)
        return _with_decay(direction, params, decay_at(state.count), mask), new

    decayed = optax.GradientTransformation(moments.init, update)
    metric = _adam_metric(b2, eps, eps_root)
    return proximal(learning_rate, penalty, decayed, metric, strength=strength)


def _adam_metric(b2: float, eps: float, eps_root: float) -> Callable[[Any], PyTree]:
    def metric(state: optax.ScaleByAdamState) -> PyTree:
        squares = optax.tree.bias_correction(state.nu, b2, state.count)
        return jax.tree.map(lambda v: jnp.sqrt(v + eps_root) + eps, squares)

    return metric


def _with_decay(direction: PyTree, params: PyTree, decay: Any, mask: Any) -> PyTree:
    """direction + decay · params on the leaves that the mask flags."""
    # A model with booleans for leaves is callable too.
    if callable(mask) and all(map(callable, jax.tree.leaves(mask))):
        mask = mask(params)

    def below(flag: Any, direction: PyTree, params: PyTree) -> PyTree:
        rate = jnp.where(False if flag is None else flag, decay, 0)
        return jax.tree.map(lambda d, w: d + rate.astype(w.dtype) * w, direction, params)

    return jax.tree.map(below, True if mask is None else mask, direction, params, is_leaf=_is_none)


@injectable
def sgd(
    learning_rate: optax.ScalarOrSchedule,
    penalty: Function,
    momentum: float | None = None,
    nesterov: bool = False,
    *,
    strength: optax.ScalarOrSchedule = 1.0,
) -> optax.GradientTransformationExtraArgs:
    """`optax.sgd`, followed by the prox of a penalty.

    Momentum adds up about 1 / (1 − momentum) gradients, and the penalty is counted as many times,
    so that momentum does not move the fixed points.

    Args:
        learning_rate: A nonnegative number or a schedule.
        penalty: A function of the parameters whose nonsmooth terms only pick leaves.
        momentum: The decay of the sum of past gradients, or None for no momentum.
        nesterov: Whether to use Nesterov's momentum.
        strength: A nonnegative factor on the penalty, or a schedule.

    Returns:
        A transformation whose `update` needs `params`. It must come last in a chain.

    Examples:
        >>> import optax
        >>> optimiser = vu.optax.sgd(1.0, vu.L1Norm())
        >>> w = jnp.ones(2)
        >>> updates, state = optimiser.update(w - jnp.array([2.0, 0.3]), optimiser.init(w), w)
        >>> print(optax.apply_updates(w, updates))
        [1. 0.]
    """
    if momentum is None:
        return proximal(learning_rate, penalty, optax.identity(), lambda _: 1.0, strength=strength)
    trace = optax.trace(momentum, nesterov)

    def init(params: PyTree) -> dict:
        # The mass is the sum of the weights of the gradients in the trace.
        dtype = np.result_type(np.float32, *(leaf.dtype for leaf in jax.tree.leaves(params)))
        return {"mass": jnp.zeros((), dtype), "trace": trace.init(params).trace}

    def update(gradient: PyTree, state: dict, params: PyTree = None) -> tuple[PyTree, dict]:
        direction, new = trace.update(gradient, optax.TraceState(state["trace"]))
        return direction, {"mass": 1 + momentum * state["mass"], "trace": new.trace}

    def metric(state: dict) -> Array:
        return 1 / (1 + momentum * state["mass"] if nesterov else state["mass"])

    summed = optax.GradientTransformation(init, update)
    return proximal(learning_rate, penalty, summed, metric, strength=strength)


def _schedule(value: optax.ScalarOrSchedule, name: str) -> Callable[[Array], Any]:
    if isinstance(value, Function):
        raise TypeError(f"{name} must be a number or a schedule. The penalty comes second.")
    if callable(value):
        return value
    if np.ndim(value) or not (isinstance(value, jax.core.Tracer) or jax.device_get(value) >= 0):
        raise ValueError(f"{name} must be one nonnegative number or a schedule, got {value}.")
    return lambda _: value


@unchecked
def _if_readable(state: ProximalState, rate: Any) -> Array:
    return jnp.where(state.version <= _VERSION, rate, jnp.nan)


def _is_none(node: Any) -> bool:
    return node is None


def _is_inexact(leaf: Any) -> bool:
    return is_data(leaf) and jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)


def _trainable(params: PyTree, gradients: PyTree) -> PyTree:
    """`params` with None for what has no gradient: functions, integers, frozen leaves."""

    def kept(path: tuple, gradient: Any, leaf: Any) -> Any:
        if _is_inexact(gradient) and not _is_inexact(leaf):
            raise TypeError(
                f"params{jax.tree_util.keystr(path)} has a gradient but is not floating point. "
                "Convert it with jnp.asarray(leaf, float)."
            )
        return leaf if gradient is not None and _is_inexact(leaf) else None

    return jax.tree.map_with_path(kept, gradients, params, is_leaf=_is_none)


def _widened(tree: PyTree) -> PyTree:
    """Moments need float32: in bfloat16, a decay of 0.999 rounds to none at all."""

    def widened(leaf: Array) -> Array:
        return jnp.asarray(leaf, "float64" if jnp.result_type(leaf) == "float64" else "float32")

    return jax.tree.map(widened, tree)


def _as_update(gradient: Any, leaf: Any, move: Array | None) -> Array | None:
    if move is None:
        return None if gradient is None else jnp.zeros_like(leaf)
    return move.astype(jnp.result_type(gradient, leaf))


def _in_dtype_of(new: Array | None, old: Array | None) -> Array | None:
    return None if new is None or old is None else jnp.asarray(new, jnp.result_type(old))
