"""The chain rule of Hare, Planiden and Sagastizábal (Theorem 4.3)."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vujax._chain_rule.decomposition import Decomposition
from vujax._chain_rule.differences import connected_span, graph_of, has_many_rows, most_rows
from vujax._chain_rule.local import Local, Models
from vujax._chain_rule.span import Span, span
from vujax._chain_rule.subspace import Either
from vujax._function.auxiliary import exposing_aux, only_aux
from vujax._function.entry import compiled_at_point
from vujax._function.function import Function
from vujax._function.status import Status, first_failure
from vujax._jax.chunked_vmap import chunked_under_vmap
from vujax._jax.control import batch_max, cond
from vujax._jax.layout import as_arrays
from vujax._jax.programs import hoisted
from vujax._jax.pytree import Leaves, PyTree, nan_unless, select
from vujax._linalg.arrays import DENSE_LIMIT, add
from vujax._linalg.connected import Connected


def chain_rule(
    at: Local, max_active: int | None, span: Callable[..., Span] = span
) -> tuple[Decomposition, Span]:
    """V_f = Jᵀ V_h, and the U-gradient is the part of Jᵀḡ that is orthogonal to it."""
    finite_terms = {i: m for i, m in at.models.items() if i not in at.constraints}
    gradient, gradients = _gradient(at, finite_terms)
    v = span(at, at.models, max_active, gradient, gradients)
    u_gradient = v.orthogonal
    normals = span(at, at.constraints, max_active) if finite_terms and at.constraints else v
    return _reported(at, v, gradient, u_gradient, normals.independent | (not at.constraints)), v


def _gradient(at: Local, models: Models) -> tuple[Leaves, dict[int, Leaves]]:
    """∇smooth + Jᵀḡ, and the part of each block that needs it to judge its normals by."""
    joint = {i: m.subgradient for i, m in models.items() if m.is_coordinatewise}
    apart = {i: at.pull({i: m.subgradient}) for i, m in models.items() if i not in joint}
    return add(at.pull(joint, smooth=True), *apart.values()), apart


def _reported(
    at: Local, v: Span, gradient: Leaves, u_gradient: Leaves, nondegenerate: Array
) -> Decomposition:
    """The result with its status, and with NaN for numbers that would be wrong."""
    known = ~at.stack.inner_kink & v.holds_nested
    if (nested := at.regularity) is not None:
        gradient, known = (
            select(at.nest.any_active(), nested.subgradient, gradient),
            known & nested.decided,
        )
    # A constraint's normal lies in V and has no natural size, so it joins the gradient only now.
    subgradient = add(gradient, at.pull({i: m.subgradient for i, m in at.constraints.items()}))
    failure = first_failure(
        *at.failures(subgradient, jnp.where(v.finite, 0.0, jnp.nan)),
        (~v.fits | (~v.holds_nested & ~at.irregular), Status.TOO_MANY_ACTIVE),
    )
    sound = failure == Status.OK
    value = at.stack.finite_value()
    has_value = sound | (failure == Status.TOO_MANY_ACTIVE) | (failure == Status.INNER_KINK)
    return Decomposition(
        value=jnp.where(failure == Status.OUTSIDE_DOMAIN, jnp.inf, nan_unless(has_value, value)),
        u_grad=at.layout.unflatten(nan_unless(sound, u_gradient)),
        subgradient=at.layout.unflatten(nan_unless(sound, subgradient)),
        dim_u=jnp.where(sound, at.layout.size - v.subspace.dim, -1),
        dim_v=jnp.where(sound, v.subspace.dim, -1),
        transversal=sound & known & v.independent,
        status=first_failure(
            (~sound, failure),
            (at.irregular, Status.INNER_KINK),
            (~nondegenerate, Status.DEGENERATE),
        ),
        _subspace=v.subspace,
        _layout=at.layout,
    )


def _either(
    needed: Array, general: Callable[[], Decomposition], cheap: Callable[[], Decomposition]
) -> Decomposition:
    """The cheap result, unless some point of a batch needs the general one."""
    ways = hoisted(general), hoisted(cheap)
    shapes = [jax.eval_shape(*way)._subspace for way in ways]

    def run(way: int) -> Decomposition:
        result = ways[way][0](ways[way][1])
        both = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
        both[way] = result._subspace
        return result.replace(_subspace=Either(jnp.bool(way == 0), *both))

    return cond(batch_max(needed), lambda: run(0), lambda: run(1))


def _at_point(
    f: Function, x: PyTree, args: tuple, tol: Array | float | None, max_active: int | None
) -> tuple[Decomposition, tuple]:
    """The result and the aux, by the cheapest way that is right at the point."""
    at = Local(f, x, args, tol, passive=True)

    def by_rows() -> Decomposition:
        return chain_rule(at, max_active)[0]

    def with_nested() -> Decomposition:
        return chain_rule(Local(f, x, args, tol), max_active)[0]

    if at.nest.kinks:
        return _either(at.nest.any_active(), with_nested, by_rows), at.stack.aux
    if max_active is not None or not has_many_rows(at):
        return by_rows(), at.stack.aux
    if (graph := graph_of(at)) is None:  # the result's structure must not depend on that
        d, unused = by_rows(), Connected(*jnp.zeros((2, at.layout.size), jnp.int32))
        return d.replace(_subspace=Either(jnp.bool(True), d._subspace, unused)), at.stack.aux
    d, v = chain_rule(at, None, functools.partial(connected_span, graph))
    if most_rows(at) * at.layout.size <= DENSE_LIMIT:
        d = _either(~v.fits, by_rows, d.replace)
    return d, at.stack.aux


@functools.partial(compiled_at_point, many_kernels=True)
def _decompose(
    f: Function, x: PyTree, args: tuple, tol: Array | float | None, max_active: int | None
) -> Decomposition:
    return _at_point(f, x, args, tol, max_active)[0]


def decompose(
    f: Function,
    x: PyTree,
    *args: Any,
    tol: Array | float | None = None,
    max_active: int | None = None,
) -> Decomposition:
    """Return the subspaces U and V of f at x, and the gradient of f on U.

    Args:
        f: The function.
        x: The point, any pytree of real floating-point arrays.
        *args: Passed on to every Φ. Arrays and floats are traced; anything else is static.
        tol: What lies within it counts as tied or zero, in the units of Φ's output. By default
            it is rounding, entry by entry, and on x itself only an exact zero is a zero.
        max_active: A speed hint: the most pieces, zeros or eigenvalues that one term has tied at
            once. A point with more gets the status `TOO_MANY_ACTIVE`.

    Examples:
        >>> f = vu.compose(vu.Max(), lambda x: jnp.array([x[0] + x[1], -5 * x[0] + x[1]]))
        >>> d = vu.decompose(f, jnp.zeros(2))
        >>> print(d.dim_v, d.u_grad.round(9))
        1 [0. 1.]
    """
    return _decompose(f, as_arrays(x), args, tol, max_active)


@functools.partial(compiled_at_point, many_kernels=True)
def _value_and_u_grad(
    f: Function, x: PyTree, args: tuple, tol: Array | float | None, max_active: int | None
) -> tuple[Array, tuple, PyTree]:
    def at_point() -> tuple[Array, tuple, PyTree]:
        d, aux = _at_point(f, x, args, tol, max_active)
        return d.value, aux, d.u_grad

    return chunked_under_vmap(at_point)


def value_and_u_grad(
    f: Function,
    *,
    has_aux: bool = False,
    tol: Array | float | None = None,
    max_active: int | None = None,
) -> Callable[..., tuple[Any, PyTree]]:
    """Like `jax.value_and_grad`, with the U-gradient. It is NaN where `decompose` gives NaN.

    With `has_aux`, Φ returns (output, aux) and the result is ((value, aux), gradient). If f has
    several Φ, declare the one with `has_aux=True` too. The other options are those of `decompose`.

    Examples:
        >>> print(*vu.value_and_u_grad(vu.L2Norm())(jnp.zeros(2)))
        0.0 [0. 0.]
    """
    f = exposing_aux(f) if has_aux else f

    def evaluate(x: PyTree, *args: Any) -> tuple[Any, PyTree]:
        value, aux, gradient = _value_and_u_grad(f, as_arrays(x), args, tol, max_active)
        return ((value, only_aux(aux)) if has_aux else value), gradient

    return evaluate


def u_grad(
    f: Function,
    *,
    has_aux: bool = False,
    tol: Array | float | None = None,
    max_active: int | None = None,
) -> Callable[..., PyTree]:
    """Like `jax.grad`, with the U-gradient. The options are those of `value_and_u_grad`.

    Examples:
        >>> print(vu.u_grad(vu.SumLargest(2))(jnp.array([3.0, 1.0, 1.0])))
        [1.  0.5 0.5]
    """
    both = value_and_u_grad(f, has_aux=has_aux, tol=tol, max_active=max_active)

    def evaluate(x: PyTree, *args: Any) -> PyTree:
        value, gradient = both(x, *args)
        return (gradient, value[1]) if has_aux else gradient

    return evaluate
