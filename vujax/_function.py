"""Functions with kinks, and the rules that build them from each other."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vujax import _stack
from vujax._compile import compiled
from vujax._pytree import Module, Packed, PyTree, as_pytree, is_data
from vujax._sharding import explicit_mesh, in_either_mode

if TYPE_CHECKING:
    from vujax._outer.protocol import OuterFunction


class Parts(NamedTuple):
    """A function at one point: `smooth` + Σ h(y) over the pairs (h, y) in `terms`."""

    smooth: Array | float = 0.0
    terms: tuple[tuple[OuterFunction, PyTree], ...] = ()
    inner_kink: Array | bool = False  # whether the point sits on a kink inside Φ
    aux: tuple = ()  # one entry for each Φ declared with `has_aux`


def parameter(value: Any, name: str, low: float = -np.inf, high: float = np.inf) -> Any:
    """Return a numeric parameter as floating point, after checking its range if it is known."""
    if isinstance(value, jax.core.Tracer):
        return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)
    known = np.asarray(value)
    if known.dtype.kind in "cOSU":
        raise TypeError(f"The {name} must be a real number or an array of them, got {value!r}.")
    known = known.astype(float)
    if not np.all((low <= known) & (known <= high)):
        span = "nonnegative" if (low, high) == (0, np.inf) else f"in [{low}, {high}]"
        raise ValueError(f"The {name} must be {span}, or the term is not convex; got {value}.")
    return float(known) if known.ndim == 0 else known


class Function(Module):
    """A function with kinks. Call it for its value, add it to others, or scale it.

    `compose`, `smooth`, `separable`, `trace` and every outer function give one. It is a pytree
    whose leaves are its weights, so changing a weight never recompiles.

    Examples:
        >>> f = vu.smooth(lambda x: x @ x) + 2 * vu.L1Norm()
        >>> isinstance(f, vu.Function), float(f(jnp.array([3.0, -1.0])))
        (True, 18.0)
    """

    __array_ufunc__ = None  # makes NumPy hand `weight * f` over to `__rmul__`

    def parts(self, x: PyTree, *args: Any) -> Parts:
        raise NotImplementedError

    def __call__(self, x: PyTree, *args: Any) -> Array:
        value = _stack.value if explicit_mesh((x, args)) is None else _compiled_value
        return value(self, _stack.as_arrays(x), args)

    def __add__(self, other: Function | Array | float) -> Function:
        if is_data(other) or isinstance(other, int):
            other = Constant(_scalar(parameter(other, "constant"), "A constant term"))
        if not isinstance(other, Function):
            raise TypeError(f"Cannot add {other!r}. Wrap a plain function in vu.smooth first.")
        return Sum((*_summands(self), *_summands(other)))

    def __radd__(self, other: Array | float) -> Function:
        return self + other

    def __sub__(self, constant: Array | float) -> Function:
        if isinstance(constant, Function):
            raise TypeError(_NOT_CONVEX)
        return self + -constant

    def __neg__(self) -> Function:
        raise TypeError(_NOT_CONVEX)

    def __mul__(self, weight: Array | float) -> Function:
        return Scaled(_scalar(parameter(weight, "weight", low=0), "A function's weight"), self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Array | float) -> Function:
        return self * (1 / divisor)


_compiled_value = compiled(_stack.value)
_NOT_CONVEX = "A negative weight makes a kink concave. For a smooth term, negate inside vu.smooth."


def _scalar(value: Any, what: str) -> Any:
    if jnp.ndim(value):
        raise ValueError(f"{what} must be a scalar, but has shape {jnp.shape(value)}.")
    return value


def _summands(f: Function) -> tuple[Function, ...]:
    return f.functions if isinstance(f, Sum) else (f,)


def _total(parts: list[Parts]) -> Parts:
    with jax.numpy_dtype_promotion("standard"):
        smooth = sum(part.smooth for part in parts)
    inner_kink: Array | bool = False
    for part in parts:
        inner_kink |= part.inner_kink
    terms = tuple(term for part in parts for term in part.terms)
    return Parts(smooth, terms, inner_kink, tuple(aux for part in parts for aux in part.aux))


class Constant(Function):
    constant: Array | float

    def parts(self, x: PyTree, *args: Any) -> Parts:
        return Parts(self.constant)


class Smooth(Function):
    """The identity on scalars. Composed with a function, it makes that a smooth term."""

    def parts(self, x: PyTree, *args: Any) -> Parts:
        if not is_data(x):
            raise TypeError(
                f"A smooth term must return a scalar, got a {type(x).__name__}. If it returns "
                "(value, aux), pass has_aux=True."
            )
        if jnp.iscomplexobj(x):
            raise TypeError("A smooth term must return a real number, got a complex one.")
        return Parts(_scalar(x, "A smooth term's value"))


class Sum(Function):
    functions: tuple[Function, ...]

    def parts(self, x: PyTree, *args: Any) -> Parts:
        return _total([f.parts(x, *args) for f in self.functions])


class Scaled(Function):
    weight: Array | float
    function: Function

    def parts(self, x: PyTree, *args: Any) -> Parts:
        parts = self.function.parts(x, *args)
        with jax.numpy_dtype_promotion("standard"):
            smooth = self.weight * parts.smooth
        terms = tuple((h.weighted(self.weight), y) for h, y in parts.terms)
        return parts._replace(smooth=smooth, terms=terms)


class Composite(Function):
    outer: Function
    inner: Callable

    def parts(self, x: PyTree, *args: Any) -> Parts:
        return self.outer.parts(self._output(x, args), *args)

    def _output(self, x: PyTree, args: tuple) -> PyTree:
        return in_either_mode(_apply, Packed.of((self.inner, x, *args)))


def _apply(packed: Packed) -> PyTree:
    function, *arguments = packed.unpack()
    return function(*arguments)


class CompositeWithAux(Composite):
    def parts(self, x: PyTree, *args: Any) -> Parts:
        output = self._output(x, args)
        if not isinstance(output, tuple | list) or len(output) != 2:
            raise TypeError("With has_aux=True, the function must return a pair (output, aux).")
        parts = self.outer.parts(output[0], *args)
        return parts._replace(aux=(output[1], *parts.aux))


class Separable(Function):
    functions: PyTree

    def parts(self, x: PyTree, *args: Any) -> Parts:
        treedef: Any
        functions, treedef = jax.tree.flatten(self.functions, _is_function_or_none)
        try:
            pieces = treedef.flatten_up_to(x)
        except ValueError as error:
            raise ValueError(f"separable needs x to have the structure {treedef}.") from error
        pairs = zip(functions, pieces, strict=True)
        return _total([f.parts(piece, *args) for f, piece in pairs if f is not None])


def _is_function_or_none(node: Any) -> bool:
    return node is None or isinstance(node, Function)


def _require_function(f: Any, role: str) -> None:
    if not isinstance(f, Function):
        raise TypeError(
            f"{role} must be a vujax function, such as the instance vu.Max(), got {f!r}. Wrap "
            "plain JAX code in vu.smooth or vu.trace."
        )


def compose(f: Function, phi: Callable, *, has_aux: bool = False) -> Function:
    """Return x ↦ f(phi(x, *args), *args).

    Args:
        f: An outer function, or any function built from them.
        phi: A twice differentiable JAX function from a pytree to a pytree. If it only picks
            leaves of x, the term costs no more than one on x itself.
        has_aux: Whether `phi` returns a pair (output, aux).

    Examples:
        >>> worst = vu.compose(vu.Max(), lambda x, targets: (x - targets) ** 2)
        >>> float(worst(1.0, jnp.array([0.0, 4.0])))
        9.0
    """
    _require_function(f, "The first argument of compose")
    if isinstance(phi, Function) and not _is_smooth(phi):
        raise TypeError("phi must be smooth, but it has kinks. Add the two functions instead.")
    return (CompositeWithAux if has_aux else Composite)(f, as_pytree(phi))


def _is_smooth(f: Function) -> bool:
    return isinstance(f, Smooth) or (isinstance(f, Composite) and _is_smooth(f.outer))


def smooth(function: Callable, *, has_aux: bool = False) -> Function:
    """Declare a twice differentiable scalar function of (x, *args) as a term.

    With `has_aux`, it returns a pair (value, aux).

    Examples:
        >>> lasso = vu.smooth(lambda w: jnp.sum((w - 2) ** 2)) + vu.L1Norm()
        >>> float(lasso(jnp.array([1.0, 0.0])))
        6.0
    """
    return compose(Smooth(), function, has_aux=has_aux)


def separable(functions: PyTree) -> Function:
    """Return the sum of one function for each part of x (Lemma 4.5).

    `functions` has the structure of x, or of its upper levels. `None` leaves a part out.

    Examples:
        >>> f = vu.separable({"a": vu.L1Norm(), "b": vu.Max()})
        >>> float(f({"a": jnp.array([1.0, -2.0]), "b": jnp.array([4.0, 5.0])}))
        8.0
    """
    for f in jax.tree.leaves(functions, lambda node: isinstance(node, Function)):
        _require_function(f, "Each entry of separable")
    return Separable(functions)


def exposing_aux(f: Function) -> Function:
    """Return f such that it yields an aux. If no Φ was declared with one, the only Φ has it."""
    nodes = jax.tree.leaves(f, lambda node: isinstance(node, Composite))
    composites = [node for node in nodes if isinstance(node, Composite)]
    if len(composites) != 1 or _declares_aux(f):
        return f
    return jax.tree.map(
        lambda node: CompositeWithAux(node.outer, node.inner) if node is composites[0] else node,
        f,
        is_leaf=lambda node: isinstance(node, Composite),
    )


def _declares_aux(f: Function) -> bool:
    nodes = jax.tree.leaves(f, lambda node: isinstance(node, CompositeWithAux))
    return any(isinstance(node, CompositeWithAux) for node in nodes)


def only_aux(aux: tuple) -> PyTree:
    """What `has_aux=True` returns: the one aux, or a tuple if several terms have one."""
    if not aux:
        raise TypeError(
            "has_aux=True, but it is not clear which term returns (output, aux). Pass "
            "has_aux=True to that term's vu.compose, vu.smooth or vu.trace too."
        )
    return aux[0] if len(aux) == 1 else aux
