"""A function at one point, as a smooth term plus outer functions of one stacked Φ.

Sums, smooth perturbations and separable sums (Theorems 5.1 and 5.3, Lemma 4.5) all take this
form, so the layers above know one chain rule only.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vujax._function.protocol import HasParts, Outer
from vujax._jax.layout import Layout
from vujax._jax.pytree import Leaves, Module, PyTree, is_data, static
from vujax._jax.varying import vary_like
from vujax._linalg.arrays import all_finite, every, join, rounding, split


class Pick(NamedTuple):
    """The leaves of x that a block is made of, when Φ only picks them."""

    indices: tuple[int, ...]

    def take(self, leaves: Sequence[Array]) -> Array:
        picked = [leaves[i] for i in self.indices]
        return picked[0] if len(picked) == 1 else join(picked)

    def put(self, leaves: Sequence[Array], y: Array) -> Leaves:
        """Return `leaves` with the picked ones replaced by the block `y`."""
        shapes = [leaves[i].shape for i in self.indices]
        new = dict(zip(self.indices, [y] if len(shapes) == 1 else split(y, shapes), strict=True))
        return [new.get(i, leaf) for i, leaf in enumerate(leaves)]


class Stack(Module):
    """f(x) = smooth + Σ outers[i](ys[i]).

    A block is one outer function on one array. A declared term on a pytree is one block a leaf
    if its function is a sum over leaves, and otherwise one block on all entries. The blocks of
    nested kinks come last, and belong to no term.
    """

    smooth: Array
    ys: Leaves
    outers: list[Outer]
    inner_kink: Array
    aux: PyTree
    kinks: tuple
    picks: tuple[Pick | None, ...] = static()
    terms: tuple[tuple[Layout, int], ...] = static()  # each term's output and number of blocks
    rounding: float = static()  # of the coarsest dtype that Φ returns

    @property
    def declared(self) -> int:
        """The number of blocks that belong to terms."""
        return sum(count for _, count in self.terms)

    def by_term(self, blocks: Sequence[Array]) -> tuple[PyTree, ...]:
        """Regroup one array a block into one pytree a term, shaped like the term's Φ."""
        result, rest = [], list(blocks)
        for layout, count in self.terms:
            own, rest = rest[:count], rest[count:]
            leaves = own if count == len(layout.shapes) else split(own[0], layout.shapes)
            result.append(layout.treedef.unflatten(leaves))
        return tuple(result)

    def finite_value(self) -> Array:
        """f without its indicator terms."""
        pairs = zip(self.outers, self.ys, strict=True)
        return sum((h.value(y) for h, y in pairs if not h.is_indicator), self.smooth)

    def is_inside(self, tolerances: Sequence[Array]) -> Array:
        blocks = zip(self.outers, self.ys, tolerances, strict=True)
        return every(h.contains(y, tol) for h, y, tol in blocks)

    def is_valid(self) -> Array:
        return every(h.is_valid() for h in self.outers)

    def is_finite(self) -> Array:
        """A piece of −∞, as masking leaves in a maximum, is allowed."""
        return all_finite(self.finite_value()) & every(y < jnp.inf for y in self.ys)


def require_parts(f: Any) -> None:
    if isinstance(f, type) or not hasattr(f, "parts"):
        raise TypeError(
            f"Expected a vujax function, got {f!r}. Build one with vu.compose, vu.smooth or an "
            "instance of an outer function, or wrap plain JAX code in vu.trace."
        )


def stack(f: HasParts, layout: Layout, args: tuple, leaves: Leaves) -> Stack:
    """Evaluate the parts of f at the point with these leaves.

    A pick is known by identity, so each leaf must be an object of its own, as a tracer is.
    """
    require_parts(f)
    parts = f.parts(layout.treedef.unflatten(leaves), *args)
    position = {id(leaf): i for i, leaf in enumerate(leaves)}
    ys, outers, picks, terms = [], [], [], []
    noise = rounding(layout.dtype)

    def cast(value: Any) -> Array:
        return jnp.asarray(value).astype(layout.dtype)

    def cast_parameter(value: Any) -> Any:
        is_float = is_data(value) and jnp.issubdtype(jnp.result_type(value), jnp.floating)
        return cast(value) if is_float else value

    def add_block(outer: Outer, members: list) -> None:
        indices = tuple(position.get(id(member), -1) for member in members)
        is_pick = -1 not in indices and len(set(indices)) == len(indices)
        ys.append(cast(members[0]) if len(members) == 1 else join([cast(a) for a in members]))
        outers.append(jax.tree.map(cast_parameter, outer))
        picks.append(Pick(indices) if is_pick else None)

    for h, output in parts.terms:
        found, treedef = jax.tree.flatten(output)
        dtypes = tuple(map(jnp.result_type, found))
        if any(jnp.issubdtype(dtype, jnp.complexfloating) for dtype in dtypes):
            raise TypeError("Φ returned complex numbers. Stack their real and imaginary parts.")
        if not found:
            raise ValueError(f"{h!r} got no arrays. Φ must return at least one.")
        noise = max([noise, *(rounding(t) for t in dtypes if jnp.issubdtype(t, jnp.floating))])
        blocks = h.blocks(output)
        terms.append((Layout(treedef, tuple(map(np.shape, found)), dtypes), len(blocks)))
        for outer, members in blocks:
            add_block(outer, members)
            outer.check_shape(ys[-1].shape)
    for outer, y in parts.nested:
        add_block(outer, [y])
    smooth, ys = vary_like((cast(parts.smooth), ys), leaves)
    others = jnp.asarray(parts.inner_kink), parts.aux, parts.kinks
    return Stack(smooth, ys, outers, *others, tuple(picks), tuple(terms), noise)
