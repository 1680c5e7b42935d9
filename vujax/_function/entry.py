"""The way into every tool that takes a function, a point and extra arguments."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function.protocol import HasParts
from vujax._function.stack import stack
from vujax._jax.compile import compiled, compiled_with_checks
from vujax._jax.layout import Layout
from vujax._jax.pytree import Leaves, PyTree, T
from vujax._jax.settings import is_hunting, transferring
from vujax._jax.varying import in_shard_map, vary_like


def compiled_at_point(kernel: Callable[..., T], many_kernels: bool = False) -> Callable[..., T]:
    """`compiled`, for a kernel of (f, x, args, *options).

    It adds what depends on f: a point of its own for each device of a `shard_map`, and the search
    for the user's NaN.
    """

    @functools.wraps(kernel)
    def on_each_device(f: HasParts, x: PyTree, args: tuple, *options: Any) -> T:
        return kernel(f, own_point(f, x, args, options), args, *options)

    run = compiled(on_each_device, many_kernels)

    @functools.wraps(kernel)
    def enter(f: HasParts, x: PyTree, args: tuple, *options: Any) -> T:
        if is_hunting():
            expose_nans(f, x, args, slopes=True)
        return run(f, x, args, *options)

    return enter


def own_point(f: HasParts, x: PyTree, args: tuple, options: Any = ()) -> PyTree:
    """x, varying wherever the problem does. JAX would sum a shared x's gradients over devices.

    What counts is Φ's output, not `args`: a Φ that averages over devices gives them one problem.
    """
    if not in_shard_map():
        return x
    layout = Layout.of(x)
    at = stack(f, layout, args, layout.flatten(x))
    return vary_like(x, (x, at.replace(aux=()), options))


@transferring
@compiled_with_checks
def expose_nans(f: HasParts, x: PyTree, args: tuple, slopes: bool) -> PyTree:
    """Run the user's own code at x under JAX's checks, which stop at the line that makes a NaN."""
    layout = Layout.of(x)
    point = layout.flatten(own_point(f, x, args))

    def outputs(leaves: Leaves) -> tuple[Leaves, Array]:
        at = stack(f, layout, args, leaves)
        return [at.smooth, *at.ys], at.is_finite()

    if slopes:
        values, pull, is_sound = jax.vjp(outputs, point, has_aux=True)
        gradient = pull([jnp.isfinite(y).astype(y.dtype) for y in values])
    else:
        (values, is_sound), gradient = outputs(point), None
    return [jnp.where(is_sound, 0, y) for y in values], gradient  # a mask of −∞ is no fault
