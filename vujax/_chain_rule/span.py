"""V_f = Jᵀ V_h: pull back the enforced normals only, and orthonormalise them."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vujax._chain_rule.subspace import Subspace, direct_subspace
from vujax._function.linearization import Linearization
from vujax._function.local_model import LocalModel, largest_of_each
from vujax._jax.control import batch_max, cond, fori_loop
from vujax._jax.pytree import Leaves, T
from vujax._linalg.arrays import (
    add,
    all_finite,
    count,
    divide,
    every,
    join,
    largest,
    norm,
    probe,
    require_dense,
)
from vujax._linalg.gram_schmidt import Orthonormal, orthonormalize

# Few kinks are active at most points. With room for more rows than twice this many, a second
# copy of the kernel with room for this many runs whenever it suffices.
_FEW = 8
# How many normals go through the backward pass at once, which bounds its memory.
_AT_ONCE = 16
# Up to this length, a row's norm is within a factor of 8 of its largest entry.
_SHORT = 64
# Up to this length, a maximum is faster written out than as a reduction.
_WRITTEN_OUT = 16


class Span(NamedTuple):
    """The span of some blocks' normals.

    Row r is the `r - start`-th enforced equation of the block whose rows begin at `start`.
    """

    subspace: Subspace
    rows: dict[int, tuple[int, int]]  # for each block that needs rows, their start and number
    pivots: Array  # the row that each basis vector came from
    sizes: Array  # what was left of it; it counts if this is above `Stack.rounding`
    independent: Array  # whether all the normals are
    fits: Array  # whether `max_active` held
    finite: Array


def normal(model: LocalModel, index: Array) -> Array:
    """The gradient of the model's `index`-th enforced equation, or zero past the last."""
    order = jnp.cumsum(model.enforced.ravel(), dtype=jnp.int32).reshape(model.enforced.shape)
    chosen = model.enforced & (order == index + 1)
    values, pull = jax.vjp(model.equations, model.point)
    return pull(chosen.astype(values.dtype))[0]


def _size(row: Leaves) -> Array:
    """The norm, or for a short row the largest entry, which is cheaper and near enough."""
    length = sum(leaf.size for leaf in row)
    if length <= _WRITTEN_OUT:
        return functools.reduce(jnp.maximum, jnp.unstack(jnp.abs(join(row))))
    return largest(row) if length <= _SHORT else norm(row)


def _each_normal(model: LocalModel, room: int, function: Callable[[Array], T]) -> T:
    """Stack `function` of the first `room` normals. Past the last normal it must give zeros."""

    def some(start: Array | int, number: int) -> T:
        indices = start + jnp.arange(number, dtype=jnp.int32)
        return jax.vmap(lambda index: function(normal(model, index)))(indices)

    if room <= _AT_ONCE:
        return some(0, room)

    def fill(turn: Array, rows: T) -> T:
        start = jnp.minimum(turn * _AT_ONCE, room - _AT_ONCE)
        put = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(put, rows, some(start, _AT_ONCE))

    turns = batch_max(-(-jnp.minimum(count(model.enforced), room) // _AT_ONCE))
    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: some(0, room)))
    return fori_loop(0, turns, fill, empty)


def _unit_rows(
    at: Linearization, block: int, model: LocalModel, room: int, gradient: Leaves
) -> Leaves:
    """The pulled-back normals, scaled so that their rounding errors are about one epsilon.

    A coordinate's row is a row of J, accurate at any size. Other rows are differences, which
    may be nothing but the rounding of the larger gradients that cancel in them.
    """

    def noise(own: Array, gradient: Leaves) -> Array:
        """The size of what cancels in the rows of the summand that `own` flags."""
        size = divide(_size(gradient), _total(jnp.where(own, model.subgradient, 0)))
        if (conditioning := model.conditioning()) is None:
            return size
        conditioning = jnp.max(jnp.where(own.ravel(), jnp.ravel(conditioning), 0))
        direction = jnp.where(own, probe([model.subgradient])[0], 0)
        drift = divide(conditioning * _size(at.pull({block: direction})), norm(direction))
        return jnp.maximum(size, drift)

    def pull(direction: Array) -> tuple[Leaves, Array | None, tuple[Array, Array] | None]:
        row = at.pull({block: direction})
        if (piece := model.subtracted(direction)) is not None:
            return row, _size(at.pull({block: piece})), None
        if not model.stack_axes:
            return row, None, None
        own = largest_of_each(model, direction) > 0
        own_gradient = at.pull({block: jnp.where(own, model.subgradient, 0)})
        return row, None, (jnp.argmax(own), noise(own, own_gradient))

    rows, cancelled, summands = _each_normal(model, room, pull)
    sizes = jax.vmap(_size)(rows)
    if cancelled is not None:
        sizes = jnp.maximum(sizes, cancelled)
    elif summands is not None:
        owners, noises = summands
        number = math.prod(model.subgradient.shape[: model.stack_axes])
        sizes = jnp.maximum(jax.ops.segment_max(sizes, owners, number)[owners], noises)
    elif not model.is_coordinatewise:
        sizes = jnp.maximum(sizes.max(), noise(jnp.asarray(True), gradient))
    scales = jnp.broadcast_to(divide(1, jax.lax.stop_gradient(sizes)), (room,))
    return jax.vmap(lambda row, scale: [leaf * scale for leaf in row])(rows, scales)


def _total(subgradient: Array) -> Array:
    return jnp.sum(jnp.abs(subgradient))


def _room(model: LocalModel, max_active: int | None) -> int:
    most = model.enforced.size
    return min(most, model.capacity(most if max_active is None else max_active))


def within_limit(at: Linearization, models: dict[int, LocalModel], max_active: int | None) -> Array:
    """Whether `max_active` holds. Masks on x itself cost nothing, so it does not bound them."""
    capped = [m for i, m in models.items() if not (at.stack.picks[i] and m.is_coordinatewise)]
    return every(m.multiplicity() <= max_active for m in capped if max_active is not None)


def span(at: Linearization, models: dict[int, LocalModel], max_active: int | None) -> Span:
    """The span of Jᵀ V_h over the given blocks."""
    subspace, direct = direct_subspace(at.x, models, at.stack.picks)
    counts = {i: count(model.enforced) for i, model in models.items()}
    rooms = {i: room for i in models if i not in direct and (room := _room(models[i], max_active))}
    starts = {i: sum(rooms[j] for j in rooms if j < i) for i in rooms}
    capacity = min(sum(rooms.values()), at.layout.size)
    require_dense(
        (sum(rooms.values()), at.layout.size),
        "The normals of the kinks",
        "Bound their number with max_active, or if Φ only flattens or joins leaves of x, return "
        "the leaves themselves. vu.minimize, vu.min_norm_subgradient and "
        "vu.value_and_prox_grad are matrix-free and need no such array.",
    )

    # Outside the branches below, so that the compiler shares them with the U-gradient's.
    gradients = {i: at.pull({i: models[i].subgradient}) for i in rooms}

    def within(limit: int) -> tuple[Orthonormal, Array]:
        used = {i: min(room, limit) for i, room in rooms.items()}
        blocks = [_unit_rows(at, i, models[i], room, gradients[i]) for i, room in used.items()]
        rows = jax.vmap(subspace.project_out)(jax.tree.map(lambda *a: jnp.concatenate(a), *blocks))
        found = orthonormalize(rows, add(*(counts[i] for i in rooms)), at.stack.rounding)
        places = jnp.concatenate([starts[i] + jnp.arange(used[i], dtype=jnp.int32) for i in used])
        found = found._replace(pivots=places[found.pivots])
        return jax.tree.map(functools.partial(_pad, capacity), found), all_finite(found.sizes)

    pivots, sizes, finite = jnp.zeros(0, jnp.int32), jnp.zeros(0, at.layout.dtype), jnp.bool(True)
    if rooms:
        most = max(rooms.values())
        if most <= 2 * _FEW:
            (basis, pivots, sizes), finite = within(most)
        else:
            crowded = batch_max(~every(counts[i] <= _FEW for i in rooms))
            branches = functools.partial(within, most), functools.partial(within, _FEW)
            (basis, pivots, sizes), finite = cond(crowded, *branches)
        subspace = subspace.replace(
            basis=basis, dim=subspace.dim + count(sizes > at.stack.rounding)
        )
    return Span(
        subspace=subspace,
        rows={i: (starts[i], rooms[i]) for i in rooms},
        pivots=pivots,
        sizes=sizes,
        independent=subspace.dim == sum(counts.values()),
        fits=within_limit(at, models, max_active),
        finite=finite,
    )


def _pad(length: int, array: Array) -> Array:
    return jnp.pad(array, [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1))
