"""How the library's kernels are compiled."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec

import jax
from jax.extend.core import get_opaque_trace_state

from vujax._jax.jit import Jit
from vujax._jax.pytree import Packed, T, is_data
from vujax._jax.settings import CONFIG, full_precision, is_known_cpu, unchecked
from vujax._jax.sharding import sharded_like

P = ParamSpec("P")

# On a CPU, many small kernels compile faster at LLVM's first level, and run as fast. JAX 0.10
# compiles them twice as fast with its older code generator.
_OLDER = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
_MANY_KERNELS = {"compiler_options": {"xla_backend_optimization_level": 1, **_OLDER}}

with jax.core.eval_context():
    _OUTERMOST = get_opaque_trace_state()


def _may_tune() -> bool:
    """Only an outermost `jit` may have compiler options. The user's own come first."""
    is_ours = is_known_cpu() and not CONFIG.read("jax_disable_most_optimizations")
    return is_ours and get_opaque_trace_state() == _OUTERMOST


def compiled(function: Callable[P, T], many_kernels: bool = False) -> Callable[P, T]:
    """`Jit`, at full precision, on any mesh, and exempt from JAX's checks for NaN and transfers."""
    return unchecked(compiled_with_checks(function, many_kernels))


def compiled_with_checks(function: Callable[P, T], many_kernels: bool = False) -> Callable[P, T]:
    @full_precision
    def call(packed: Packed) -> T:
        args, kwargs = packed.unpack()
        return function(*args, **kwargs)

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> T:
        arrays = [pair for pair in jax.tree.leaves_with_path((args, kwargs)) if is_data(pair[1])]
        return sharded_like(arrays, call)(Packed.of((args, kwargs)))

    plain = Jit(run)
    # A transformation around the call traces the derivative rules in Φ after `run` has returned.
    nested = full_precision(plain.__call__)
    return _by_depth(run, Jit(run, **_MANY_KERNELS) if many_kernels else plain, nested)


def jit_for_many_kernels(function: Callable[P, T]) -> Callable[P, T]:
    return _by_depth(function, Jit(function, **_MANY_KERNELS), Jit(function))


def _by_depth(function: Callable[P, T], outermost: Callable, nested: Callable) -> Callable[P, T]:
    @functools.wraps(function)
    def dispatch(*args: Any, **kwargs: Any) -> T:
        return (outermost if _may_tune() else nested)(*args, **kwargs)

    return dispatch
