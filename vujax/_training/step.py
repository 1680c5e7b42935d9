"""One proximal gradient step, as updates to add to the parameters."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function.entry import own_point
from vujax._function.function import Function
from vujax._function.protocol import Outer
from vujax._function.stack import stack
from vujax._jax.compile import compiled
from vujax._jax.layout import Layout
from vujax._jax.pytree import PyTree
from vujax._linalg.arrays import add, every, norm
from vujax._outer.euclidean import SumOfNorms
from vujax._outer.mapped import Mapped
from vujax._training.groups import shrink_groups
from vujax._training.terms import Terms, Visible


@compiled
def add_smooth_terms(params: PyTree, penalty: Function, gradient: PyTree) -> PyTree:
    """`gradient` plus that of the penalty's smooth terms, in the dtypes of `params`."""
    layout = Layout.of(params)
    params = own_point(Visible(penalty), params, ())
    smooth = jax.grad(lambda x: stack(Visible(penalty), layout, (), x).smooth)
    return layout.unflatten(add(layout.flatten(gradient), smooth(layout.flatten(params))))


@compiled
def proximal_updates(
    params: PyTree, penalty: Function, direction: PyTree, metric: PyTree, rate: Array | float
) -> PyTree:
    """z − params, where z minimises h(z) + Σ metricᵢ (zᵢ − yᵢ)² / (2 rate), in the working dtype.

    h is the penalty's nonsmooth part, and y = params − rate · direction. A zero of z gives the
    update −params, which cancels exactly in any dtype.
    """
    layout = Layout.of(params)
    x, directions, metrics = map(layout.flatten, (params, direction, metric))
    at = stack(Visible(penalty), layout, (), x)
    terms = Terms(at, layout)
    valid = at.is_valid() & every(box.lower <= box.upper for box in terms.boxes.values())
    rate = jnp.where(valid & (rate >= 0), rate, jnp.nan).astype(layout.dtype)

    moves = [-rate * d for d in directions]
    steps = [_step(rate, m) for m in metrics]
    z = [a + move for a, move in zip(x, moves, strict=True)]
    # Shrinking a group keeps the signs of its entries, so it may follow the entrywise kinks.
    for i, entrywise in terms.entrywise.items():
        z[i] = entrywise.prox(z[i], steps[i])
    for pick, members in terms.coupled.items():
        for weight, h in members:
            if isinstance(h, SumOfNorms):
                block = shrink_groups(
                    h, pick.take(z), weight * pick.take(steps), terms.box(pick, x)
                )
            else:
                parts = map(pick.take, (x, directions, metrics))
                block = _in_scalar_metric(h, weight, rate, *parts)
            z = pick.put(z, block)

    for i in terms.leaves:
        box = terms.boxes.get(i)
        moves[i] = z[i] - x[i] if box is None else box.update(x[i], z[i], layout.dtypes[i])
    return layout.treedef.unflatten(moves)


def _step(rate: Array, metric: Array) -> Array:
    """rate / metric, kept finite where no gradient has been seen yet."""
    return rate / jnp.maximum(metric, math.sqrt(jnp.finfo(metric.dtype).tiny))


def _in_scalar_metric(
    h: Outer, weight: Array | float, rate: Array, x: Array, direction: Array, metric: Array
) -> Array:
    """The step with the metric's root mean square for the gradient and for the prox alike."""
    if isinstance(h, Mapped):
        return h.each(
            lambda one, *own: _in_scalar_metric(one, weight, rate, *own), x, direction, metric
        )
    step = _step(rate, norm(metric) / math.sqrt(metric.size))
    y = x - step * metric * direction
    z = h.prox(y, weight * step)
    # A factorisation would add rounding even when the step is zero.
    return z if h.is_indicator else jnp.where(weight * step == 0, y, z)
