"""V where thousands of kinks act on differences of x, as those of total variation do."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from vujax._chain_rule.local import Local, Models
from vujax._chain_rule.span import Span
from vujax._function.linearization import Linearization
from vujax._jax.pytree import Leaves
from vujax._jax.sparsity import Pattern, is_wide, patterns
from vujax._linalg.arrays import count, join, split
from vujax._linalg.connected import Connected, is_graph

# With fewer numbers than this in all normals together, orthonormalising them is fast enough.
_MANY = 2**22


def _pushing(at: Linearization, d: Array) -> Array:
    return join(at.push(split(d, at.layout.shapes)))


def most_rows(at: Local) -> int:
    """How many normals there could be to pull back and keep."""
    computed = (m.enforced.size for i, m in at.models.items() if at.stack.picks[i] is None)
    return min(sum(computed), at.layout.size)


def has_many_rows(at: Local) -> bool:
    """Whether the normals are rows of J, and too many to orthonormalise quickly."""
    are_rows = all(model.is_coordinatewise for model in at.models.values())
    return are_rows and most_rows(at) * at.layout.size >= _MANY


def graph_of(at: Local) -> Pattern | None:
    """The pattern of J, if no row has more than two entries."""
    x = at.layout.treedef.unflatten(at.x)
    # Indices are seen to be constants only if the forward pass is traced too.
    (found,) = patterns(lambda d: _pushing(Linearization(at.flat, x, at.nest.args), d), join(at.x))
    return found[:, :-1] if is_graph(found) and not is_wide(found).any() else None


def connected_span(
    graph: Pattern, at: Local, models: Models, _: Any, vector: Leaves | None = None, *__: Any
) -> Span:
    """As `span`. It does not fit unless each active row is a difference or a single entry."""
    flags = join([model.enforced & (i in models) for i, model in at.models.items()])
    subspace, fits = Connected.of(graph, lambda d: _pushing(at, d), flags, join(at.x))
    none, yes = jnp.zeros(0, at.layout.dtype), jnp.bool(True)
    return Span(
        subspace=subspace,
        orthogonal=subspace.project_out(vector) if vector else [],
        rows={},
        pivots=none,
        sizes=none,
        dropped=none.sum(),
        independent=subspace.dim == count(flags),
        fits=fits,
        holds_nested=yes,
        finite=yes,
    )
