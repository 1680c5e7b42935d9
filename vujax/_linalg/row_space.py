"""A basis of the span of rows that are made one at a time, for a group of points at once.

The points are the last axis of every array, so every sum runs over a leading one. One pass of
Gram–Schmidt takes the rows as they come. That decides the rank only if the rows that it keeps are
clearly independent. If not, more passes take the largest remainders first, as pivoting does.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vujax._jax.control import fori_loop, while_loop
from vujax._jax.pytree import Leaves
from vujax._linalg.arrays import add, entry

# A decision is clear if rounding, as the basis magnifies it, stays this far below a row.
_CLEAR = 16.0
# A careful pass takes the rows that have at least this share of the largest remainder.
_PIVOT = 0.5
# A row that keeps less than this share of its length is orthogonalised again (Kahan and Parlett).
_AGAIN = 0.5


class Row(NamedTuple):
    vector: Leaves
    size: Array  # of the numbers that were rounded in it
    family: Array  # rows of one family are all measured against the largest `size` among them


class Source(NamedTuple):
    """The rows at the flagged places, of which at most `room` are read."""

    flags: Array
    room: int
    families: int  # 0 if each row is measured against its own size
    row: Callable[[Array], Row]  # zero at a place past the last


class RowSpace(NamedTuple):
    basis: Leaves  # orthonormal rows, then zero rows
    pivots: Array  # the number of the row that each came from, with `room` numbers for each source
    sizes: Array  # what was left of that row, or 0
    dropped: Array  # the most that is left of any other; infinite if a row is not finite


def blank(like: Leaves, capacity: int, point_axes: int = 0) -> RowSpace:
    """The span of no rows. `like` is a vector, whose last `point_axes` axes are the points."""
    points, dtype = like[0].shape[like[0].ndim - point_axes :], like[0].dtype
    basis = [jnp.zeros((capacity, *a.shape), dtype) for a in like]
    numbers, sizes = (jnp.zeros((capacity, *points), kind) for kind in (jnp.int32, dtype))
    return RowSpace(basis, numbers, sizes, jnp.zeros(points, dtype))


class _Pass(NamedTuple):
    space: RowSpace  # whose rows past `rank` may be left from an earlier pass
    rank: Array
    errors: Array  # how much each basis row magnifies the rounding in the rows, squared
    scales: Leaves  # of each family of each source


def _dots(a: Leaves, b: Leaves) -> Array:
    return add(*(jnp.sum(p * q, tuple(range(p.ndim - 1))) for p, q in zip(a, b, strict=True)))


def _each(values: Array, like: Array) -> Array:
    return values.reshape((1,) * (like.ndim - 1) + values.shape)


def _reject(at: _Pass, vector: Leaves, rows: Array) -> tuple[Leaves, Array, Array]:
    """`vector` without its parts along the first basis rows, their squared length, their error."""

    def one(j: Array, state: tuple[Leaves, Array, Array]) -> tuple[Leaves, Array, Array]:
        (rest, removed, error), unit = state, [entry(leaf, j) for leaf in at.space.basis]
        along = jnp.where(j < at.rank, _dots(unit, rest), 0)
        rest = [a - _each(along, a) * b for a, b in zip(rest, unit, strict=True)]
        return rest, removed + along**2, error + along**2 * entry(at.errors, j)

    zero = jnp.zeros_like(at.errors[0])
    return fori_loop(0, rows, one, (vector, zero, zero))


def _offer(at: _Pass, vector: Leaves, pivot: Array, bar: Array) -> _Pass:
    """Add a row of size about 1 to the basis, where what is left of it exceeds `bar`."""
    space, rows = at.space, at.rank.max()
    rest, removed, error = _reject(at, vector, rows)
    left = _dots(rest, rest)
    shrunk = jnp.any(left < _AGAIN**2 * (left + removed))
    rest, _, _ = _reject(at, rest, jnp.where(shrunk, rows, 0))
    size = jnp.sqrt(_dots(rest, rest))
    taken = (size > bar) & (at.rank < len(space.sizes))
    inverse, slots = 1 / size, jnp.where(taken, at.rank, -1)

    def put(slot: Array, basis: Leaves) -> Leaves:
        def one(whole: Array, part: Array) -> Array:
            new = jnp.where(
                _each(slots == slot, part), part * _each(inverse, part), entry(whole, slot)
            )
            return jax.lax.dynamic_update_index_in_dim(
                whole, new, slot, 0, allow_negative_indices=False
            )

        return list(map(one, basis, rest))

    # Unless some rows were dependent, all points fill the same slot.
    first = jnp.min(jnp.where(taken, at.rank, len(space.sizes)))
    basis = fori_loop(first, slots.max() + 1, put, space.basis)
    here = jnp.arange(len(space.sizes), dtype=jnp.int32)[:, None] == slots[None]
    pivots, sizes, errors = jax.tree.map(
        lambda new, old: jnp.where(here, new[None], old),
        (pivot, size, (1 + error) * inverse**2),
        (space.pivots, space.sizes, at.errors),
    )
    lost = jnp.where(taken | (at.rank == len(sizes)), 0, size)
    dropped = jnp.maximum(space.dropped, jnp.where(jnp.isfinite(size), lost, jnp.inf))
    space = RowSpace(basis, pivots, sizes, dropped)
    return _Pass(space, at.rank + taken.astype(jnp.int32), errors, at.scales)


def _read(at: _Pass, sources: Sequence[Source], number: int, wanted: Array, bar: Array) -> _Pass:
    """Offer each row of one source, at the wanted points."""
    flags, room, families, make = sources[number]
    start, end = sum(source.room for source in sources[:number]), len(flags)
    places = jnp.where(flags & wanted[None], jnp.arange(end, dtype=jnp.int32)[:, None], end)

    def following(place: Array) -> Array:
        return jnp.min(jnp.where(places > place[None], places, end), 0)

    def turn(state: tuple[_Pass, Array, Array]) -> tuple[_Pass, Array, Array]:
        at, place, index = state
        vector, scale, family = make(place)
        scale = jnp.where(place < end, scale, 0)
        if families:
            own = jnp.arange(families, dtype=jnp.int32)[:, None] == family[None]
            before = jnp.max(jnp.where(own, at.scales[number], 0), 0)
            scale, scales = jnp.maximum(scale, before), list(at.scales)
            scales[number] = jnp.where(own, scale[None], scales[number])
            # The rows so far were measured against less.
            grown = jnp.where(before > 0, scale / before, 1)
            at = at._replace(scales=scales, errors=at.errors * grown[None] ** 2)
        factor = jnp.where(scale == 0, 0, 1 / scale)
        vector = [jnp.where(_each(place < end, a), a * _each(factor, a), 0) for a in vector]
        pivot = jnp.full_like(place, start + index)
        return _offer(at, vector, pivot, bar), following(place), index + 1

    first = at, following(jnp.full_like(at.rank, -1)), jnp.int32(0)
    return while_loop(lambda s: (s[1].min() < end) & (s[2] < room), turn, first)[0]


def row_space(
    sources: Sequence[Source], vector: Leaves, capacity: int, threshold: float
) -> tuple[RowSpace, Leaves]:
    """The span, and the part of `vector` in it. Rows count if more than `threshold` is left."""
    empty = blank(vector, capacity, 1)
    points, dtype = empty.dropped.size, empty.dropped.dtype
    scales = [jnp.zeros((source.families, points), dtype) for source in sources]
    start = _Pass(empty, jnp.zeros(points, jnp.int32), jnp.zeros_like(empty.sizes), scales)

    def sweep(state: tuple[_Pass, Array, Array, Array]) -> tuple[_Pass, Array, Array, Array]:
        """Each careful pass at least halves the bar, which bounds their number."""
        at, wanted, bar, is_first = state
        dropped = jnp.where(wanted, 0, at.space.dropped)
        at = at._replace(space=at.space._replace(dropped=dropped))
        for number in range(len(sources)):
            at = _read(at, sources, number, wanted, bar)
        wanted &= at.space.dropped < jnp.inf
        close = is_first & wanted & ~jnp.all(at.errors * (_CLEAR * threshold) ** 2 <= 1, 0)
        unfinished = ~is_first & wanted & (bar > threshold) & (at.space.dropped > threshold)
        bar = jnp.where(close, _PIVOT, jnp.maximum(_PIVOT * at.space.dropped, threshold))
        at = at._replace(rank=jnp.where(close, 0, at.rank))
        return at, close | unfinished, bar, jnp.bool(False)

    first = start, jnp.ones(points, bool), jnp.full(points, threshold, dtype), jnp.bool(True)
    at = while_loop(lambda state: jnp.any(state[1] & (state[2] > 0)), sweep, first)[0]
    kept = jnp.arange(capacity, dtype=jnp.int32)[:, None] < at.rank[None]

    def cleared(a: Array) -> Array:
        return jnp.where(jnp.expand_dims(kept, range(1, a.ndim - 1)), a, 0)

    basis, pivots, sizes = jax.tree.map(cleared, at.space[:3])
    space = RowSpace(basis, pivots, sizes, at.space.dropped)
    return space, jax.tree.map(jnp.subtract, vector, _reject(at, vector, at.rank.max())[0])
