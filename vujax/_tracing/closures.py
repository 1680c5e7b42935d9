"""Give a custom derivative rule the values that it closes over.

JAX traces a rule when a derivative is first needed. By then the arrays that it closes over are
tracers of a trace that has ended. So the call gets their values as further operands, and a new
rule runs the old one with those values in the tracers' place.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Literal

from vujax._tracing.equations import binder, body_of, opened
from vujax._tracing.primitives import CUSTOM_RULES, INLINED
from vujax._tracing.rules import Call, is_inexact


def close(call: Call, tracers: Sequence[Any]) -> Call:
    """The same call, with the tracers' values before its operands."""
    count = len(tracers)

    def plain(*values: Array) -> list[Array]:
        return _evaluate(call.plain, tracers, values[:count], *values[count:])

    def by_rule(values: Sequence[Array], seeds: Sequence[Array]) -> list[Array]:
        derivative = functools.partial(call.derivative, call.run, call.ruled)
        return _evaluate(derivative, tracers, values[:count], values[count:], seeds)

    operands = [*map(jax.typeof, tracers), *call.operands]
    closed = call._replace(plain=plain, operands=operands, consts=count + call.consts)
    return closed._replace(run=(_with_jvp if call.is_forward else _with_vjp)(closed, by_rule))


def _with_jvp(call: Call, by_rule: Callable) -> Callable:
    run = jax.custom_jvp(call.plain)

    def rule(values: tuple, tangents: tuple) -> tuple[Sequence, list]:
        moving = [i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]
        seeds = [tangents[i] if i in moving else jnp.zeros_like(values[i]) for i in call.ruled]
        parts = [by_rule(values, seeds)] if set(moving) & set(call.ruled) else []
        if consts := [i for i in moving if i < call.consts]:
            parts.append(call.derivative(call.plain, consts, values, [tangents[i] for i in consts]))
        totals = (functools.reduce(jnp.add, terms) for terms in zip(*parts, strict=True))
        results = run(*values)
        return results, [
            next(totals) if is_inexact(a) else np.zeros(a.shape, jax.dtypes.float0) for a in results
        ]

    run.defjvp(rule, symbolic_zeros=True)
    return run


def _with_vjp(call: Call, by_rule: Callable) -> Callable:
    run = jax.custom_vjp(call.plain)

    def forward(*primals: Any) -> tuple[Sequence, tuple]:
        values = [primal.value for primal in primals]
        # The keys of a dict stay static.
        consts = {i: None for i in range(call.consts) if primals[i].perturbed}
        return run(*values), (values, consts)

    def backward(saved: tuple, cotangents: list) -> tuple:
        values, consts = saved[0], list(saved[1])
        seeds = [
            jnp.zeros(a.shape, a.dtype) if isinstance(a, SymbolicZero) else a
            for a, kind in zip(cotangents, call.results, strict=True)
            if is_inexact(kind)
        ]
        pulled = by_rule(values, seeds)
        pulled += call.derivative(call.plain, consts, values, seeds) if consts else []
        return tuple(
            map(dict(zip(call.ruled + consts, pulled, strict=True)).get, range(len(values)))
        )

    run.defvjp(forward, backward, symbolic_zeros=True)
    return run


def _evaluate(function: Callable, tracers: Sequence, values: Sequence, *args: Any) -> list[Array]:
    """The flat results of function(*args), with the values in the tracers' place."""
    instead = dict(zip(map(id, tracers), values, strict=True))

    def run(jaxpr: Any, operands: Sequence) -> list[Array]:
        consts, jaxpr = [instead.get(id(a), a) for a in getattr(jaxpr, "consts", ())], opened(jaxpr)
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *operands], strict=True))

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, Literal) else known[atom]

        for eqn in jaxpr.eqns:
            inputs, source = list(map(read, eqn.invars)), eqn.source_info.traceback
            results: Sequence
            if eqn.primitive.name in INLINED:
                results = run(body_of(eqn), inputs)
            elif eqn.primitive.name in CUSTOM_RULES:  # Higher derivatives need these rules.
                # JAX has forgotten by now which operands the body closes over. They come first.
                leading = itertools.takewhile(lambda a: any(a is b for b in values), inputs)
                call = Call.of(eqn, source)
                call = call._replace(consts=max(call.consts, len(list(leading))))
                results = close(call, tracers).run(*values, *inputs)
            else:
                results = binder(eqn, source)(*inputs)
            known.update(zip(eqn.outvars, results, strict=False))
        return [jnp.asarray(read(atom), atom.aval.dtype) for atom in jaxpr.outvars]

    return run(jax.make_jaxpr(function)(*args), jax.tree.leaves(args))
