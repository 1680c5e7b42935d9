"""An orthonormal basis of the pulled-back normals, at a cost that follows their number."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vujax._jax.by_cost import at_one_point, by_cost
from vujax._jax.control import batched_somehow
from vujax._jax.programs import Pure, hoisted
from vujax._jax.pytree import Leaves, Module, static
from vujax._jax.settings import full_precision
from vujax._jax.varying import vary_like
from vujax._linalg import gram_schmidt
from vujax._linalg.arrays import add, count
from vujax._linalg.row_space import Row, RowSpace, Source, blank, row_space


class Rows(Module):
    """One block's rows: those at the flagged places, of which at most `room` are read."""

    flags: Array
    values: list  # all that `make` needs, so that custom rules see it
    make: Pure = static()
    room: int = static()
    families: int = static()

    @classmethod
    def of(cls, row: Callable[[Array], Row], flags: Array, like: Leaves, *sizes: int) -> "Rows":
        make, values = hoisted(row, vary_like(jnp.int32(0), like))
        return cls(flags.ravel(), values, make, *sizes)


class _Given(NamedTuple):
    blocks: list[Rows]
    vector: Leaves


def _points_last(array: Array, has_axis: Any, points: int) -> Array:
    if has_axis:
        return jnp.moveaxis(array, 0, -1)
    return jnp.broadcast_to(array[..., None], (*array.shape, points))


def _in_group(
    capacity: int, threshold: float, given: _Given, has_axis: _Given, points: int
) -> tuple[RowSpace, Leaves]:
    def source(rows: Rows, own: Rows) -> Source:
        def make(values: list, place: Array) -> Row:
            return batched_somehow(lambda both: rows.make(*both), (values, place))

        each = jax.vmap(make, ([0 if axis else None for axis in own.values], 0), -1)
        flags = _points_last(rows.flags, own.flags, points)
        return Source(
            flags, rows.room, rows.families, lambda at: each(rows.values, vary_like(at, whole))
        )

    whole = jax.tree.map(lambda a, own: _points_last(a, own, points), given.vector, has_axis.vector)
    sources = list(map(source, given.blocks, has_axis.blocks))
    return row_space(sources, whole, capacity, threshold)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _search(capacity: int, threshold: float, given: _Given) -> tuple[RowSpace, Leaves]:
    cost = add(*(count(rows.flags) for rows in given.blocks))
    work = functools.partial(_in_group, capacity, threshold)
    if any(rows.make.uses_named_axes for rows in given.blocks):
        return at_one_point(work, given)
    return by_cost(work, cost, given, (blank(given.vector, capacity), given.vector))


def _no_change(a: Array) -> Any:
    is_real = jnp.issubdtype(a.dtype, jnp.floating)
    return jnp.zeros_like(a) if is_real else np.zeros(a.shape, jax.dtypes.float0)


@_search.defjvp
@full_precision
def _search_rule(capacity: int, threshold: float, primals: tuple, tangents: tuple) -> tuple:
    """The search has no derivative, but Gram–Schmidt on the rows that it chose has."""
    space, _ = _search(capacity, threshold, jax.lax.stop_gradient(*primals))

    def again(given: _Given) -> tuple[Leaves, Leaves]:
        chosen, start = [], 0
        for rows in given.blocks:
            own = (start <= space.pivots) & (space.pivots < start + rows.room) & (space.sizes > 0)
            places = jnp.searchsorted(
                jnp.cumsum(rows.flags, dtype=jnp.int32), space.pivots - start + 1
            )
            places = jnp.where(own, places, len(rows.flags))
            chosen.append(jax.vmap(rows.make, (None, 0))(rows.values, places).vector)
            start += rows.room
        basis = gram_schmidt.orthonormalize(add(*chosen), space.sizes > 0)
        return basis, gram_schmidt.combine(gram_schmidt.coordinates(basis, given.vector), basis)

    (basis, part), (turning, change) = jax.jvp(again, primals, tangents)
    still = jax.tree.map(_no_change, space)
    return (space._replace(basis=basis), part), (still._replace(basis=turning), change)


def orthonormal(
    blocks: list[Rows], vector: Leaves, capacity: int, threshold: float
) -> tuple[RowSpace, Leaves]:
    """The span of the rows, and the part of `vector` that lies in it."""
    return _search(capacity, threshold, _Given(blocks, vector))
