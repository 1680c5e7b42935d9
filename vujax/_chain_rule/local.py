"""A function at one point, with the local model of each block: which of its kinks are active."""

import contextlib
import copy
import numbers
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import Array

from vujax._chain_rule.flattening import Flat, Nest
from vujax._chain_rule.regularity import regularity
from vujax._function.function import Function
from vujax._function.linearization import Linearization
from vujax._function.local_model import LocalModel
from vujax._function.stack import require_parts
from vujax._function.status import Status
from vujax._function.taps import Tap
from vujax._jax.control import batch_max, cond
from vujax._jax.pytree import Leaves, PyTree, select
from vujax._jax.varying import vary_like
from vujax._linalg.arrays import all_finite, epsilon, every, largest

Models = dict[int, LocalModel]


class Local(Linearization):
    """
    Attributes:
        flat: f with its nested kinks as blocks. All else describes this function.
        regularity: None if f has no nested kinks.
        irregular: Whether the point sits on a kink that the chain rule does not cover.
    """

    def __init__(
        self, f: Function, x: PyTree, args: tuple, tol: Array | float | None, passive: bool = False
    ) -> None:
        """With `passive`, nested kinks are only listed. That is right if none is active."""
        if tol is not None and (jnp.ndim(tol) or (isinstance(tol, numbers.Real) and not tol >= 0)):
            raise ValueError(f"tol must be a nonnegative scalar or None, got {tol!r}.")
        require_parts(f)
        self.flat = Flat(f, Tap(tol, passive=passive))
        super().__init__(self.flat, x, args)
        is_cheap = self.hold_cheap_jacobians()
        at = self.stack
        if tol is None:
            self.tols, self.models = self._to_rounding(is_cheap)
        else:
            self.tols = jax.lax.stop_gradient([jnp.full_like(y, tol) for y in at.ys])
            self.models = self._models(self.tols)
        self.constraints = {i: m for i, m in self.models.items() if at.outers[i].is_indicator}
        self.terms = [None if i in self.constraints else m for i, m in self.models.items()]
        self.nest = Nest(f, self.layout, args, self.x, at.kinks)
        self.regularity, self.irregular = None, at.inner_kink
        if at.kinks and not passive:
            self.regularity = regularity(self.nest, self.terms, at.ys, self.runs_forward)
            self.irregular |= ~self.regularity.regular
            self._flatten(self.flat.replace(weights=self.regularity.weights))

    def _flatten(self, flat: Flat) -> None:
        self.flat, declared = flat, self.stack.declared
        self.linearize(flat, self.nest.args)
        at = self.stack
        nested = [kink.tol.astype(self.layout.dtype) for kink in self.nest.kinks]
        self.tols = [*self.tols[:declared], *nested]
        self.models = {i: self.models[i] for i in range(declared)} | {
            i: vary_like(at.outers[i].local_model(jax.lax.stop_gradient(at.ys[i]), tol), self.x)
            for i, tol in enumerate(nested, declared)
        }

    def reweighted(self, slopes: Leaves, weights: Leaves) -> "Local":
        """The same point, with other subgradients and weights for the nested kinks."""
        other, pairs = copy.copy(self), zip(self.nest.kinks, slopes, strict=True)
        other._flatten(Flat(self.nest.function, [Tap(k.tol, own) for k, own in pairs], weights))
        return other

    def _models(self, tols: Leaves) -> Models:
        at = self.stack
        blocks = enumerate(zip(at.outers, at.ys, tols, strict=True))
        models = {i: h.local_model(jax.lax.stop_gradient(y), t) for i, (h, y, t) in blocks}
        for i, model in models.items():
            what = f"The subgradient in the local model of block {i} must be shaped like y."
            chex.assert_shape(model.subgradient, at.ys[i].shape, custom_message=what)
        return vary_like(models, self.x)

    def _to_rounding(self, is_cheap: bool) -> tuple[Leaves, Models]:
        """The default tolerances. A dear second direction is tried only if a kink is near."""
        at = self.stack
        computed = [i for i, pick in enumerate(at.picks) if pick is None]
        if not (is_cheap or any(at.outers[i].is_indicator for i in computed)):
            # A user's model may hold what no `cond` can return, such as a new function each time.
            with contextlib.suppress(TypeError, ValueError):
                return self._widened_if_near(computed)
        return (tols := self.tolerances()), self._models(tols)

    def _widened_if_near(self, computed: list[int]) -> tuple[Leaves, Models]:
        tols = self.tolerances_along(signed=True)
        models = self._models(tols)
        # One direction hides a kink from this far as seldom as two do from within the tolerance.
        far = self.stack.rounding / epsilon(self.layout.dtype)
        near = ~every(models[i].margin >= far * largest(tols[i]) for i in computed)

        def wider() -> tuple[Leaves, Models]:
            both = jax.tree.map(jnp.maximum, tols, self.tolerances_along(signed=False))
            return (chosen := select(near, both, tols)), self._models(chosen)

        return cond(batch_max(near), wider, lambda: (tols, models))

    def failures(self, *derivatives: Any) -> list[tuple[Array, Status]]:
        """The checks after which every number would be wrong, for `first_failure`."""
        finite = self.stack.is_finite() & all_finite(self.x)
        tol_is_valid = every(tol >= 0 for tol in self.tols)
        return [
            (~(self.stack.is_valid() & tol_is_valid), Status.BAD_PARAMETER),
            (~finite, Status.NONFINITE),
            (~self.stack.is_inside(self.tols), Status.OUTSIDE_DOMAIN),
            (~all_finite(derivatives) & self.irregular, Status.INNER_KINK),
            (~all_finite(derivatives), Status.NONFINITE),
        ]
