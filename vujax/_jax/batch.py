"""Many points at once: in chunks that fit the cache, streamed from the host, across devices."""

import contextlib
import functools
import numbers
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from vujax._jax.chunks import balanced, fitting_chunk, in_chunks, padded
from vujax._jax.compile import jit_for_many_kernels
from vujax._jax.jit import Jit
from vujax._jax.layout import as_arrays
from vujax._jax.pytree import Module, Packed, PyTree, as_pytree, static
from vujax._jax.settings import is_hunting, transferring, unchecked
from vujax._jax.sharding import explicit_mesh


class _Job(Module):
    """A function and its arguments, with None in place of the batched leaves."""

    shared: Packed
    treedef: Any = static()
    axes: tuple[int, ...] = static()  # of the batched leaves


def _axis_of_each_leaf(in_axes: Any, arguments: tuple) -> list[int | None]:
    treedef: Any
    axes, treedef = jax.tree.flatten(in_axes, lambda axis: axis is None)
    try:
        parts = treedef.flatten_up_to(arguments)
    except ValueError as error:
        raise ValueError(
            f"in_axes must have one entry for each of (xs, *args), here {len(arguments)}: an axis, "
            f"None, or a pytree of those that matches the argument. Got {in_axes}."
        ) from error
    return [axis for axis, part in zip(axes, parts, strict=True) for _ in jax.tree.leaves(part)]


def _split(fn: Callable, arguments: tuple, in_axes: Any) -> tuple[_Job, list, int]:
    """Return what all points share, the batched leaves, and the number of points."""
    if in_axes is None:
        in_axes = (0, *[None] * (len(arguments) - 1))
    in_axes = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    leaves, treedef = jax.tree.flatten(arguments)
    pairs = list(zip(leaves, _axis_of_each_leaf(in_axes, arguments), strict=True))
    batched = [(leaf, axis) for leaf, axis in pairs if axis is not None]
    for leaf, axis in batched:
        if not isinstance(axis, numbers.Integral) or not -np.ndim(leaf) <= axis < np.ndim(leaf):
            raise ValueError(
                f"An argument of shape {np.shape(leaf)} has no axis {axis!r} to batch over. Stack "
                "the points in arrays, or give None in in_axes for what they share."
            )
    counts = {leaf.shape[axis] for leaf, axis in batched}
    if len(counts) != 1:
        raise ValueError(
            f"The batched arrays must have one length along in_axes, got {sorted(counts)}."
        )
    shared = Packed.of((as_pytree(fn), [leaf if axis is None else None for leaf, axis in pairs]))
    axes = tuple(int(axis) % leaf.ndim for leaf, axis in batched)
    return _Job(shared, treedef, axes), [leaf for leaf, _ in batched], counts.pop()


def _call(job: _Job, point: list[Array]) -> PyTree:
    fn, leaves = job.shared.unpack()
    own = iter(point)
    return fn(*job.treedef.unflatten(next(own) if leaf is None else leaf for leaf in leaves))


_at_point = Jit(_call)


def _plan(job: _Job, batch: list, chunk_size: int | None, mesh: Mesh | None) -> tuple[PyTree, int]:
    """Return the shapes of one point's result, and the most points in a chunk."""
    point = [
        jax.ShapeDtypeStruct(a.shape[:axis] + a.shape[axis + 1 :], a.dtype)
        for a, axis in zip(batch, job.axes, strict=True)
    ]
    traced, result = jax.make_jaxpr(functools.partial(_at_point, job), return_shape=True)(point)
    backend = mesh.devices.flat[0].platform if type(mesh) is Mesh else jax.default_backend()
    return result, chunk_size or fitting_chunk(traced, backend)


def _in_chunks(job: _Job, batch: list[Array], size: int) -> PyTree:
    return in_chunks(functools.partial(_at_point, job), batch, size)


def _placed(tree: PyTree, mesh: Mesh, spec: PartitionSpec) -> PyTree:
    explicit = AxisType.Explicit in mesh.axis_types
    place = jax.sharding.reshard if explicit else jax.lax.with_sharding_constraint
    return jax.tree.map(lambda a: place(a, NamedSharding(mesh, spec)), tree)


@jit_for_many_kernels
def _on_devices(
    job: _Job, batch: list[Array], chunk_size: int | None, mesh: Mesh | None, gather: bool = False
) -> PyTree:
    """The results for a batch that fits in memory. With `gather`, every device gets them all."""
    result, size = _plan(job, batch, chunk_size, mesh)
    batch = [jnp.moveaxis(a, axis, 0) for a, axis in zip(batch, job.axes, strict=True)]
    count = len(batch[0])
    if count == 0:
        return jax.tree.map(lambda a: jnp.zeros((0, *a.shape), a.dtype), result)
    size = chunk_size or balanced(-(-count // (1 if mesh is None else mesh.size)), size)
    if mesh is None:
        return _in_chunks(job, batch, size)
    whole, split = PartitionSpec(), PartitionSpec(mesh.axis_names)
    results = jax.shard_map(
        functools.partial(_in_chunks, size=size),
        mesh=mesh,
        in_specs=(whole, split),
        out_specs=split,
        check_vma=False,  # the loops in a function of one point know nothing of the mesh
    )(_placed(job, mesh, whole), _placed([padded(a, mesh.size) for a in batch], mesh, split))
    if gather or count % mesh.size:  # JAX has no uneven shards
        return jax.tree.map(lambda a: a[:count], _placed(results, mesh, whole))
    return results


@contextlib.contextmanager
def _progress_bar(total: int, shown: bool) -> Iterator[Callable[[int], Any]]:
    if not shown:
        yield lambda _: None
        return
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: pip install 'vujax[progress]'.") from error
    with tqdm(total=total, unit="point") as bar:
        yield bar.update


def _streamed(
    job: _Job, batch: list, count: int, chunk_size: int | None, mesh: Mesh | None, progress: bool
) -> PyTree:
    """Send one chunk at a time to the devices, and collect the results in NumPy arrays."""
    result, size = _plan(job, batch, chunk_size, mesh)
    devices = 1 if mesh is None else mesh.size
    size = max(min(size, -(-count // devices)), 1)
    window, gather = size * devices, mesh is not None and mesh.is_multi_process
    job = jax.tree.map(lambda a: jnp.asarray(a) if isinstance(a, np.ndarray) else a, job)
    results = jax.tree.map(lambda a: np.empty((count, *a.shape), a.dtype), result)

    def cut(start: int, a: Any, axis: int) -> Any:
        """A view, unless the last point must be repeated."""
        points = np.minimum(np.arange(start, start + window), count - 1)
        is_view = isinstance(a, np.ndarray) and start + window <= count
        return a[(slice(None),) * axis + (slice(start, start + window) if is_view else points,)]

    def launch(start: int) -> list[Array]:
        chunk = list(map(functools.partial(cut, start), batch, job.axes))
        return jax.tree.leaves(_on_devices(job, chunk, size, mesh, gather))

    with _progress_bar(count, progress) as advance:
        running = launch(0) if count else []
        for start in range(0, count, window):
            # The devices work on the next chunk while the host stores this one.
            stop = min(start + window, count)
            done, running = running, launch(stop) if stop < count else []
            for whole, part in zip(jax.tree.leaves(results), done, strict=True):
                whole[start:stop] = np.asarray(part)[: stop - start]
            advance(stop - start)
    return results


@transferring
def _expose_nans(job: _Job, batch: list, results: PyTree, chunk_size: int | None) -> None:
    """If a result is not finite, run the function outside `jit`, where JAX's checks see each step.

    They then stop at a NaN of the user's, and pass those with which the library pads a result.
    """
    leaves = jax.tree.leaves(results)
    if any(isinstance(a, jax.core.Tracer) for a in leaves):
        return
    floats = (a for a in leaves if jnp.issubdtype(a.dtype, jnp.inexact))
    bad = [np.nonzero(~np.isfinite(jax.device_get(a)))[0] for a in floats]
    points = np.unique(np.concatenate([np.zeros(0, int), *bad]))
    size = _plan(job, batch, chunk_size, None)[1]
    for start in range(0, len(points), size):
        pairs = zip(jax.device_get(batch), job.axes, strict=True)
        chunk: list = [np.take(a, points[start : start + size], axis) for a, axis in pairs]
        jax.vmap(functools.partial(_call, job), (list(job.axes),))(chunk)


@unchecked
def _mapped(
    job: _Job, batch: list, count: int, chunk_size: int | None, mesh: Mesh | None, progress: bool
) -> PyTree:
    on_host = any(isinstance(a, np.ndarray) for a in batch)
    if on_host or progress:
        try:
            results = _streamed(job, batch, count, chunk_size, mesh, progress)
        except jax.errors.TracerArrayConversionError as error:
            # Only its results tell that fn is being traced, since it may close over a tracer.
            if progress:
                raise ValueError(
                    "progress=True needs concrete results. Call batch_map outside jit, vmap and "
                    "grad, and keep NumPy out of fn."
                ) from error
        else:
            return results if on_host else jax.device_put(results)
    return _on_devices(job, batch, chunk_size, mesh)


def batch_map(
    fn: Callable[..., PyTree],
    xs: PyTree,
    *args: Any,
    in_axes: Any = None,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> PyTree:
    """Return `fn(x, *args)` for each point x of a batch, like `jax.vmap` but chunk by chunk.

    JAX arrays go through one compiled loop. Outside `jit`, NumPy arrays and memory maps are
    streamed, and the results are NumPy arrays. Either way one chunk is compiled, once.

    Args:
        fn: A JAX function of one point. As with `jit`, a new function object compiles anew.
        xs: The points: a pytree of arrays with a batch axis, of any length.
        *args: Further arguments. Arrays and floats are traced; anything else is static.
        in_axes: The batch axes of `(xs, *args)`, as in `jax.vmap`. By default only `xs` has one.
        chunk_size: How many points a device works on at once. The default follows the backend
            and the size of a point and its result.
        mesh: The devices to split the batch over, by all axes of the mesh. By default, those
            whose explicit axes it is already split over.
        progress: Whether to show a progress bar, which needs tqdm and does not work under `jit`.

    Examples:
        >>> f = vu.L1Norm()
        >>> xs = np.array([[1.0, 2.0], [0.0, 2.0], [0.0, 0.0]])
        >>> vu.batch_map(lambda x: vu.decompose(f, x).dim_u, xs, chunk_size=2)
        array([2, 1, 0], dtype=int32)
    """
    if chunk_size is not None and not (isinstance(chunk_size, numbers.Integral) and chunk_size > 0):
        raise ValueError(f"chunk_size must be a positive integer or None, got {chunk_size!r}.")
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, as from jax.make_mesh; got {mesh!r}.")
    chunk_size = chunk_size and int(chunk_size)  # a NumPy integer would be traced
    job, batch, count = _split(fn, (as_arrays(xs), *args), in_axes)
    mesh = explicit_mesh(batch) if mesh is None else mesh
    results = _mapped(job, batch, count, chunk_size, mesh, progress)
    if is_hunting():
        _expose_nans(job, batch, results, chunk_size)
    return results
