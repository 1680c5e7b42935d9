"""Open and run single equations of a jaxpr."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend import source_info_util
from jax.extend.core import jaxprs_in_params

from vujax._jax.programs import bind


def opened(jaxpr: Any) -> Any:
    """A jaxpr, open or closed, without the values of its constants."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def is_reference(aval: Any) -> bool:
    """Whether this is the type of a mutable array."""
    return isinstance(aval, jax.ref.AbstractRef)


def name_of(eqn: Any) -> str:
    """The primitive's name. `x.at[i].apply(f)` shares that of `set`, so it gets its own."""
    applies = eqn.primitive.name == "scatter" and eqn.params["update_jaxpr"] is not None
    return "scatter_apply" if applies else eqn.primitive.name


def body_of(eqn: Any) -> Any:
    if eqn.primitive.name == "call_hi_primitive":  # a call to a Python object
        avals = (var.aval for var in eqn.invars)
        return jax.make_jaxpr(lambda *a: eqn.primitive.to_lojax(*a, **eqn.params))(*avals)
    named = (eqn.params[name] for name in ("call_jaxpr", "call", "jaxpr") if name in eqn.params)
    return next(named, None) or next(iter(jaxprs_in_params(eqn.params)))


def within(jaxpr: Any) -> Iterator[Any]:
    """All equations, at any depth."""
    for eqn in opened(jaxpr).eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from within(inner)


def binder(eqn: Any, source: Any) -> Callable[..., Sequence]:
    """The function from an equation's operands to its results."""

    def run(*values: Any) -> Sequence:
        with source_info_util.user_context(source), eqn.ctx.manager:
            return bind(eqn, values) or [None]

    return run
