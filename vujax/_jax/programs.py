"""Traced programs: what they hold, and a closure as a pure function for custom rules to see."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Literal, jaxprs_in_params

# The operations of a linear program that work entry by entry.
ENTRYWISE_LINEAR = {
    *("add", "add_any", "sub", "neg", "mul", "div", "select_n", "convert_element_type"),
    *("real", "imag", "conj", "complex", "copy", "pvary", "sharding_constraint", "name"),
}


def has_primitive(jaxpr: Any, prefixes: tuple[str, ...]) -> bool:
    """Whether the name of an operation, at any depth, starts with one of these."""
    return any(
        eqn.primitive.name.startswith(prefixes)
        or any(has_primitive(inner, prefixes) for inner in jaxprs_in_params(eqn.params))
        for eqn in jaxpr.eqns
    )


def bind(eqn: Any, values: Sequence, **changes: Any) -> list:
    """The results of one equation on these operands, with some parameters changed."""
    result = eqn.primitive.bind(*values, **eqn.primitive.get_bind_params(eqn.params | changes))
    return result if eqn.primitive.multiple_results else [result]


def interpret(traced: Any, inputs: Sequence, rule: Callable[[Any, list], Sequence]) -> list:
    """Evaluate a program, in which `rule` gives each equation's results from its operands."""
    jaxpr, consts = getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

    def get(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for eqn in jaxpr.eqns:
        known.update(zip(eqn.outvars, rule(eqn, list(map(get, eqn.invars))), strict=True))
    return list(map(get, jaxpr.outvars))


def hoisted(function: Callable, *examples: Any) -> tuple[Callable, list]:
    """Return `pure` and `values` such that pure(values, *args) is function(*args).

    Unlike `jax.closure_convert`, this also hoists integers, which `vmap` may batch.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    program, treedef = traced.jaxpr, jax.tree.structure(shapes)

    def pure(values: list, *args: Any) -> Any:
        outputs = jax.core.eval_jaxpr(program, values, *jax.tree.leaves(args))
        return jax.tree.unflatten(treedef, outputs)

    return pure, list(traced.consts)
