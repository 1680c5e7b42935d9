"""Traced programs: what they hold, and a closure as a pure function for custom rules to see."""

import dataclasses
from collections.abc import Callable, Container, Iterator, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import Literal, jaxprs_in_params

# The operations of a linear program that work entry by entry.
ENTRYWISE_LINEAR = {
    *("add", "add_any", "sub", "neg", "mul", "div", "select_n", "convert_element_type"),
    *("real", "imag", "conj", "complex", "copy", "pvary", "sharding_constraint", "name"),
}
# Those that only move entries, with the number of their operands that are data.
MOVING = {
    **dict.fromkeys(("reshape", "squeeze", "transpose", "rev", "slice", "split", "unstack"), 1),
    **dict.fromkeys(("broadcast_in_dim", "tile", "gather", "dynamic_slice"), 1),
    **dict.fromkeys(("pad", "dynamic_update_slice"), 2),
    **dict.fromkeys(("concatenate", "stack"), None),
}
# The operations that run another program on their operands.
CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "remat2"}


@dataclasses.dataclass
class Marked:
    """A value that a rule of `interpret` follows through a program."""

    value: Array


def unmarked(operand: Any) -> Any:
    return operand.value if isinstance(operand, Marked) else operand


def equations(jaxpr: Any) -> Iterator[Any]:
    """Those at every depth."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from equations(inner)


def has_primitive(jaxpr: Any, prefixes: tuple[str, ...]) -> bool:
    """Whether the name of an operation, at any depth, starts with one of these."""
    return any(eqn.primitive.name.startswith(prefixes) for eqn in equations(jaxpr))


def bind(eqn: Any, values: Sequence, **changes: Any) -> list:
    """The results of one equation on these operands, with some parameters changed."""
    result = eqn.primitive.bind(*values, **eqn.primitive.get_bind_params(eqn.params | changes))
    return result if eqn.primitive.multiple_results else [result]


def called(eqn: Any) -> Any:
    """The program that one of `CALLS` runs."""
    named = (eqn.params[name] for name in ("call_jaxpr", "jaxpr", "call") if name in eqn.params)
    return next(named, None) or next(iter(jaxprs_in_params(eqn.params)))


def interpret(
    traced: Any,
    inputs: Sequence,
    rule: Callable[[Any, list], Sequence],
    inlined: Container[str] = ("jit",),
) -> list:
    """Evaluate a program, in which `rule` gives each equation's results from its operands.

    It steps into the calls that `inlined` names.
    """
    jaxpr, consts = getattr(traced, "jaxpr", traced), getattr(traced, "consts", ())
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

    def get(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for eqn in jaxpr.eqns:
        operands = list(map(get, eqn.invars))
        if eqn.primitive.name in inlined:
            results: Sequence = interpret(called(eqn), operands, rule, inlined)
        else:
            results = rule(eqn, operands)
        known.update(zip(eqn.outvars, results, strict=True))
    return list(map(get, jaxpr.outvars))


def may_bend(function: Callable[[Array], Any], x: Array) -> bool:
    """Whether x enters the program of the function's slopes. If not, the function is affine."""

    def slopes(x: Array, weights: Any) -> Array:
        return jax.vjp(function, x)[1](weights)[0]

    def rule(eqn: Any, operands: list) -> list:
        return [next((a for a in operands if isinstance(a, Marked)), None)] * len(eqn.outvars)

    weights = function(x)
    inputs = [Marked(x), *jax.tree.leaves(weights)]
    return isinstance(interpret(jax.make_jaxpr(slopes)(x, weights), inputs, rule)[0], Marked)


# JAX names a traced callable by its `repr`, which must not print the whole program.
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Pure:
    """A function that takes what it closed over as its first argument."""

    program: Any
    treedef: Any

    def __call__(self, values: list, *args: Any) -> Any:
        outputs = jax.core.eval_jaxpr(self.program, values, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.treedef, outputs)

    @property
    def uses_named_axes(self) -> bool:
        """Whether it holds a collective, such as a mean over the batch. A `custom_vmap` may not."""
        return any(type(effect).__name__ == "NamedAxisEffect" for effect in self.program.effects)


def hoisted(function: Callable, *examples: Any) -> tuple[Pure, list]:
    """Return `pure` and `values` such that pure(values, *args) is function(*args).

    Unlike `jax.closure_convert`, this also hoists integers, which `vmap` may batch.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    return Pure(traced.jaxpr, jax.tree.structure(shapes)), list(traced.consts)
