"""Functions of a Φ, of the parts of x, and smooth terms."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from vujax._function.function import Function, Nesting, require_function, require_scalar, total
from vujax._function.protocol import Parts
from vujax._function.taps import Taps
from vujax._jax.pytree import Packed, PyTree, as_pytree, is_data
from vujax._jax.sharding import in_either_mode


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
        return Parts(require_scalar(x, "A smooth term's value"))


class Composite(Nesting):
    outer: Function
    inner: Callable

    def _tapped(self, taps: Taps | None, x: PyTree, *args: Any) -> Parts:
        return self.outer._tapped(taps, self._output(taps, x, args), *args)

    def _output(self, taps: Taps | None, x: PyTree, args: tuple) -> PyTree:
        return in_either_mode(_apply, Packed.of((self.inner, x, *args)))


def _apply(packed: Packed) -> PyTree:
    function, *arguments = packed.unpack()
    return function(*arguments)


class CompositeWithAux(Composite):
    def _tapped(self, taps: Taps | None, x: PyTree, *args: Any) -> Parts:
        output = self._output(taps, x, args)
        if not isinstance(output, tuple | list) or len(output) != 2:
            raise TypeError("With has_aux=True, the function must return a pair (output, aux).")
        parts = self.outer._tapped(taps, output[0], *args)
        return parts._replace(aux=(output[1], *parts.aux))


class Separable(Nesting):
    functions: PyTree

    def _tapped(self, taps: Taps | None, x: PyTree, *args: Any) -> Parts:
        treedef: Any
        functions, treedef = jax.tree.flatten(self.functions, _is_function_or_none)
        try:
            pieces = treedef.flatten_up_to(x)
        except ValueError as error:
            raise ValueError(f"separable needs x to have the structure {treedef}.") from error
        pairs = zip(functions, pieces, strict=True)
        return total([f._tapped(taps, piece, *args) for f, piece in pairs if f is not None])


def _is_function_or_none(node: Any) -> bool:
    return node is None or isinstance(node, Function)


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
    require_function(f, "The first argument of compose")
    if isinstance(phi, Function) and not _is_smooth(phi):
        raise TypeError(
            "phi must be smooth, but it has kinks. Use vu.maximum, or vu.trace on both."
        )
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
        require_function(f, "Each entry of separable")
    return Separable(functions)
