"""Functions declared by their primal-dual gradient structure (Def. 2.7)."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vujax._function.compose import compose
from vujax._function.function import Function
from vujax._function.outer import OuterFunction
from vujax._function.protocol import Parts
from vujax._jax.pytree import Module, PyTree, as_pytree
from vujax._linalg.arrays import all_finite, join
from vujax._outer.ball import InBall
from vujax._outer.box import InBox
from vujax._outer.euclidean import L2Norm
from vujax._outer.maximum import Max
from vujax._outer.slopes import TwoSlopes

Primal: TypeAlias = Callable | Sequence[Callable]


class BoxSupport(TwoSlopes):
    """The largest ⟨β, y⟩ over lower ≤ β ≤ upper."""

    lower: PyTree
    upper: PyTree

    def slopes(self) -> tuple[Any, Any]:
        return self.lower, self.upper

    def is_valid(self) -> Array:
        return super().is_valid() & all_finite(self.slopes())


class _Joined(Module):
    """The values of several functions as one vector."""

    functions: tuple[Callable, ...]

    def __call__(self, x: PyTree, *args: Any) -> Array:
        outputs = [function(x, *args) for function in self.functions]
        return join([jnp.asarray(leaf) for leaf in jax.tree.leaves(outputs)])


def _as_one(functions: Primal) -> Callable:
    if isinstance(functions, list | tuple) and not callable(functions):
        return _Joined(tuple(map(as_pytree, functions)))
    return as_pytree(functions)  # type: ignore[arg-type]


def _is_empty(functions: Primal) -> bool:
    return isinstance(functions, list | tuple) and not functions


def _support(dual: OuterFunction) -> Function:
    """The support function of a set for β."""
    if isinstance(dual, InBall):
        return dual.radius * L2Norm()
    if not isinstance(dual, InBox):
        raise TypeError(
            f"dual must be vu.InBox or vu.InBall, got {dual!r}. For another set, pass its support "
            "function: vu.compose(h, lambda values, *args: ...), with values = (fᵢ, φⱼ)."
        )
    known = (b for b in jax.tree.leaves(dual.bounds()) if not isinstance(b, jax.core.Tracer))
    if not all(np.isfinite(bound).all() for bound in known):
        raise ValueError(
            "The box for β must be bounded. An unbounded multiplier is a constraint: add "
            "vu.compose(vu.EqualsZero(), φ) or vu.compose(vu.InBox(...), φ) as its own term."
        )
    return BoxSupport(*dual.bounds())


class _Pair(Module):
    primal: Callable
    equations: Callable | None

    def __call__(self, x: PyTree, *args: Any) -> tuple[PyTree, PyTree]:
        return self.primal(x, *args), self.equations and self.equations(x, *args)


class PDG(Function):
    """f(x) = the largest Σ αᵢ fᵢ(x) + Σ βⱼ φⱼ(x) over (α, β) in a dual set Δ (Def. 2.7).

    Args:
        primal: The fᵢ: a list of functions of (x, *args), or one function that returns them all.
        equations: The φⱼ, in the same form. Without them, f is the largest fᵢ.
        dual: Either a set for β, `InBox` or `InBall`, with α free in the simplex; the default is
            the box [−1, 1]. Or, for a Δ that couples α and β, its support function: a vujax
            function of the pair (values of the fᵢ, values of the φⱼ).

    Examples:
        >>> f = vu.PDG([lambda x: x[0], lambda x: -x[0]], [lambda x: x[1]], vu.InBox(-1.0, 2.0))
        >>> print(f(jnp.array([-3.0, 1.0, 0.0])), vu.decompose(f, jnp.zeros(3)).dim_v)
        5.0 2
    """

    function: Function

    def __init__(
        self, primal: Primal, equations: Primal = (), dual: Function | None = None
    ) -> None:
        if _is_empty(primal):
            raise ValueError("primal is empty. A PDG structure needs at least f₀.")
        if not isinstance(dual, Function | None):
            raise TypeError(f"dual must be vu.InBox, vu.InBall or a vujax function, got {dual!r}.")
        dual = InBox(-1.0, 1.0) if dual is None else dual
        pieces, phi = _as_one(primal), None if _is_empty(equations) else _as_one(equations)
        if isinstance(dual, OuterFunction) and dual.is_indicator:
            largest, support = compose(Max(), pieces), _support(dual)
            function = largest if phi is None else largest + compose(support, phi)
        else:
            function = compose(dual, _Pair(pieces, phi))
        vars(self)["function"] = function

    def parts(self, x: PyTree, *args: Any) -> Parts:
        return self.function.parts(x, *args)
