"""A program on tiny arrays as one kernel. On a CPU, a launch costs more than their arithmetic.

XLA compiles a call that carries `_MARK` as one function, loops and all, as it does by itself with
the smallest loops. It fails on a marked call that holds anything which it leaves to a library, or
that has an unused operand. So a program must be known to be plain, and it gets a single operand.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from vujax._jax.programs import CALLS, bind, called, equations, has_primitive, interpret
from vujax._jax.simplify import Rewrite, simplified

# For an equation that is not plain, a function of its operands that is, or None.
Speller: TypeAlias = Callable[[Any], Callable[..., list] | None]

_MARK = {"xla_cpu_small_call": "true", "inlineable": "false"}
# From this many entries on, XLA leaves a sum to a library.
LARGE = 2**12
# A launch costs about as much as an operation on this many entries in such a kernel.
_LAUNCH = 100
_DTYPES = {"bool", "int32", "uint32", "int64", "float32", "float64"}
_PLAIN = {
    *(CALLS - {"remat2"}),
    *("while", "cond", "scan", "platform_index", "copy", "convert_element_type"),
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


def _unsigned(dtype: Any) -> Any:
    return jnp.dtype(f"uint{8 * dtype.itemsize}")


def _word() -> Any:
    return _unsigned(jnp.result_type(float))


def _is_tiny(aval: Any) -> bool:
    if not isinstance(aval, jax.core.ShapedArray) or jax.export.is_symbolic_dim(aval.size):
        return False
    # An array from a time when `jax_enable_x64` was on would not fit in a word.
    is_usual = aval.dtype.name in _DTYPES and aval.dtype.itemsize <= _word().itemsize
    return is_usual and aval.size < LARGE


def _has_tiny_arrays(eqn: Any) -> bool:
    return all(_is_tiny(v.aval) for v in (*eqn.invars, *eqn.outvars))


def _is_plain(eqn: Any) -> bool:
    return eqn.primitive.name in _PLAIN and _has_tiny_arrays(eqn)


def _traced(function: Callable, eqn: Any) -> ClosedJaxpr:
    return jax.make_jaxpr(function)(*(v.aval for v in eqn.invars))


def _spelling(spell: Speller) -> Rewrite:
    """What replaces the equations that are not plain."""
    known: dict[tuple, ClosedJaxpr] = {}

    def rewrite(eqn: Any) -> ClosedJaxpr | None:
        if eqn.primitive.name == "remat2":  # which may leave a barrier behind
            return simplified(_traced(lambda *a: interpret(called(eqn), a, bind), eqn), rewrite)
        if eqn.primitive.name in _PLAIN or not _has_tiny_arrays(eqn):
            return None
        if (otherwise := spell(eqn)) is None:
            return None
        key = eqn.primitive, *eqn.params.items(), *(v.aval for v in eqn.invars)
        if key not in known:
            known[key] = simplified(_traced(jax.jit(otherwise), eqn))
        return known[key]

    return rewrite


def _to_words(arrays: Sequence) -> list[Array]:
    """The bits of each entry in a word of its own."""

    def bits(a: Array) -> Array:
        return a if a.dtype == bool else jax.lax.bitcast_convert_type(a, _unsigned(a.dtype))

    return [bits(jnp.asarray(a)).astype(_word()).ravel() for a in arrays]


def _from_words(words: Array, like: Sequence) -> list[Array]:
    def entries(bits: Array, dtype: Any) -> Array:
        if dtype == jnp.bool:
            return bits != 0
        return jax.lax.bitcast_convert_type(bits.astype(_unsigned(dtype)), dtype)

    pairs = zip(jax.lax.split(words, [a.size for a in like]), like, strict=True)
    return [entries(bits, a.dtype).reshape(a.shape) for bits, a in pairs]


def _is_kernel(program: ClosedJaxpr) -> bool:
    return all(map(_is_tiny, program.in_avals)) and all(map(_is_plain, equations(program.jaxpr)))


def _is_mostly_launches(program: ClosedJaxpr) -> bool:
    sizes = [max(v.aval.size for v in (*e.invars, *e.outvars)) for e in equations(program.jaxpr)]
    return sum(sizes) <= _LAUNCH * len(sizes)


def _marked(plain: ClosedJaxpr) -> Callable[..., list[Array]]:
    @jax.jit
    def kernel(words: Array) -> Array:
        outputs = jaxpr_as_fun(plain)(*_from_words(words, plain.in_avals))
        return jnp.concatenate(_to_words(outputs))

    @jax.custom_batching.sequential_vmap
    def marked(*inputs: Array) -> Array:
        return set_xla_metadata(kernel(jnp.concatenate(inputs)), **_MARK)

    return lambda *inputs: _from_words(marked(*_to_words(inputs)), plain.out_avals)


def as_kernel(spell: Speller, program: ClosedJaxpr) -> Callable[..., list[Array]] | None:
    """The program as one kernel that `vmap` calls in a loop, if it can be one."""
    plain = simplified(program, _spelling(spell))
    return _marked(plain) if _is_kernel(plain) else None


def loops_as_kernels(spell: Speller, program: ClosedJaxpr) -> ClosedJaxpr:
    """The program with a kernel for each nest of loops that can be one."""
    spelling = _spelling(spell)

    def rewrite(eqn: Any) -> ClosedJaxpr | None:
        if eqn.primitive.name != "while" or not has_primitive(eqn.params["body_jaxpr"], ("while",)):
            return None
        loop = simplified(_traced(lambda *operands: bind(eqn, operands), eqn), spelling)
        gains = _is_kernel(loop) and _is_mostly_launches(loop)
        return _traced(_marked(loop), eqn) if gains else None

    return simplified(program, rewrite)
