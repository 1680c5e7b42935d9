"""V_f = Jᵀ V_h: pull back the normals of the kinks that a point has, and orthonormalise them."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vujax._chain_rule.basis import Rows, orthonormal
from vujax._chain_rule.normals import families, pulled_back
from vujax._chain_rule.subspace import direct_subspace
from vujax._function.linearization import Linearization
from vujax._function.local_model import LocalModel
from vujax._jax.pytree import Leaves
from vujax._linalg.arrays import count, every, require_dense
from vujax._linalg.row_space import Row, blank

# A network has millions of nested kinks, and hardly any is active. So unless `max_active` is given,
# their normals get only this many entries, but at least this many rows.
_NESTED_ENTRIES, _NESTED_ROWS = 2**20, 4


class Span(NamedTuple):
    """The span of some blocks' normals.

    Row r is the `r - start`-th enforced equation of the block whose rows begin at `start`.
    """

    subspace: Any  # a `Subspace`, or another object with its `dim` and `project_out`
    orthogonal: Leaves  # the part of the given vector that is orthogonal to it
    rows: dict[int, tuple[int, int]]  # for each block that needs rows, their start and number
    pivots: Array  # the row that each basis vector came from
    sizes: Array  # what was left of it; it counts if this is above `Stack.rounding`
    dropped: Array  # the most that is left of any other row
    independent: Array  # whether all the normals are
    fits: Array  # whether `max_active` held
    holds_nested: Array  # whether the rows of the nested kinks all had room
    finite: Array


def _room(model: LocalModel, max_active: int | None) -> int:
    most = model.enforced.size
    return min(most, model.capacity(most if max_active is None else max_active))


def within_limit(at: Linearization, models: dict[int, LocalModel], max_active: int | None) -> Array:
    """Whether `max_active` holds. Masks on x itself cost nothing, so it does not bound them."""
    terms = ((at.stack.picks[i], m) for i, m in models.items() if i < at.stack.declared)
    capped = [m for pick, m in terms if not (pick and m.is_coordinatewise)]
    return every(m.multiplicity() <= max_active for m in capped if max_active is not None)


def span(
    at: Linearization,
    models: dict[int, LocalModel],
    max_active: int | None,
    vector: Leaves | None = None,
    gradients: dict[int, Leaves] | None = None,
) -> Span:
    """The span of Jᵀ V_h over the given blocks, and the part of `vector` that is not in it.

    `gradients` are the Jᵀḡ of those blocks for which they are at hand.
    """
    if max_active is not None and not (isinstance(max_active, int) and max_active >= 1):
        raise ValueError(
            f"max_active must be a positive Python int or None, got {max_active!r}. It sets "
            "array shapes, so under jit it must be static."
        )
    subspace, direct = direct_subspace(at.x, models, at.stack.picks)
    rooms = {i: room for i in models if i not in direct and (room := _room(models[i], max_active))}
    nested = [i for i in rooms if i >= at.stack.declared]
    declared, shared = (
        sum(rooms[i] for i in rooms if i not in nested),
        sum(rooms[i] for i in nested),
    )
    if max_active is None and nested:
        shared = min(shared, max(_NESTED_ENTRIES // max(at.layout.size, 1), _NESTED_ROWS))
    rooms |= {i: min(rooms[i], shared) for i in nested}
    capacity = min(declared + shared, at.layout.size)
    require_dense(
        (capacity, at.layout.size),
        "The normals of the kinks",
        "Bound their number with max_active, or if Φ only flattens or joins leaves of x, return "
        "the leaves themselves. vu.minimize, vu.min_norm_subgradient and "
        "vu.value_and_prox_grad are matrix-free and need no such array.",
    )
    vector = subspace.project_out(vector or jax.tree.map(jnp.zeros_like, at.x))

    def row(i: int, gradient: Leaves, place: Array) -> Row:
        found = pulled_back(at, i, models[i], gradient, place)
        return found._replace(vector=subspace.project_out(found.vector))

    def rows(i: int) -> Rows:
        model = models[i]
        gradient = (gradients or {}).get(i)
        if gradient is None:
            gradient = [] if model.is_coordinatewise else at.pull({i: model.subgradient})
        make = functools.partial(row, i, gradient)
        return Rows.of(make, model.enforced, at.x, rooms[i], families(model))

    space = blank(vector, 0)
    if rooms:
        space, part = orthonormal(list(map(rows, rooms)), vector, capacity, at.stack.rounding)
        subspace = subspace.replace(basis=space.basis, dim=subspace.dim + count(space.sizes > 0))
        vector = jax.tree.map(jnp.subtract, vector, part)
    return Span(
        subspace=subspace,
        orthogonal=vector,
        rows={i: (sum(rooms[j] for j in rooms if j < i), room) for i, room in rooms.items()},
        pivots=space.pivots,
        sizes=space.sizes,
        dropped=space.dropped,
        independent=subspace.dim == sum(count(model.enforced) for model in models.values()),
        fits=within_limit(at, models, max_active),
        holds_nested=every(count(models[i].enforced) <= rooms[i] for i in nested)
        & (sum(count(models[i].enforced) for i in nested) <= shared),
        finite=space.dropped < jnp.inf,
    )
