"""One-sided derivatives: the support function of the subdifferential."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from vujax._chain_rule.local import Local
from vujax._chain_rule.regularity import steepest
from vujax._chain_rule.span import span
from vujax._function.entry import compiled_at_point
from vujax._function.function import Function
from vujax._function.local_model import farthest, largest_of_each
from vujax._function.status import Status, first_failure
from vujax._jax.layout import as_arrays
from vujax._jax.pytree import PyTree, nan_unless
from vujax._jax.varying import vary_like
from vujax._linalg.arrays import dot, every, largest, reach


@compiled_at_point
def _directional_derivative(
    f: Function,
    x: PyTree,
    args: tuple,
    direction: PyTree,
    tol: Array | float | None,
    max_active: int | None,
) -> Array:
    at = Local(f, x, args, tol)
    d = vary_like(at.layout.flatten(direction), at.x)
    moves = at.push(d)
    if at.regularity is not None and at.runs_forward:
        slope = steepest(at.nest, at.terms, d, at.nest.zeros())[0]
    else:
        ends = {i: farthest(m, moves[i]) for i, m in at.models.items() if i not in at.constraints}
        slope = dot(at.pull(ends, smooth=True), d)
    sound = first_failure(*at.failures(slope, [moves[i] for i in at.constraints])) == Status.OK
    if at.constraints:
        sizes = reach(at.push, [jnp.full_like(leaf, largest(d)) for leaf in d])
        tangent = every(
            jnp.abs(model.project(moves[i]))
            <= at.stack.rounding
            * (sizes[i] if model.is_coordinatewise else largest_of_each(model, sizes[i]))
            for i, model in at.constraints.items()
        )
        normals = span(at, at.constraints, max_active)
        slope = jnp.where(tangent, nan_unless(normals.independent, slope), jnp.inf)
    return nan_unless(sound & ~at.irregular, slope)


def directional_derivative(
    f: Function,
    x: PyTree,
    direction: PyTree,
    *args: Any,
    tol: Array | float | None = None,
    max_active: int | None = None,
) -> Array:
    """Return the one-sided slope of f at x along `direction`, which is shaped like x.

    It is the largest ⟨g, direction⟩ over the subgradients g, and is linear only on U. A constraint
    adds 0 along directions that enter its set or are tangent to it, and +∞ along the others.

    The result is NaN where `decompose` reports a failure, and where degenerate constraints leave
    it open whether the direction is tangent. The options are those of `decompose`.

    Examples:
        >>> x = jnp.array([2.0, 0.0])
        >>> print(vu.directional_derivative(vu.L1Norm(), x, jnp.array([-1.0, -3.0])))
        2.0
    """
    return _directional_derivative(f, as_arrays(x), args, as_arrays(direction), tol, max_active)
