"""A function at one point, as a smooth term plus outer functions of one stacked Φ.

Sums, smooth perturbations and separable sums (Theorems 5.1 and 5.3, Lemma 4.5) all take this
form, so the layers above know one chain rule only.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vujax._linalg.arrays import Leaves, all_finite, every, join, reach, rounding, split
from vujax._pytree import Module, PyTree, is_data, static

if TYPE_CHECKING:
    from vujax._function import Function
    from vujax._outer.protocol import OuterFunction


def _is_number_list(node: Any) -> bool:
    return (
        isinstance(node, list)
        and len(node) > 0
        and all(isinstance(item, int | float | complex) or _is_number_list(item) for item in node)
    )


def as_arrays(x: PyTree) -> PyTree:
    """Turn lists of Python numbers into arrays."""
    return jax.tree.map(
        lambda node: np.asarray(node) if isinstance(node, list) else node,
        x,
        is_leaf=_is_number_list,
    )


class Layout(NamedTuple):
    """How a list of leaves in one working dtype maps to the user's pytree."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]

    @classmethod
    def of(cls, x: PyTree) -> Layout:
        found, treedef = jax.tree.flatten_with_path(x)
        for path, leaf in found:
            kind = jnp.result_type(leaf) if is_data(leaf) else type(leaf).__name__
            if not is_data(leaf) or not jnp.issubdtype(kind, jnp.floating):
                raise TypeError(
                    f"x{jax.tree_util.keystr(path)} has type {kind}, but x must be real floating "
                    "point. Convert integers with jnp.asarray(x, float), split complex numbers "
                    "into real and imaginary parts, and pass anything else in args."
                )
        leaves = [leaf for _, leaf in found]
        if not any(map(np.size, leaves)):
            raise ValueError("x is empty. It needs at least one entry.")
        return cls(treedef, tuple(map(np.shape, leaves)), tuple(map(jnp.result_type, leaves)))

    @property
    def dtype(self) -> Any:
        """The working dtype: the widest in x, and at least float32."""
        return np.dtype("float64" if np.dtype("float64") in self.dtypes else "float32")

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def flatten(self, tree: PyTree) -> Leaves:
        """The leaves of something shaped like x."""
        if jax.tree.structure(tree) != self.treedef:
            tree = as_arrays(tree)
        treedef: Any
        leaves, treedef = jax.tree.flatten(tree)
        shapes = tuple(map(np.shape, leaves))
        if (treedef, shapes) != (self.treedef, self.shapes):
            raise ValueError(
                f"Expected something shaped like x, {self.treedef.unflatten(self.shapes)}, "
                f"but got the shape {treedef.unflatten(shapes)}."
            )
        return [jnp.asarray(leaf).astype(self.dtype) for leaf in leaves]

    def unflatten(self, leaves: Sequence[Array]) -> PyTree:
        return self.treedef.unflatten(a.astype(t) for a, t in zip(leaves, self.dtypes, strict=True))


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
    if its function is a sum over leaves, and otherwise one block on all entries.
    """

    smooth: Array
    ys: Leaves
    outers: list[OuterFunction]
    inner_kink: Array
    aux: PyTree
    picks: tuple[Pick | None, ...] = static()
    terms: tuple[tuple[Layout, int], ...] = static()  # each term's output and number of blocks
    rounding: float = static()  # of the coarsest dtype that Φ returns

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


def stack(f: Function, layout: Layout, args: tuple, leaves: Leaves) -> Stack:
    """Evaluate the parts of f at the point with these leaves."""
    if isinstance(f, type) or not hasattr(f, "parts"):
        raise TypeError(
            f"Expected a vujax function, got {f!r}. Build one with vu.compose, vu.smooth or an "
            "instance of an outer function, or wrap plain JAX code in vu.trace."
        )
    parts = f.parts(layout.treedef.unflatten(leaves), *args)
    position = {id(leaf): i for i, leaf in enumerate(leaves)}
    ys, outers, picks, terms = [], [], [], []
    noise = rounding(layout.dtype)

    def cast(value: Any) -> Array:
        return jnp.asarray(value).astype(layout.dtype)

    def cast_parameter(value: Any) -> Any:
        is_float = is_data(value) and jnp.issubdtype(jnp.result_type(value), jnp.floating)
        return cast(value) if is_float else value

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
            y = cast(members[0]) if len(members) == 1 else join([cast(a) for a in members])
            outer.check_shape(y.shape)
            indices = tuple(position.get(id(member), -1) for member in members)
            is_pick = -1 not in indices and len(set(indices)) == len(indices)
            ys.append(y)
            outers.append(jax.tree.map(cast_parameter, outer))
            picks.append(Pick(indices) if is_pick else None)
    inner_kink = jnp.asarray(parts.inner_kink)
    return Stack(
        cast(parts.smooth), ys, outers, inner_kink, parts.aux, tuple(picks), tuple(terms), noise
    )


class Linearization:
    """A `Stack` with products by its Jacobian J, all from one forward pass."""

    def __init__(self, f: Function, x: PyTree, args: tuple) -> None:
        self.layout = Layout.of(x)
        self.x = self.layout.flatten(x)
        self.evaluate = functools.partial(stack, f, self.layout, args)

        def outputs(leaves: Leaves) -> tuple[tuple[Array, Leaves], Stack]:
            at = self.evaluate(leaves)
            return (at.smooth, at.ys), at

        _, self._linear, self.stack = jax.linearize(outputs, self.x, has_aux=True)

    def _transpose(self, choose: Callable[[Array, Leaves], Any], cotangent: Any) -> Leaves:
        # Transposing the chosen outputs alone skips the backward pass of all the others.
        return jax.linear_transpose(lambda w: choose(*self._linear(w)), self.x)(cotangent)[0]

    def pull(self, cotangents: dict[int, Array], smooth: bool = False) -> Leaves:
        """Σ Jᵢᵀ cotangents[i] over the given blocks, plus the smooth term's gradient if asked."""
        one = jnp.ones((), self.layout.dtype) if smooth else None
        return self._transpose(
            lambda value, ys: (value if smooth else None, {i: ys[i] for i in cotangents}),
            (one, cotangents),
        )

    def push(self, tangent: Leaves) -> Leaves:
        """Jᵢ tangent for every block. As a transpose, it also serves a Φ with a `custom_vjp`."""
        pull = functools.partial(self._transpose, lambda _, ys: ys)
        return jax.linear_transpose(pull, self.stack.ys)(tangent)[0]

    def tolerances(self, tol: Array | float | None = None) -> Leaves:
        """For each entry of Φ, how far from a tie or a zero still counts as on it.

        The default is rounding, relative to the entry and to how much it moves when x is rounded.
        """
        at = self.stack
        if tol is not None:
            return [jnp.full_like(y, tol) for y in at.ys]
        sizes = [jnp.abs(y) for y in at.ys]
        if None in at.picks:
            moves = zip(sizes, reach(self.push, self.x), at.picks, strict=True)
            sizes = [size if pick else size + move for size, move, pick in moves]
        return [jnp.where(size < jnp.inf, at.rounding * size, 0) for size in sizes]


def value(f: Function, x: PyTree, args: tuple) -> Array:
    """f(x). A constraint counts as met when it is met to rounding."""
    layout = Layout.of(x)
    at = stack(f, layout, args, layout.flatten(x))
    result = at.finite_value()
    if any(h.is_indicator for h in at.outers):
        inside = at.is_inside(Linearization(f, x, args).tolerances())
        result += jnp.where(inside, 0, jnp.where(at.is_finite(), jnp.inf, jnp.nan))
    return jnp.where(at.is_valid(), result, jnp.nan)
