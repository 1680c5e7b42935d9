"""A long program of small operations, made quick to compile and to run."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from vujax._jax.one_kernel import Speller, as_kernel, loops_as_kernels
from vujax._jax.programs import called, equations, hoisted
from vujax._jax.pytree import T
from vujax._jax.settings import CONFIG, is_known_cpu
from vujax._jax.simplify import simplified
from vujax._jax.varying import in_shard_map


def _is_editable() -> bool:
    return not (in_shard_map() or CONFIG.jax_disable_jit)


def busy(function: Callable[[], T]) -> T:
    """`function()`, marked for `streamlined` as the part that takes most of the time."""
    if not _is_editable():
        return function()
    pure, inputs = hoisted(function)

    @jax.jit
    def busy_part(inputs: list) -> T:
        return pure(inputs)

    return busy_part(inputs)


def streamlined(function: Callable[[], T], spell: Speller | None = None) -> T:
    """`function()` as a simplified program, without derivatives.

    With `spell`, on a CPU, the tiny loops of its `busy` parts are kernels. Under `vmap` all of a
    tiny program is one, which the members take in turn. None then waits for another's loops.
    """
    if not _is_editable():
        return function()
    pure, inputs = hoisted(function)
    if any(eqn.effects for eqn in equations(pure.program)):
        return pure(inputs)
    inputs = jax.lax.stop_gradient(inputs)
    program, spell = jax.make_jaxpr(pure)(inputs), spell if is_known_cpu() else None

    def rewrite(eqn: Any) -> ClosedJaxpr | None:
        is_busy = eqn.primitive.name == "jit" and eqn.params["name"] == "busy_part"
        return loops_as_kernels(spell, called(eqn)) if is_busy and spell else None

    @jax.custom_batching.custom_vmap
    def run(*inputs: Any) -> list:
        return jaxpr_as_fun(simplified(program, rewrite))(*inputs)

    @run.def_vmap
    def in_batch(size: int, batched: list[bool], *inputs: Any) -> tuple[list, list[bool]]:
        axes = tuple(0 if own else None for own in batched)
        if spell is None or (kernel := as_kernel(spell, program)) is None:
            results = streamlined(lambda: jax.vmap(jaxpr_as_fun(program), axes)(*inputs))
        else:
            results = jax.vmap(kernel, axes)(*inputs)
        return results, [True] * len(results)

    return jax.tree.unflatten(pure.treedef, run(*inputs))
