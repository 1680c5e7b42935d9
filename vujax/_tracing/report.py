"""`find_kinks`: the nonsmooth operations in plain JAX code."""

import linecache
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function.function import Function
from vujax._jax.compile import compiled
from vujax._jax.layout import Layout, as_arrays
from vujax._jax.pytree import Module, PyTree, as_pytree, static
from vujax._tracing import activity, sites
from vujax._tracing.graph import Node
from vujax._tracing.program import Program
from vujax._tracing.source import locate
from vujax._tracing.split import split
from vujax._tracing.traced import Reader, Traced, TracedWithAux


class Kink(NamedTuple):
    """One nonsmooth operation, as `find_kinks` reports it.

    Attributes:
        kind: Such as "abs", "relu", "max", "norm", "nuclear norm" or "comparison".
        role: "outer" if `trace` makes it a term, "inner" if it stays in Φ, and "squared" for a
            norm or a magnitude that a square makes smooth.
        active: Whether the point sits on it, to rounding.
        file: The file of its source line.
        line: The number of that line.
        code: The text of that line.
    """

    kind: str
    role: str
    active: bool
    file: str
    line: int
    code: str

    def __str__(self) -> str:
        state = "active" if self.active else "not active"
        return f"{self.file}:{self.line}: {self.kind} ({self.role}, {state})  {self.code}".rstrip()


class _Found(Module):
    active: Array
    # For each node, the number of its entry in the list, and its kind, role, file and line.
    entries: tuple[tuple[int, str, str, str, int], ...] = static()


def _without_aux(fun: Callable, x: PyTree, *args: Any) -> PyTree:
    result = fun(x, *args)
    return result[0] if isinstance(result, tuple | list) else result


def _inner_functions(f: Function, x: PyTree, *args: Any) -> PyTree:
    parts = f.parts(x, *args)
    return parts.smooth, [y for _, y in parts.terms]


@compiled
def _find(fun: Callable, x: PyTree, args: tuple) -> _Found:
    program = Program(fun, x, args)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        outputs = [a for a in jax.tree.leaves(program.result) if isinstance(a, Node)]
        squared = list(dict.fromkeys(program.graph.squared))
        used = inner = sites.find(outputs)
        output, values = program.result, program.values
        if isinstance(output, Node) and output.is_real and not output.shape:
            inner = split(output).inner
        listed = sorted({*used, *squared}, key=lambda node: node.order)
        # These make a gradient NaN even where their value is not used.
        roots = [node for node in listed if node.op in ("norm", "sqrt", "pow") or node not in used]
        flags = activity.active(listed, [(node, None) for node in outputs], values, always=roots)
    entries, left = [], {node.results[0] for node in inner}
    # One call in the user's code may give several nodes. They share its traceback.
    numbers: dict[tuple[int, str, str], int] = {}
    for node in listed:
        role = "squared" if node not in used else "inner" if node.results[0] in left else "outer"
        for a in sites.flattened([node]):
            number = numbers.setdefault((id(a.source), sites.kind(a), role), len(numbers))
            entries.append((number, sites.kind(a), role, *locate(a.source)))
    return _Found(jnp.asarray(flags), tuple(entries))


def find_kinks(fun: Callable, x: PyTree, *args: Any) -> list[Kink]:
    """List the nonsmooth operations that `fun` applies to x, in the order in which they run.

    An active "norm" or "sqrt" is what makes `jax.grad` NaN. An empty list means that `fun` is
    smooth wherever it is finite. Call it outside `jit`.

    Args:
        fun: A jittable function of (x, *args) that returns any pytree, or a traced function. For
            a declared function, the list has the kinks inside its Φ and its smooth terms.
        x: The point.
        *args: Passed on to `fun`.

    Returns:
        Named tuples with the fields `kind`, `role` ("outer", "inner" or "squared"), `active`,
        `file`, `line` and `code`.

    Examples:
        >>> loss = lambda x: jnp.linalg.norm(x) - jnp.abs(x[0] - 1)
        >>> [(k.kind, k.role, k.active) for k in vu.find_kinks(loss, jnp.zeros(2))]
        [('norm', 'outer', True), ('abs', 'inner', False)]
    """
    x = as_arrays(x)
    Layout.of(x)
    if isinstance(fun, Traced | TracedWithAux):
        fun = jax.tree_util.Partial(_without_aux, cast(Reader, fun.inner).fun)
    elif isinstance(fun, Function):
        fun = jax.tree_util.Partial(_inner_functions, fun)
    with jax.disable_jit(False):  # A function can only be read as a whole.
        found = _find(as_pytree(fun), x, args)
    if isinstance(found.active, jax.core.Tracer):
        raise TypeError("find_kinks needs concrete values. Call it outside jit, vmap and grad.")
    merged: dict[int, Kink] = {}
    for (number, name, role, file, line), flag in zip(
        found.entries, jax.device_get(found.active).tolist(), strict=True
    ):
        flag |= number in merged and merged[number].active
        merged[number] = Kink(name, role, flag, file, line, linecache.getline(file, line).strip())
    return list(merged.values())
