"""The result of `minimize`."""

from typing import NamedTuple, Self

from jax import Array

from vujax._function.status import check, public_fields
from vujax._jax.pytree import Module, PyTree


class History(NamedTuple):
    """Entry k describes the point after k steps. NaN follows the last."""

    value: Array
    stationarity: Array


class Solution(Module):
    """What `minimize` found. Pass it as `x0` to go on from it.

    Attributes:
        x: The minimiser, or else the best feasible point so far, if there is one.
        value: f(x) without its constraints.
        status: A `Status`. It is OK only if x is feasible, no fall is left, and f curves upward.
        steps: The number of steps taken.
        stationarity: The length of a subgradient at x, which bounds the distance from 0 to ∂f.
        violation: The largest distance of an entry of Φ from the set of its constraint.
        multipliers: For each term with kinks, in the order declared, the subgradient of its
            (weighted) outer function that balances the rest. It is shaped like the term's Φ.
            That of a bound which holds an infinite slope is infinite.
        dim_v: The dimension of V at x.
        differentiable: Whether x has a derivative: no multiplier lies on its boundary, and the
            U-Hessian is positive definite. If not, the derivatives of x are NaN.
        history: With `history=True`, the arrays `value` and `stationarity`, of length
            `max_steps + 1` with NaN after the last step. Otherwise None.

    Examples:
        >>> s = vu.minimize(vu.compose(vu.Max(), lambda x: (x - jnp.array([0.0, 4.0])) ** 2), 9.0)
        >>> print(s.check().x.round(9), s.multipliers[0].round(9), s.dim_v)
        2.0 [0.5 0.5] 1
    """

    x: PyTree
    value: Array
    status: Array
    steps: Array
    stationarity: Array
    violation: Array
    multipliers: tuple[PyTree, ...]
    dim_v: Array
    differentiable: Array
    history: History | None
    _packed: Array | None = None  # a `Memory`, which the first release's pickles lack

    __repr__ = public_fields

    def check(self) -> Self:
        """Outside `jit`, raise a `ValueError` with cause and remedy unless every status is OK."""
        check(self.status)
        return self
