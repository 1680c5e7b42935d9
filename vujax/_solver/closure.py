"""A function with everything that it depends on made explicit, so that it can be differentiated."""

from typing import Any

import jax

from vujax._function.function import Function, require_function
from vujax._function.protocol import Parts
from vujax._function.stack import stack
from vujax._jax.layout import Layout
from vujax._jax.programs import has_primitive
from vujax._jax.pytree import Leaves, Packed, PyTree, static


class Closed(Function):
    """f traced once. Its weights, arguments and closed-over values are all in `inputs`."""

    inputs: list
    program: Any = static()
    treedef: Any = static()

    def parts(self, x: PyTree, *args: Any) -> Parts:
        outputs = jax.core.eval_jaxpr(self.program, self.inputs, *jax.tree.leaves(x))
        return self.treedef.unflatten(outputs).unpack()


class Bound(Function):
    """f with its arguments, traced anew at each use. Their arrays and its own are in `inputs`."""

    inputs: list
    treedef: Any = static()

    def parts(self, x: PyTree, *args: Any) -> Parts:
        f, args = self.treedef.unflatten(self.inputs).unpack()
        return f.parts(x, *args)._replace(aux=())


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
    trace = jax.make_jaxpr(
        lambda x: Packed.of(f.parts(x, *args)._replace(aux=())), return_shape=True
    )
    traced, shapes = trace(layout.treedef.unflatten(leaves))
    closed = Closed(list(traced.consts), traced.jaxpr, jax.tree.structure(shapes))
    if _rules_hold_tracers(closed, layout, leaves):
        return Bound(*jax.tree.flatten(Packed.of((f, args))))
    return closed
