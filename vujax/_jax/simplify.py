"""A traced program without its calls, repeated operations and unused ones.

XLA would find the same, but only after JAX has lowered it all. The equations are edited in place of
being traced again, which takes a tenth of the time. Custom rules are lost with the calls, so the
result must meet neither a derivative nor `vmap`.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, Var

from vujax._jax.programs import CALLS, called, interpret

# For an equation, a program with the same operands and results that is to take its place, or None.
Rewrite: TypeAlias = Callable[[Any], ClosedJaxpr | None]

# A checkpoint stays, since its whole purpose is to repeat operations.
_CALLS, _CONTROL = CALLS - {"remat2"}, {"while", "cond", "scan"}


def _atom(value: Any, like: Any) -> Any:
    return value if isinstance(value, Var) else Literal(value, like.aval)


def _identity(atom: Any) -> Hashable:
    if isinstance(atom, Var):
        return atom
    return atom.aval, id(atom.val) if atom.aval.shape else np.asarray(atom.val).tobytes()


def _needed(eqns: Sequence, results: Sequence) -> list:
    used, kept = set(map(id, results)), []
    for eqn in reversed(eqns):
        if not used.isdisjoint(map(id, eqn.outvars)):
            used.update(map(id, eqn.invars))
            kept.append(eqn)
    return kept[::-1]


def simplified(program: ClosedJaxpr, rewrite: Rewrite = lambda _: None) -> ClosedJaxpr:
    """The same function. None of its equations may have an effect."""
    jaxpr, eqns = program.jaxpr, []
    known: dict[Hashable, list] = {}

    def within(parameter: Any) -> Any:
        if isinstance(parameter, ClosedJaxpr):
            return simplified(parameter, rewrite)
        return tuple(map(within, parameter)) if type(parameter) is tuple else parameter

    def copy(eqn: Any, operands: list, params: dict) -> list:
        results = [Var(v.aval) for v in eqn.outvars]
        eqns.append(eqn.replace(invars=operands, outvars=results, params=params))
        return results

    def once(eqn: Any, values: list) -> list:
        operands = list(map(_atom, values, eqn.invars))
        key = eqn.primitive, *eqn.params.items(), *map(_identity, operands)
        if key not in known:
            known[key] = copy(eqn, operands, eqn.params)
        return known[key]

    def rule(eqn: Any, values: list) -> list:
        name = eqn.primitive.name
        if name == "stop_gradient":
            return values
        if (other := rewrite(eqn)) is not None:
            return interpret(other, values, once, ())
        if name in _CALLS and not called(eqn).consts:
            return interpret(called(eqn), values, rule, ())
        if name in _CALLS or name in _CONTROL:
            params = {key: within(parameter) for key, parameter in eqn.params.items()}
            return copy(eqn, list(map(_atom, values, eqn.invars)), params)
        return once(eqn, values)

    values = interpret(ClosedJaxpr(jaxpr, jaxpr.constvars), jaxpr.invars, rule, ())
    results = list(map(_atom, values, jaxpr.outvars))
    return ClosedJaxpr(jaxpr.replace(eqns=_needed(eqns, results), outvars=results), program.consts)
