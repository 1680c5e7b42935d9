"""A `jit` that lets any argument through."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec

import jax
from jax.extend.core import get_opaque_trace_state

from vujax._jax.pytree import Packed, T, is_data
from vujax._jax.sharding import sharded_like

P = ParamSpec("P")

# On a CPU, JAX 0.10 compiles many small kernels twice as fast with its older code generator.
_MANY_KERNELS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}

with jax.core.eval_context():
    _OUTERMOST = get_opaque_trace_state()


def compiled(function: Callable[P, T], many_kernels: bool = False) -> Callable[P, T]:
    """Compile `function`, tracing arrays and floats and holding other arguments fixed.

    Products run at full precision, Φ's too: a GPU's TF32 merges rows that differ by 2⁻¹².
    """

    def call(packed: Packed) -> T:
        args, kwargs = packed.unpack()
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    @functools.wraps(function, updated=(), assigned=("__name__", "__qualname__"))
    def run(packed: Packed) -> T:
        arrays = [pair for pair in jax.tree.leaves_with_path(packed.unpack()) if is_data(pair[1])]
        return sharded_like(arrays, call)(packed)

    nested, alone = jax.jit(run), jax.jit(run, compiler_options=_MANY_KERNELS)

    @functools.wraps(function)
    def dispatch(*args: Any, **kwargs: Any) -> T:
        # Only an outermost `jit` may have compiler options.
        tuned = many_kernels and get_opaque_trace_state() == _OUTERMOST
        return (alone if tuned else nested)(Packed.of((args, kwargs)))

    return dispatch
