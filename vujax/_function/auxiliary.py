"""What `has_aux=True` needs of a function."""

from __future__ import annotations

import jax

from vujax._function.compose import Composite, CompositeWithAux
from vujax._function.function import Function
from vujax._jax.pytree import PyTree


def exposing_aux(f: Function) -> Function:
    """Return f such that it yields an aux. If no Φ was declared with one, the only Φ has it."""
    nodes = jax.tree.leaves(f, lambda node: isinstance(node, Composite))
    composites = [node for node in nodes if isinstance(node, Composite)]
    if len(composites) != 1 or _declares_aux(f):
        return f
    return jax.tree.map(
        lambda node: CompositeWithAux(node.outer, node.inner) if node is composites[0] else node,
        f,
        is_leaf=lambda node: isinstance(node, Composite),
    )


def _declares_aux(f: Function) -> bool:
    nodes = jax.tree.leaves(f, lambda node: isinstance(node, CompositeWithAux))
    return any(isinstance(node, CompositeWithAux) for node in nodes)


def only_aux(aux: tuple) -> PyTree:
    """What `has_aux=True` returns: the one aux, or a tuple if several terms have one."""
    if not aux:
        raise TypeError(
            "has_aux=True, but it is not clear which term returns (output, aux). Pass "
            "has_aux=True to that term's vu.compose, vu.smooth or vu.trace too."
        )
    return aux[0] if len(aux) == 1 else aux
