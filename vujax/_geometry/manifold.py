"""The equations of the active manifold through a point, and the multipliers that go with them."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from vujax._chain_rule.decomposition import Decomposition
from vujax._chain_rule.flattening import Flat
from vujax._chain_rule.kernel import chain_rule
from vujax._chain_rule.local import Local
from vujax._chain_rule.subspace import Subspace
from vujax._function.entry import compiled_at_point
from vujax._function.function import Function
from vujax._function.linearization import Linearization
from vujax._function.local_model import LocalModel, largest_of_each
from vujax._function.stack import Stack, stack
from vujax._function.status import Status
from vujax._jax.compile import compiled
from vujax._jax.control import batch_max, cond
from vujax._jax.layout import Layout, as_arrays
from vujax._jax.pytree import Leaves, Module, Packed, PyTree, static
from vujax._jax.varying import vary_like
from vujax._linalg.arrays import add, count, epsilon, every, largest, probe, reach
from vujax._linalg.gram_schmidt import combine, coordinates

Models: TypeAlias = dict[int, LocalModel]
Blocks: TypeAlias = dict[int, Array]

# How many basis vectors go through Φ's derivative at once, which bounds its memory.
_AT_ONCE = 32


class Manifold(Module):
    """Where the kinks that are active at x stay active.

    Blocks on x itself are handled by projection. The equations of the others are the rows of
    `Span`, whose pivots are the reduced set of the remark after Theorem 2.19.
    """

    problem: Packed  # f and its extra arguments
    flat: Flat  # without f
    x: Leaves
    models: Models
    decomposition: Decomposition
    subspace: Subspace
    pivots: Array
    kept: Array  # the pivots that count
    triangle: Array  # [j, i]: the derivative of pivot j's equation along basis vector i
    multipliers: Blocks  # those of the U-gradient
    regular: Array  # whether the equations define a manifold whose tangent space is U
    has_hessian: Array  # as far as the nested kinks that do not count allow
    rows: tuple[tuple[int, int], ...] = static()  # each block that has rows, and their number
    layout: Layout = static()

    @property
    def is_sound(self) -> Array:
        """Whether U and V are known. Dependent constraints are left for `regular` to judge."""
        status = self.decomposition.status
        return (status == Status.OK) | (status == Status.DEGENERATE)

    @property
    def basis(self) -> Leaves:
        """Orthonormal rows that span the part of V which the blocks on x itself leave."""
        assert self.subspace.basis is not None
        return self.subspace.basis

    def alike(self, *vectors: PyTree) -> tuple["Manifold", *tuple[PyTree, ...]]:
        """The manifold and the vectors, made to vary along the same axes of a `shard_map`."""
        own = self.replace(problem=None), *vectors
        manifold, *others = vary_like(own, own)
        return manifold.replace(problem=self.problem), *others

    def evaluate(self, point: Leaves) -> Stack:
        f, args = self.problem.unpack()
        return stack(self.flat.replace(function=f), self.layout, args, point)

    def linearize(self, point: Leaves) -> Linearization:
        f, args = self.problem.unpack()
        flat = self.flat.replace(function=f)
        return Linearization(flat, self.layout.treedef.unflatten(point), args)

    def equations(self, models: Models, ys: Leaves) -> Blocks:
        """The equations of the blocks that have rows."""
        return {i: enforced_equations(models[i], ys[i]) for i, _ in self.rows}

    def gather(self, equations: Blocks) -> Array:
        """One number for each row."""
        pieces = []
        for i, room in self.rows:
            enforced = self.models[i].enforced
            (places,) = jnp.nonzero(enforced.ravel(), size=room)
            used = jnp.arange(room, dtype=jnp.int32) < count(enforced)
            pieces.append(jnp.where(used, equations[i].ravel()[places], 0))
        return jnp.concatenate(pieces)

    def slopes(self, models: Models, ys: Leaves) -> Callable[[Leaves], Array]:
        """The derivative of the rows with respect to the output of Φ."""
        return jax.linearize(lambda ys: self.gather(self.equations(models, ys)), ys)[1]

    def jacobian(self, at: Linearization, models: Models) -> Array:
        """[r, i]: the derivative of row r along basis vector i."""
        slopes = self.slopes(models, at.stack.ys)
        size = min(len(self.pivots), _AT_ONCE)
        return jax.lax.map(lambda w: slopes(at.push(w)), self.basis, batch_size=size).T

    def multipliers_of(self, at: Linearization, g: Leaves) -> Blocks:
        """The sᵢ in the affine hull of ∂hᵢ that make ∇smooth + Σ Jᵢᵀsᵢ nearest to g."""
        outers = at.stack.outers
        found = {
            i: jnp.zeros_like(model.subgradient) if outers[i].is_indicator else model.subgradient
            for i, model in self.models.items()
        }
        rest = subtract(g, at.pull(found, smooth=True))
        if self.rows:
            along = coordinates(self.basis, rest)
            weights = solve_triangular(self.triangle, along, trans=1, lower=True)
            slopes = self.slopes(self.models, at.stack.ys)
            pull = jax.linear_transpose(lambda ys: slopes(ys)[self.pivots], at.stack.ys)
            (normals,) = pull(jnp.where(self.kept, weights, 0))
            found |= {i: found[i] + normals[i] for i, _ in self.rows}
            rest = subtract(rest, at.pull({i: normals[i] for i, _ in self.rows}))
        for i, model in self.models.items():
            if (pick := at.stack.picks[i]) and i not in dict(self.rows):
                share = model.project_v(pick.take(rest))
                found[i] += share
                rest = pick.put(rest, pick.take(rest) - share)
        return found


def subtract(a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(jnp.subtract, a, b)


def enforced_equations(model: LocalModel, y: Array) -> Array:
    return jnp.where(model.enforced, model.equations(y), 0)


def _bend(function: Callable, point: PyTree, w: PyTree) -> PyTree:
    """The second derivative along w."""
    return jax.jvp(lambda z: jax.jvp(function, (z,), (w,))[1], (point,), (w,))[1]


def _normal_acceleration(model: LocalModel, y: Array, velocity: Array) -> Array:
    """The part in V of the acceleration of a curve that stays on the model's manifold.

    Along the curve the Lagrangian is h whatever its multiplier, so the two second derivatives
    that are linear in the multiplier cancel.
    """
    bend = jax.grad(lambda s: _bend(lambda z: model.lagrangian(s, z), y, velocity))
    return -model.project_v(bend(model.subgradient))


def _is_consistent(manifold: Manifold) -> Array:
    """Whether a curve that keeps the reduced equations keeps all of them, to second order.

    One direction of U in general position decides it. At 0, |x²| fails: its equation has no
    gradient, so U is everything, yet no curve keeps it.
    """
    at = manifold.linearize(manifold.x)
    subspace, ys = manifold.subspace, at.stack.ys
    anywhere = probe(at.x)
    w = subspace.project_out(anywhere)

    def bends(w: Leaves) -> tuple[Leaves, Blocks]:
        velocity, curved = jax.jvp(lambda z: manifold.linearize(z).push(w), (at.x,), (w,))
        return curved, _bend(lambda ys: manifold.equations(manifold.models, ys), ys, velocity)

    both = jax.vmap(bends)([jnp.stack(pair) for pair in zip(w, anywhere, strict=True)])
    of_phi, of_models = jax.tree.map(lambda pair: pair[0], both)
    slopes = jax.linearize(lambda ys: manifold.equations(manifold.models, ys), ys)[1]

    def left_over(acceleration: Leaves) -> Blocks:
        return add(of_models, slopes(add(of_phi, at.push(acceleration))))

    acceleration = [jnp.zeros_like(leaf) for leaf in at.x]
    for model, pick in zip(subspace.models, subspace.picks, strict=True):
        across = _normal_acceleration(model, pick.take(at.x), pick.take(w))
        acceleration = pick.put(acceleration, across)
    reduced = jnp.where(manifold.kept, manifold.gather(left_over(acceleration))[manifold.pivots], 0)
    weights = solve_triangular(manifold.triangle, reduced, lower=True)
    acceleration = subtract(acceleration, combine(weights, manifold.basis))

    # What is left is measured against the terms that cancel in it.
    phi_sizes, model_sizes = jax.tree.map(lambda pair: jnp.max(jnp.abs(pair), 0), both)
    pushed = reach(at.push, [jnp.full_like(leaf, largest(acceleration)) for leaf in at.x])
    sizes = reach(slopes, add(phi_sizes, pushed))
    threshold = epsilon(at.layout.dtype) ** 0.5
    return every(
        jnp.abs(left)
        <= threshold * (sizes[i] + largest_of_each(manifold.models[i], model_sizes[i]))
        for i, left in left_over(acceleration).items()
    )


@compiled_at_point
def _describe(
    f: Function, x: PyTree, args: tuple, tol: Array | float | None, max_active: int | None
) -> Manifold:
    at = Local(f, x, args, tol)
    decomposition, v = chain_rule(at, max_active)
    manifold = Manifold(
        problem=Packed.of((f, args)),
        flat=at.flat.replace(function=None),
        x=at.x,
        models=at.models,
        decomposition=decomposition,
        subspace=v.subspace,
        pivots=v.pivots,
        kept=v.sizes > at.stack.rounding,
        triangle=jnp.zeros((0, 0), at.layout.dtype),
        multipliers={},
        regular=v.independent if v.rows else jnp.asarray(True),
        has_hessian=jnp.bool(True) if at.regularity is None else at.regularity.has_hessian,
        rows=tuple((i, room) for i, (_, room) in v.rows.items()),
        layout=at.layout,
    )
    if manifold.rows:
        square = manifold.jacobian(at, at.models)[v.pivots]
        identity = jnp.eye(len(square), dtype=square.dtype)
        manifold = manifold.replace(triangle=jnp.where(manifold.kept[:, None], square, identity))
    # Only the part of g in V sets the multipliers, and the U-gradient has none.
    multipliers = manifold.multipliers_of(at, [jnp.zeros_like(leaf) for leaf in at.x])
    return manifold.replace(problem=None, multipliers=multipliers)


@compiled
def _is_regular(manifold: Manifold) -> Array:
    """Independent equations define a manifold. Dependent ones must agree."""
    independent = manifold.regular
    return independent | cond(
        batch_max(~independent), lambda: _is_consistent(manifold), lambda: independent
    )


def active_manifold(
    f: Function, x: PyTree, args: tuple, tol: Array | float | None, max_active: int | None
) -> Manifold:
    # The arguments may hold a data set, which compiled code would copy to return it.
    manifold = _describe(f, as_arrays(x), args, tol, max_active)
    manifold = manifold.replace(problem=Packed.of((f, args)))
    # Outside `jit`, the usual point is spared compiling the test for dependent equations.
    if manifold.rows and (
        isinstance(manifold.regular, jax.core.Tracer) or not jax.device_get(manifold.regular)
    ):
        return manifold.replace(regular=_is_regular(manifold))
    return manifold
