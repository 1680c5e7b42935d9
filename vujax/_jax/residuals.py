"""A linearisation that keeps fewer arrays from its forward pass.

XLA must write out whatever a branch or a loop reads, taken or not. The derivative of tanh reads
both t and 1 − t. Beyond the cache, computing the second again is far cheaper than storing it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vujax._jax.chunks import CACHE
from vujax._jax.programs import bind, interpret
from vujax._jax.pytree import Leaves

_CHEAP = {"add", "sub", "mul", "neg", "square", "one_minus_square", "integer_pow"}
_DEPTH = 2  # a power and its factor; in a longer chain, storing may be the cheaper


def lean_linearize(function: Callable, x: Leaves) -> tuple[Callable, Any]:
    """The derivative of a function that returns (output, aux), and the aux."""

    def linearize() -> tuple[Callable, Any]:
        return jax.linearize(function, x, has_aux=True)[1:]

    size = sum(leaf.size for leaf in x)
    if jax.export.is_symbolic_dim(size) or size <= CACHE:
        return linearize()
    recipes: dict[int, tuple] = {}

    def rule(eqn: Any, operands: list) -> list:
        results = bind(eqn, operands)
        # With two arrays among the operands, keeping those could cost more than the result.
        if eqn.primitive.name in _CHEAP and sum(jnp.size(a) > 1 for a in operands) == 1:
            recipes[id(results[0])] = eqn, operands, results  # which keeps the id in use
        return results

    def again(value: Any, depth: int = _DEPTH) -> Any:
        if not depth or id(value) not in recipes:
            return value
        eqn, operands, _ = recipes[id(value)]
        return bind(eqn, [again(a, depth - 1) for a in operands])[0]

    traced, shapes = jax.make_jaxpr(linearize, return_shape=True)()
    found = (a if isinstance(a, Array) else jnp.asarray(a) for a in interpret(traced, [], rule, ()))
    linear, aux = jax.tree.unflatten(jax.tree.structure(shapes), found)
    return lambda tangent: jax.tree.map(again, linear)(tangent), aux
