"""A function with everything that it depends on made explicit, so that it can be differentiated."""

from typing import Any

import jax
import jax.numpy as jnp

from vujax._function.function import Function, Nesting, require_function
from vujax._function.protocol import Parts
from vujax._function.stack import stack
from vujax._function.taps import Tap, Taps
from vujax._jax.layout import Layout
from vujax._jax.programs import has_primitive
from vujax._jax.pytree import Leaves, Packed, PyTree, static
from vujax._jax.varying import vary_like


class Closed(Nesting):
    """f traced once. Its weights, arguments and closed-over values are all in `inputs`."""

    inputs: list
    program: Any = static()
    treedef: Any = static()
    shapes: tuple = static()  # of each nested kink's input and value

    def _tapped(self, taps: Taps | None, x: PyTree, *args: Any) -> Parts:
        leaves = jax.tree.leaves(x)
        blank = _blank_taps(self.shapes, leaves)
        own = blank if taps is None or not blank else taps.take(len(blank))
        arrays = zip(
            jax.tree.leaves(own if blank else ()), self.program.invars[len(leaves) :], strict=True
        )
        given = vary_like([a.astype(var.aval.dtype) for a, var in arrays], leaves)
        outputs = jax.core.eval_jaxpr(self.program, self.inputs, *leaves, *given)
        return self.treedef.unflatten(outputs).unpack()


class Bound(Nesting):
    """f with its arguments, traced anew at each use. Their arrays and its own are in `inputs`."""

    inputs: list
    treedef: Any = static()
    shapes: tuple = static()

    def _tapped(self, taps: Taps | None, x: PyTree, *args: Any) -> Parts:
        f, args = self.treedef.unflatten(self.inputs).unpack()
        return _parts(f, taps.take(len(self.shapes)) if taps and self.shapes else [], x, args)


def _parts(f: Function, taps: Tap | list[Tap], x: PyTree, args: tuple) -> Parts:
    return f._tapped(Taps(taps or Tap(), for_slopes=True), x, *args)._replace(aux=())


def _blank_taps(shapes: tuple, like: Leaves) -> list[Tap]:
    dtype = jnp.result_type(*like)
    zeros = [(jnp.zeros(y, dtype), jnp.zeros(value, dtype)) for y, value in shapes]
    return vary_like([Tap(y, y, value) for y, value in zeros], like)


def _rules_hold_tracers(f: Closed, layout: Layout, x: Leaves) -> bool:
    """JAX traces a custom rule late, so what the rule closes over is not among the inputs."""

    def pulled(f: Closed, x: Leaves) -> Leaves:
        outputs, pull = jax.vjp(lambda x: ((at := stack(f, layout, (), x)).smooth, at.ys), x)
        return pull(outputs)[0]

    return has_primitive(f.program, ("custom_jvp", "custom_vjp", "call_hi")) and any(
        isinstance(value, jax.core.Tracer) for value in jax.make_jaxpr(pulled)(f, x).consts
    )


def close(f: Function, x: PyTree, args: tuple) -> Closed | Bound:
    """Like `jax.closure_convert`, which however leaves traced integers in the closure."""
    require_function(f, "f")
    layout = Layout.of(x)
    leaves = layout.flatten(x)
    point = layout.treedef.unflatten(leaves)

    def trace(taps: list[Tap]) -> tuple[Any, Packed]:
        def parts(x: PyTree, taps: list[Tap]) -> Packed:
            return Packed.of(_parts(f, taps, x, args))

        return jax.make_jaxpr(parts, return_shape=True)(point, taps)

    traced, parts = trace([])
    shapes = tuple((kink.y.shape, kink.value.shape) for kink in parts.unpack().kinks)
    if shapes:
        traced, parts = trace(_blank_taps(shapes, leaves))
    closed = Closed(list(traced.consts), traced.jaxpr, jax.tree.structure(parts), shapes)
    if _rules_hold_tracers(closed, layout, leaves):
        inputs, treedef = jax.tree.flatten(Packed.of((f, args)))
        return Bound(inputs, treedef, shapes)
    return closed
