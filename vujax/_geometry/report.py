"""A report on the kinks that are active at a point, and on their independence (Def. 2.8)."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vujax._chain_rule.flattening import Flat
from vujax._chain_rule.kernel import chain_rule
from vujax._chain_rule.local import Local
from vujax._chain_rule.normals import normal
from vujax._chain_rule.span import Span
from vujax._function.entry import compiled_at_point, own_point
from vujax._function.function import Function
from vujax._function.linearization import Linearization
from vujax._function.local_model import nearest
from vujax._function.outer import Weighted
from vujax._function.status import public_fields
from vujax._geometry.manifold import Models
from vujax._jax.compile import compiled
from vujax._jax.layout import as_arrays
from vujax._jax.pytree import Module, Packed, PyTree, nan_unless, static
from vujax._linalg.arrays import count, join, require_dense
from vujax._outer.mapped import Mapped


class Term(Module):
    """What is active in one term with kinks. `Structure` describes the fields."""

    name: str = static()
    active: PyTree
    count: Array
    equations: Array
    margin: Array


class Structure(Module):
    """Which kinks are active at a point, and how clear the decisions were.

    The equations that keep the kinks active are numbered term by term. Arrays with one entry for
    each have a fixed length, with padding after the first `equations`.

    Attributes:
        terms: One record for each term that has kinks, in the order declared, with fields:
            `name`, of its outer function;
            `active`, flags shaped like its Φ for the pieces that tie and the entries at zero or
            on a bound; for a matrix, one flag for each singular value or eigenvalue, largest
            first (smallest first for `InPSDCone`); for a ball, one flag;
            `count`, the number of flags set;
            `equations`, how many equations it has;
            `margin`, the distance to its nearest inactive kink, in the units of its Φ.
        equations: The number of equations, m₁ + m₂ in the paper.
        dim_v: The rank of `matrix()`.
        strongly_transversal: Whether that rank equals `equations`.
        reduced: Flags for `dim_v` equations whose gradients are a basis of V: the index set K of
            the remark after Theorem 2.19.
        smallest_kept: The least part of a kept gradient, scaled to size about 1, that is
            independent of those before it. It is infinite if there was nothing to decide.
        largest_dropped: The greatest such part of a dropped gradient, or 0.
        rank_threshold: What separates the two. A value close to it means a close decision.
        status: That of `decompose`. Where that gives NaN, so do these numbers, and counts are −1.

    Examples:
        >>> s = vu.structure(vu.Max(), jnp.array([2.0, 2.0, 0.5]))
        >>> print(s.terms[0].active, s.terms[0].margin, s.strongly_transversal)
        [ True  True False] 1.5 True
    """

    terms: tuple[Term, ...]
    equations: Array
    dim_v: Array
    strongly_transversal: Array
    reduced: Array
    smallest_kept: Array
    largest_dropped: Array
    rank_threshold: Array
    status: Array
    _problem: Packed  # f, x and the extra arguments
    _flat: Flat  # without f
    _models: Models
    _rooms: tuple[int, ...] = static()  # the most equations of each block

    __repr__ = public_fields

    def matrix(self) -> Array:
        """V̄ of Def. 2.8: a row for each entry of x, and each equation's gradient as a column.

        For a maximum the columns are ∇fᵢ − ∇f₀, with f₀ the first active piece. Weights are left
        out. Zero columns follow the first `equations`.
        """
        return _matrix(self)


def _in_order(models: Models, blocks: list[Array], like: Array) -> Array:
    """Join one entry an equation from each block, moving the blocks' padding to the end."""
    result = jnp.zeros((sum(map(len, blocks)), *like.shape), like.dtype)
    start = jnp.int32(0)
    for model, block in zip(models.values(), blocks, strict=True):
        index = jnp.arange(len(block), dtype=jnp.int32)
        places = jnp.where(index < count(model.enforced), start + index, len(result))
        result = result.at[places].set(block, mode="drop")
        start += count(model.enforced)
    return result


@compiled
def _matrix(report: Structure) -> Array:
    if report.status.ndim:
        return jax.vmap(_matrix)(report)
    (f, x, args), models = report._problem.unpack(), report._models
    at = Linearization(report._flat.replace(function=f), own_point(f, x, args, models), args)
    require_dense(
        (at.layout.size, sum(report._rooms)),
        "The matrix of the equations' gradients",
        "The other fields of the report, and Decomposition.project_v, are matrix-free.",
    )

    def gradients(i: int, room: int) -> Array:
        flags = models[i].enforced.ravel()
        (indices,) = jnp.nonzero(flags, size=room, fill_value=flags.size)
        return jax.vmap(lambda index: join(at.pull({i: normal(models[i], index)})))(indices)

    blocks = [gradients(i, room) for i, room in enumerate(report._rooms)]
    return nan_unless(report.dim_v >= 0, _in_order(models, blocks, join(at.x)).T)


def _reduced(at: Local, v: Span) -> list[Array]:
    """For each block, which of its equations belong to the reduced set."""
    pivots = jnp.zeros(sum(room for _, room in v.rows.values()), bool)
    pivots = pivots.at[v.pivots].max(v.sizes > at.stack.rounding) if v.rows else pivots
    taken, blocks = [jnp.zeros(leaf.shape, bool) for leaf in at.x], []
    for i, model in at.models.items():
        pick, size = at.stack.picks[i], model.enforced.size
        if i in v.rows:
            start, room = v.rows[i]
            blocks.append(pivots[start : start + room])
        elif pick and model.is_coordinatewise:
            # Of several terms that hold one coordinate, the first counts.
            (places,) = jnp.nonzero(model.enforced.ravel(), size=size)
            blocks.append(~pick.take(taken).ravel()[places])
            taken = pick.put(taken, pick.take(taken) | model.enforced)
        else:
            blocks.append(jnp.ones(size if pick else 0, bool))
    return blocks


def _terms(at: Local, sound: Array) -> tuple[Term, ...]:
    flags = [model.active & sound for model in at.models.values()]
    like_y = [flag.shape == y.shape for flag, y in zip(flags, at.stack.ys, strict=True)]
    shaped = at.stack.by_term(
        [flags[i] if fits else at.stack.ys[i] for i, fits in enumerate(like_y)]
    )
    terms, start = [], 0
    for active, (_, number) in zip(shaped, at.stack.terms, strict=True):
        h, models = at.stack.outers[start], [at.models[start + i] for i in range(number)]
        while isinstance(h, Weighted | Mapped):
            h = h.outer
        own = flags[start] if number == 1 else flags[start : start + number]
        margin = functools.reduce(jnp.minimum, (model.margin for model in models))
        terms.append(
            Term(
                name=type(h).__name__,
                active=active if like_y[start] else own,
                count=jnp.where(sound, sum(count(model.active) for model in models), -1),
                equations=jnp.where(sound, sum(count(model.enforced) for model in models), -1),
                margin=nan_unless(sound, margin),
            )
        )
        start += number
    return tuple(terms)


@compiled_at_point
def _structure(
    f: Function, x: PyTree, args: tuple, tol: Array | float | None, max_active: int | None
) -> Structure:
    at = Local(f, x, args, tol)
    d, v = chain_rule(at, max_active)
    sound, kept, reduced = d.dim_v >= 0, v.sizes > at.stack.rounding, _reduced(at, v)
    equations = sum((count(model.enforced) for model in at.models.values()), jnp.int32(0))
    return Structure(
        terms=_terms(at, sound),
        equations=jnp.where(sound, equations, -1),
        dim_v=d.dim_v,
        strongly_transversal=d.transversal,
        reduced=_in_order(at.models, reduced, sound) & sound,
        smallest_kept=nan_unless(sound, nearest(v.sizes, kept)),
        largest_dropped=nan_unless(sound, jnp.where(v.independent, 0, v.dropped)),
        rank_threshold=jnp.asarray(at.stack.rounding, at.layout.dtype),
        status=d.status,
        _problem=Packed.of(()),
        _flat=at.flat.replace(function=None),
        _models=at.models,
        _rooms=tuple(map(len, reduced)),
    )


def structure(
    f: Function,
    x: PyTree,
    *args: Any,
    tol: Array | float | None = None,
    max_active: int | None = None,
) -> Structure:
    """Report which kinks of f are active at x, term by term, and whether they are independent.

    The options are those of `decompose`.

    Examples:
        >>> f = vu.compose(vu.L1Norm(), lambda x: jnp.array([x[0], 2 * x[0], x[1]]))
        >>> s = vu.structure(f, jnp.zeros(2))
        >>> print(s.equations, s.dim_v, s.reduced)
        3 2 [ True False  True]
        >>> print(s.matrix())
        [[1. 2. 0.]
         [0. 0. 1.]]
    """
    x = as_arrays(x)
    return _structure(f, x, args, tol, max_active).replace(_problem=Packed.of((f, x, args)))
