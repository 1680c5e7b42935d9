"""A function of one point that a user's own `vmap` runs chunk by chunk."""

from collections.abc import Callable
from itertools import compress

import jax
from jax import Array

from vujax._jax.chunks import balanced, differentiated_as, fitting_chunk, in_chunks, of_flagged
from vujax._jax.programs import hoisted
from vujax._jax.pytree import T
from vujax._jax.settings import CONFIG
from vujax._jax.varying import in_shard_map


def _varying_results(function: Callable[[list], T], batch: list[Array]) -> T:
    """For each result, whether `vmap` gives it an axis."""
    flags: list = []

    @jax.custom_batching.custom_vmap
    def watched(results: T, points: list) -> T:
        return results

    @watched.def_vmap
    def note(size: int, batched: list, results: T, points: list) -> tuple[T, T]:
        flags.append(batched[0])
        return results, batched[0]

    jax.eval_shape(jax.vmap(lambda point: watched(function(point), point)), batch)
    return flags[0]


def chunked_under_vmap(function: Callable[[], T]) -> T:
    """`function()`, which `vmap` runs chunk by chunk on a CPU. Derivatives take all at once."""
    is_one_cpu = jax.default_backend() == "cpu" and jax.device_count() == 1
    if not is_one_cpu or in_shard_map() or CONFIG.jax_disable_jit:
        return function()
    pure, inputs = hoisted(function)
    if pure.program.effects:  # such as a sum over the named axis of the batch
        return pure(inputs)
    # Leaves alone, since the structure of a sparse array would hold the length of a chunk.
    once = jax.jit(lambda values: jax.core.eval_jaxpr(pure.program, values))

    def in_batch(size: int, batched: list, values: list) -> tuple[list, list]:
        at_point, batch = of_flagged(once, values, *batched), list(compress(values, *batched))
        if not jax.export.is_symbolic_dim(size) and size:
            point = [jax.ShapeDtypeStruct(a.shape[1:], a.dtype) for a in batch]
            size = balanced(size, fitting_chunk(jax.make_jaxpr(at_point)(point), "cpu"))
            varying = _varying_results(at_point, [a[:size] for a in batch])
            results = in_chunks(at_point, batch, size)
            return jax.tree.map(lambda a, own: a if own else a[0], results, varying), varying
        varying = _varying_results(at_point, batch)
        axes = jax.tree.map(lambda own: 0 if own else None, varying)
        return jax.vmap(at_point, out_axes=axes)(batch), varying

    mapped = jax.custom_batching.custom_vmap(once)
    mapped.def_vmap(in_batch)
    return jax.tree.unflatten(pure.treedef, differentiated_as(once, mapped, inputs))
