"""A user's function, read at one point."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from vujax._jax.pytree import Packed, PyTree, is_data
from vujax._linalg.arrays import epsilon
from vujax._outer.linf_norm import LInfNorm
from vujax._outer.maximum import Max
from vujax._outer.slopes import Hinge
from vujax._tracing.activity import Roots
from vujax._tracing.gaps import Point
from vujax._tracing.graph import Graph
from vujax._tracing.spellings import respell
from vujax._tracing.split import Split
from vujax._tracing.terms import Term
from vujax._tracing.values import Values


class Program:
    """The graph of fun(x, *args). Arrays and floats are its inputs; the rest is held fixed.

    Attributes:
        result: What `fun` returns, with a node in place of each array.
        names: The node of each leaf of x, with its path.
        values: The nodes' values.
    """

    def __init__(self, fun: Callable, x: PyTree, args: tuple, for_slopes: bool = False) -> None:
        # JAX would keep the structure of an argument for ever, and `fun` with it.
        leaves, structure = jax.tree.flatten(Packed.of((x, fun, args)))

        def run(*leaves: Array) -> Packed:
            x, fun, args = jax.tree.unflatten(structure, leaves).unpack()
            return Packed.of(fun(x, *args))

        jaxpr, shapes = jax.make_jaxpr(run, return_shape=True)(*leaves)
        paths = [path for path, leaf in jax.tree.leaves_with_path(x) if is_data(leaf)]
        self.graph = Graph(functools.partial(respell, for_slopes=for_slopes))
        inputs = [self.graph.input(aval, i < len(paths)) for i, aval in enumerate(jaxpr.in_avals)]
        outputs = self.graph.inline(jaxpr, inputs)
        self.result = jax.tree.unflatten(jax.tree.structure(shapes), outputs).unpack()
        self.names = {a: f"x{jax.tree_util.keystr(p)}" for a, p in zip(inputs, paths, strict=False)}
        self.inputs = inputs
        self.values = Values(zip(inputs, leaves, strict=True))


def roots(found: Split) -> Roots:
    """The nodes that make up the function, each with the entries that matter at a point."""
    pairs: list = [(y, _contenders(term)) for term in found.terms for y in term.ys]
    return [(found.smooth, None), *pairs]


def _contenders(term: Term) -> Callable[[Point], Array] | None:
    """Pieces that lie well below a maximum do not matter, and nor do their kinks."""
    outer = term.outer
    if not isinstance(outer, Max | LInfNorm | Hinge):
        return None

    def choose(at: Point) -> Array:
        y, size = at.value(term.ys[0]), at.size(term.ys[0])
        slack = epsilon(y.dtype) ** 0.5 * jnp.where(size < jnp.inf, size, 0)
        if isinstance(outer, Hinge):
            return y + slack >= 0
        y = jnp.abs(y) if isinstance(outer, LInfNorm) else y
        return y + slack >= jnp.max(y - slack, getattr(outer, "axis", None), keepdims=True)

    return choose
