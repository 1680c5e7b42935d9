"""Functions with kinks, their sums and their multiples."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function.entry import expose_nans
from vujax._function.parameter import parameter
from vujax._function.protocol import HasParts, Parts
from vujax._function.taps import Taps
from vujax._function.value import value_at
from vujax._jax.compile import compiled
from vujax._jax.layout import as_arrays
from vujax._jax.pytree import PyTree, is_data
from vujax._jax.settings import full_precision, is_hunting, unchecked
from vujax._jax.sharding import explicit_mesh


class Function(HasParts):
    """A function with kinks. Call it for its value, add it to others, or scale it.

    `compose`, `smooth`, `separable`, `trace` and every outer function give one. It is a pytree
    whose leaves are its weights, so changing a weight never recompiles.

    Examples:
        >>> f = vu.smooth(lambda x: x @ x) + 2 * vu.L1Norm()
        >>> isinstance(f, vu.Function), float(f(jnp.array([3.0, -1.0])))
        (True, 18.0)
    """

    __array_ufunc__ = None  # makes NumPy hand `weight * f` over to `__rmul__`

    def __call__(self, x: PyTree, *args: Any) -> Array:
        x = as_arrays(x)
        if is_hunting():
            expose_nans(self, x, args, slopes=False)
        evaluate = _plain_value if explicit_mesh((x, args)) is None else _compiled_value
        return evaluate(self, x, args)

    def __add__(self, other: Function | Array | float) -> Function:
        if is_data(other) or isinstance(other, int):
            other = Constant(require_scalar(parameter(other, "constant"), "A constant term"))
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
        return Scaled(
            require_scalar(parameter(weight, "weight", low=0), "A function's weight"), self
        )

    __rmul__ = __mul__

    def __truediv__(self, divisor: Array | float) -> Function:
        return self * (1 / divisor)


_plain_value = unchecked(full_precision(value_at))
_compiled_value = compiled(value_at)
_NOT_CONVEX = "A negative weight makes a kink concave. For a smooth term, negate inside vu.smooth."


def require_scalar(value: Any, what: str) -> Any:
    if jnp.ndim(value):
        raise ValueError(f"{what} must be a scalar, but has shape {jnp.shape(value)}.")
    return value


def _summands(f: Function) -> tuple[Function, ...]:
    return f.functions if isinstance(f, Sum) else (f,)


def total(parts: list[Parts]) -> Parts:
    with jax.numpy_dtype_promotion("standard"):
        smooth = sum(part.smooth for part in parts)
    inner_kink: Array | bool = False
    for part in parts:
        inner_kink |= part.inner_kink
    terms = tuple(term for part in parts for term in part.terms)
    aux = tuple(aux for part in parts for aux in part.aux)
    return Parts(smooth, terms, inner_kink, aux, tuple(k for part in parts for k in part.kinks))


class Nesting(Function):
    """A function that may hold nested kinks. It defines `_tapped`."""

    def parts(self, x: PyTree, *args: Any) -> Parts:
        return self._tapped(None, x, *args)


class Constant(Function):
    constant: Array | float

    def parts(self, x: PyTree, *args: Any) -> Parts:
        return Parts(self.constant)


class Sum(Nesting):
    functions: tuple[Function, ...]

    def _tapped(self, taps: Taps | None, x: PyTree, *args: Any) -> Parts:
        return total([f._tapped(taps, x, *args) for f in self.functions])


class Scaled(Nesting):
    weight: Array | float
    function: Function

    def _tapped(self, taps: Taps | None, x: PyTree, *args: Any) -> Parts:
        parts = self.function._tapped(taps, x, *args)
        with jax.numpy_dtype_promotion("standard"):
            smooth = self.weight * parts.smooth
        terms = tuple((h.weighted(self.weight), y) for h, y in parts.terms)
        return parts._replace(smooth=smooth, terms=terms)


def require_function(f: Any, role: str) -> None:
    if not isinstance(f, Function):
        raise TypeError(
            f"{role} must be a vujax function, such as the instance vu.Max(), got {f!r}. Wrap "
            "plain JAX code in vu.smooth or vu.trace."
        )
