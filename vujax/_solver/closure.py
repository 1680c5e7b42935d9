"""A function with everything that it depends on made explicit, so that it can be differentiated."""

from typing import Any

import jax

from vujax._function.function import Function, require_function
from vujax._function.protocol import Parts
from vujax._jax.layout import Layout
from vujax._jax.pytree import Packed, PyTree, static


class Closed(Function):
    """f traced once. Its weights, arguments and closed-over values are all in `inputs`."""

    inputs: list
    program: Any = static()
    treedef: Any = static()

    def parts(self, x: PyTree, *args: Any) -> Parts:
        outputs = jax.core.eval_jaxpr(self.program, self.inputs, *jax.tree.leaves(x))
        return self.treedef.unflatten(outputs).unpack()


def close(f: Function, x: PyTree, args: tuple) -> Closed:
    """Like `jax.closure_convert`, which however leaves traced integers in the closure."""
    require_function(f, "f")
    layout = Layout.of(x)
    trace = jax.make_jaxpr(
        lambda x: Packed.of(f.parts(x, *args)._replace(aux=())), return_shape=True
    )
    traced, shapes = trace(layout.treedef.unflatten(layout.flatten(x)))
    return Closed(list(traced.consts), traced.jaxpr, jax.tree.structure(shapes))
