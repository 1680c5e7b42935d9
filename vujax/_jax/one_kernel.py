"""A program on tiny arrays as one kernel. On a CPU, a launch costs more than their arithmetic.

XLA compiles a call that carries `_MARK` as one function, loops and all, as it does by itself with
the smallest loops. It fails on a marked call that holds anything which it leaves to a library, or
that has an unused operand. So a program must be known to be plain, and it gets a single operand.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, jaxprs_in_params

from vujax._jax.programs import CALLS, bind, called, hoisted, interpret
from vujax._jax.pytree import T
from vujax._jax.settings import CONFIG
from vujax._jax.varying import in_shard_map

# For an equation that is not plain, a function of its operands that is, or None.
Speller: TypeAlias = Callable[[Any], Callable[..., list] | None]

_MARK = {"xla_cpu_small_call": "true", "inlineable": "false"}
# The mark is no part of JAX's interface, so it is used only on the versions that the tests run on.
_IS_TESTED = jax.__version_info__ < (0, 13)
# From this many entries on, XLA leaves a sum to a library.
_LARGE = 2**12
_DTYPES = {"bool", "int32", "uint32", "int64", "float32", "float64"}
_PLAIN = {
    *("while", "cond", "scan", "platform_index", "stop_gradient", "copy", "convert_element_type"),
    *("add", "add_any", "sub", "mul", "div", "rem", "neg", "abs", "sign", "max", "min", "clamp"),
    *("square", "integer_pow", "pow", "sqrt", "rsqrt", "exp", "expm1", "log", "log1p", "logistic"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "erf"),
    *("floor", "ceil", "round", "is_finite"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "xor", "not", "shift_right_logical"),
    *("reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "reduce_and", "reduce_or"),
    *("argmax", "argmin", "select_n", "iota", "broadcast_in_dim", "reshape", "squeeze", "rev"),
    *("transpose", "concatenate", "stack", "unstack", "split", "tile", "pad", "slice", "gather"),
    *("dynamic_slice", "dynamic_update_slice"),
}


class _NotPlain(Exception):
    """The program cannot be one kernel."""


def _is_tiny(aval: Any) -> bool:
    is_array = isinstance(aval, jax.core.ShapedArray) and not jax.export.is_symbolic_dim(aval.size)
    return is_array and aval.dtype.name in _DTYPES and aval.size < _LARGE


def _is_plain(eqn: Any) -> bool:
    inner = (e for jaxpr in jaxprs_in_params(eqn.params) for e in jaxpr.eqns)
    tiny = all(_is_tiny(v.aval) for v in (*eqn.invars, *eqn.outvars))
    name = eqn.primitive.name
    is_call = name in CALLS and name != "remat2"  # which may leave a barrier behind
    return (name in _PLAIN or is_call) and tiny and all(map(_is_plain, inner))


def _respelled(spell: Speller, traced: Any, *inputs: Any) -> list:
    """Evaluate a program, with each equation that is not plain spelled otherwise."""

    def anew(parameter: Any) -> Any:
        if isinstance(parameter, ClosedJaxpr):
            evaluate = functools.partial(_respelled, spell, parameter)
            return jax.make_jaxpr(evaluate)(*parameter.in_avals)
        return tuple(map(anew, parameter)) if type(parameter) is tuple else parameter

    def rule(eqn: Any, operands: list) -> list:
        if _is_plain(eqn):
            return bind(eqn, operands)
        if eqn.primitive.name in CALLS:
            return interpret(called(eqn), operands, rule, ())
        if eqn.primitive.name in _PLAIN:
            return bind(eqn, operands, **{key: anew(p) for key, p in eqn.params.items()})
        if (otherwise := spell(eqn)) is None:
            raise _NotPlain
        return otherwise(*map(jnp.asarray, operands))

    return interpret(traced, inputs, rule, ())


def _to_words(array: Array) -> Array:
    flat = jnp.asarray(array).ravel()
    return flat.astype(jnp.uint32) if flat.dtype == bool else flat.view(jnp.uint32)


def _from_words(words: Array, like: Sequence) -> list[Array]:
    sizes = [a.size * max(a.dtype.itemsize // words.itemsize, 1) for a in like]
    pairs = zip(jax.lax.split(words, sizes), like, strict=True)
    return [(w != 0 if a.dtype == bool else w.view(a.dtype)).reshape(a.shape) for w, a in pairs]


def _as_kernel(
    spell: Speller, function: Callable[[list], T], avals: list
) -> Callable[[list], T] | None:
    """The function as one kernel that `vmap` calls in a loop, if it can be one."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(avals)
    if traced.effects or not all(map(_is_tiny, traced.in_avals)):
        return None
    try:
        plain = jax.make_jaxpr(functools.partial(_respelled, spell, traced))(*traced.in_avals)
    except _NotPlain:
        return None
    if not all(map(_is_plain, plain.jaxpr.eqns)):
        return None

    @jax.jit
    def kernel(words: Array) -> Array:
        inputs = _from_words(words, plain.in_avals)
        outputs = jax.core.eval_jaxpr(plain.jaxpr, plain.consts, *inputs)
        return jnp.concatenate(list(map(_to_words, outputs)))

    @jax.custom_batching.sequential_vmap
    def marked(*inputs: Array) -> Array:
        return set_xla_metadata(kernel(jnp.concatenate(inputs)), **_MARK)

    def call(inputs: list) -> T:
        outputs = _from_words(marked(*map(_to_words, inputs)), plain.out_avals)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call


def one_by_one(function: Callable[[], T], spell: Speller) -> T:
    """`function()`, without derivatives.

    Under `vmap` on a CPU a tiny program is one kernel, which the members of the batch take in turn.
    None of them then waits for another's loops.
    """
    is_cpu = jax.default_backend() == "cpu"
    if not (is_cpu and _IS_TESTED) or in_shard_map() or CONFIG.jax_disable_jit:
        return function()
    pure, inputs = hoisted(function)
    if pure.uses_named_axes:
        return pure(inputs)
    avals = list(map(jax.typeof, inputs))

    def in_batch(size: int, batched: list, inputs: list) -> tuple[T, Any]:
        member = _as_kernel(spell, pure, avals) or pure
        results = jax.vmap(member, ([0 if own else None for own in batched[0]],))(inputs)
        return results, jax.tree.map(lambda _: True, results)

    run = jax.custom_batching.custom_vmap(pure)
    run.def_vmap(in_batch)
    return run(inputs)
