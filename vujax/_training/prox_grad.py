"""The prox-linear step: h is kept whole, and only Φ is linearised."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function.auxiliary import exposing_aux, only_aux
from vujax._function.entry import compiled_at_point
from vujax._function.function import Function
from vujax._function.linearization import Linearization
from vujax._function.parameter import parameter
from vujax._jax.control import fori_loop
from vujax._jax.layout import as_arrays
from vujax._jax.pytree import Leaves, PyTree, nan_unless
from vujax._linalg.arrays import add, divide, join
from vujax._linalg.gram_schmidt import combine, coordinates
from vujax._subproblem.blocks import Blocks
from vujax._subproblem.operators import Dense
from vujax._subproblem.proximal import Jacobian, proximal_multipliers

# With at most this many outputs, and more variables, the step is found from the rows' Gram matrix.
_FEW = 64
# Past this many variables, backward passes are faster one by one than as a batch.
_LARGE = 2**18

Step = tuple[Leaves, Array, Array | bool]  # Jᵀs, the multipliers s, and whether they were found


def _direct(at: Linearization, blocks: Blocks, gradient: Leaves, step: Array) -> Step:
    """Each term has its own leaves of x, so the step is its prox."""
    ahead = [x - step * g for x, g in zip(at.x, gradient, strict=True)]
    pairs = zip(blocks.outers, blocks.picks, strict=True)
    multipliers = [h.envelope_gradient(pick.take(ahead), step) for h, pick in pairs if pick]
    return at.pull(dict(enumerate(multipliers))), blocks.join(multipliers), True


def _few_outputs(at: Linearization, blocks: Blocks, gradient: Leaves, step: Array) -> Step:
    """The step lies in the span of the rows of J. Any matrix with their Gram matrix serves as J."""

    def pull(s: Array) -> Leaves:
        return at.pull(dict(enumerate(blocks.split(s))))

    identity = jnp.eye(blocks.size, dtype=blocks.dtype)
    rows = jax.lax.map(pull, identity) if at.layout.size > _LARGE else jax.vmap(pull)(identity)
    gram = add(*(flat @ flat.T for flat in (leaf.reshape(blocks.size, -1) for leaf in rows)))
    norms = jnp.sqrt(jnp.diagonal(gram))
    values, vectors = jnp.linalg.eigh(divide(gram, norms[:, None] * norms[None]))
    columns = jnp.sqrt(jnp.maximum(values, 0))[:, None] * vectors.T * norms[None]

    y = blocks.outputs(at.stack) - step * coordinates(rows, gradient)  # after a step on g alone
    start = _first_guess(blocks, y, step)
    jacobian = Jacobian.dense(blocks, columns, start)
    s, found = _solve(jacobian, blocks, jnp.zeros_like(y), y, step, start)
    return combine(s, rows), s, found


def _general(at: Linearization, blocks: Blocks, gradient: Leaves, step: Array) -> Step:
    y = blocks.outputs(at.stack)
    start = _first_guess(blocks, y, step)
    jacobian = Jacobian.of(at, blocks, start)
    s, found = _solve(jacobian, blocks, join(gradient), y, step, start)
    return at.pull(dict(enumerate(blocks.split(s)))), s, found


def _solve(
    jacobian: Jacobian, blocks: Blocks, gradient: Array, y: Array, step: Array, start: Array
) -> tuple[Array, Array]:
    """A dense problem is solved again on the scale of the rows that turned out to matter."""
    if not isinstance(operators := jacobian.operators, Dense):
        return proximal_multipliers(jacobian, blocks.dual, gradient, y, step, start)

    def again(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        scaled = Jacobian.dense(blocks, operators.columns, last[0])
        return proximal_multipliers(scaled, blocks.dual, gradient, y, step, start)

    return fori_loop(0, 2, again, (start, jnp.bool(False)))


def _first_guess(blocks: Blocks, y: Array, step: Array) -> Array:
    return jnp.where(blocks.is_constraint, 0, blocks.dual(y, jnp.full_like(y, step))[0])


@compiled_at_point
def _prox_grad(f: Function, x: PyTree, args: tuple, step_size: Array | float) -> tuple:
    at = Linearization(f, x, args)
    stack, blocks = at.stack, Blocks(at.stack, at.layout.shapes)
    if blocks.is_direct or not blocks.size:
        method = _direct
    else:
        method = _few_outputs if blocks.size <= _FEW < at.layout.size else _general
    # A schedule may start at zero, where the result is the limit of short steps.
    step = jnp.maximum(jnp.asarray(step_size).astype(blocks.dtype), blocks.huge**-0.5)
    gradient = at.pull({}, smooth=True)
    pulled, multipliers, found = method(at, blocks, gradient, step)

    sound = found & stack.is_valid() & stack.is_finite() & (step_size >= 0)
    value = stack.finite_value()
    if blocks.constrained:
        value += jnp.where(stack.is_inside(at.tolerances()), 0, jnp.inf)
    return (
        nan_unless(stack.is_valid(), value),
        stack.aux,
        at.layout.unflatten(nan_unless(sound, add(gradient, pulled))),
        stack.by_term(blocks.split(nan_unless(sound, multipliers))),
    )


def value_and_prox_grad(
    f: Function, step_size: Array | float, *, has_aux: bool = False, has_multipliers: bool = False
) -> Callable[..., tuple]:
    """Like `jax.value_and_grad`, with a gradient that knows the kinks within one step's reach.

    It is −d / step_size, where d minimises h(Φ(x) + Jd) + ‖d‖² / (2 step_size): the plain gradient
    far from a kink, and near one the U-gradient plus a pull onto it. So gradient descent with the
    same step size does not zigzag. It is NaN if d is not found, as when the linearised
    constraints cannot all hold.

    Args:
        f: The function.
        step_size: The learning rate. It may be traced, so a schedule does not recompile.
        has_aux: As for `value_and_u_grad`: the result is ((value, aux), gradient).
        has_multipliers: Whether to return a third result: for each term with kinks, the
            subgradient of its outer function that the step uses, such as each group's weight.

    Examples:
        >>> worst = vu.compose(vu.Max(), lambda x: jnp.array([x, -x]))
        >>> value, gradient = vu.value_and_prox_grad(worst, 1.0)(0.25)
        >>> print(value, gradient.round(9))
        0.25 0.25
    """
    step_size = parameter(step_size, "step size")
    if jnp.ndim(step_size) or (isinstance(step_size, float) and step_size < 0):
        raise ValueError(f"step_size must be a nonnegative scalar, got {step_size}.")
    f = exposing_aux(f) if has_aux else f

    def evaluate(x: PyTree, *args: Any) -> tuple:
        value, aux, gradient, multipliers = _prox_grad(f, as_arrays(x), args, step_size)
        first = (value, only_aux(aux)) if has_aux else value
        return (first, gradient, multipliers) if has_multipliers else (first, gradient)

    return evaluate
