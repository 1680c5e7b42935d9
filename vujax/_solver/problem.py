"""f as the solver sees it: on flat vectors, with its gradient and its rounding."""

import copy
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from vujax._chain_rule.flattening import Flat
from vujax._function.protocol import Outer
from vujax._function.stack import Pick, Stack, stack
from vujax._function.taps import Tap
from vujax._jax.control import batched_somehow
from vujax._jax.layout import Layout
from vujax._jax.programs import has_primitive, may_bend
from vujax._jax.pytree import Leaves, PyTree
from vujax._jax.varying import vary_like
from vujax._linalg.arrays import all_finite, join, largest, probe, require_dense, split
from vujax._solver.closure import Bound, Closed
from vujax._solver.merging import merged, unmerged
from vujax._solver.merit import outside
from vujax._solver.pins import STEEP, Pins
from vujax._solver.semidefinite import is_semidefinite
from vujax._solver.simplices import closed, is_bounds, opened
from vujax._subproblem.blocks import Blocks
from vujax._subproblem.operators import prefers_dense
from vujax._subproblem.precision import FEW_UNITS, Precision
from vujax._subproblem.sparse import Structure

# The rounding in f is sampled at this many points, each a few units in the last place from x.
_SAMPLES = 4

# (w, λ) ↦ w∇smooth + Jᵀλ
Pullback: TypeAlias = Callable[[Array | float, Array], Array]


class Point(NamedTuple):
    x: Array
    smooth: Array
    y: Array


class Visit(NamedTuple):
    point: Point
    slope: Array  # of the Lagrangian
    usable: Array  # whether all that is finite
    pull: Pullback


class Frozen(NamedTuple):
    """What a step holds fixed: each nested kink's tolerances, subgradient and weights."""

    tols: Leaves
    slopes: Leaves
    weights: Leaves
    units: Array | None = None  # a factor for each entry of Φ, if it has semidefinite blocks


def _weighted(at: Stack, heed: Array) -> Stack:
    pairs = zip(at.outers, at.ys, strict=True)
    ys = [y if h.is_indicator else jnp.where(y == -jnp.inf, y, heed * y) for h, y in pairs]
    return at.replace(smooth=heed * at.smooth, ys=ys)


class Problem:
    def __init__(
        self,
        f: Closed | Bound,
        layout: Layout,
        like: Array,
        method: bool | Structure | None,
        frozen: Frozen | None = None,
    ) -> None:
        """`like` is any point. Under `shard_map`, all points vary as it does.

        `method` is the sparsity, or else whether to be matrix-free.
        """
        self.function, self.layout, self.like = f, layout, like
        self.heed: Array | None = None  # the objective's weight, 0 or 1
        self.pins: Pins | None = None
        self.frozen_at = functools.partial(Problem, f, layout, like, method)
        if frozen is None:
            zeros = [jnp.zeros(y, layout.dtype) for y, _ in f.shapes]
            frozen = Frozen(zeros, zeros, [jnp.ones(u, layout.dtype) for _, u in f.shapes])
        self.frozen = frozen = vary_like(frozen, like)
        self.taps = [Tap(tol, slopes, 0 * w) for tol, slopes, w in zip(*frozen[:3], strict=True)]
        flat = Flat(f, self.taps, frozen.weights)

        def declared(x: Array) -> Stack:
            at = stack(flat, layout, (), split(vary_like(x, like), layout.shapes))
            return at.replace(kinks=())

        # JAX cannot differentiate a `jit` whose custom rules hold tracers.
        self.unmerged = jax.jit(declared) if isinstance(f, Closed) else declared
        anywhere = merged(self.unmerged(like))  # for what x does not change
        pairs = zip(anywhere.outers, anywhere.picks, strict=True)
        self.sets = [(h, pick) for h, pick in pairs if pick is not None and h.is_indicator]
        # Nested kinks keep the objective in a restoration, where its pins would bar the way.
        is_boxed = bool(self.sets) and not self.taps and all(is_bounds(h) for h, _ in self.sets)
        self.may_pin = is_boxed and has_primitive(jax.make_jaxpr(self.unmerged)(like), STEEP)
        self.rounding = anywhere.rounding  # of the coarsest dtype that Φ returns
        self.eps = self.rounding**1.25  # and its epsilon
        self.precision = Precision(self.eps)
        sizes = layout.size, sum(y.size for y in anywhere.ys)
        self.structure = method if isinstance(method, Structure) else None
        self.dense = prefers_dense(*sizes) if method is None else not method
        if self.dense:
            require_dense((sum(sizes), layout.size), "The derivatives", "Pass matrix_free=True.")
        self.opens = self.dense or not (method is True or all(anywhere.picks))
        whole, apart = (Blocks(at, layout.shapes) for at in (anywhere, opened(anywhere)))
        self.blocks, self.other_blocks = (apart, whole) if self.opens else (whole, apart)

    @property
    def is_cheap(self) -> bool:
        """Whether it is small, or a signal without equations, so that exact kinks cost little."""
        is_signal = self.structure is not None and self.structure.band.is_narrow
        return self.dense or (is_signal and not self.blocks.constrains_phi)

    @functools.cached_property
    def is_curved(self) -> bool:
        """Whether the Φ of a constraint may bend."""

        def constrained(x: Array) -> Leaves:
            at = self.unmerged(x)
            return [y for h, y in zip(at.outers, at.ys, strict=True) if h.is_indicator]

        return self.blocks.constrains_phi and may_bend(constrained, self.like)

    def _pinned(self, x: Array) -> Array:
        return x if self.pins is None else self.pins.applied(x)

    def stack(self, x: Array) -> Stack:
        at = merged(self.unmerged(self._pinned(x)))
        at = opened(at) if self.opens else at
        at = at if self.heed is None else _weighted(at, self.heed)
        if (units := self.frozen.units) is None:
            return at
        return at.replace(ys=[y * u for y, u in zip(at.ys, self.blocks.split(units), strict=True)])

    def in_units(self, units: Array | None) -> "Problem":
        rescaled = copy.copy(self)
        rescaled.frozen = self.frozen._replace(units=units)
        return rescaled

    def with_pins(self, pins: Pins | None) -> "Problem":
        problem = copy.copy(self)
        problem.pins = pins
        return problem

    def without_objective(self, muted: Array) -> "Problem":
        """The constraints alone if `muted`, but still within the objective's domain.

        Nested kinks mix the two, and where all terms act on x itself, their prox meets the sets.
        """
        if self.taps or self.blocks.is_direct or not self.blocks.constrained:
            return self
        problem = copy.copy(self)
        problem.heed = 1 - muted.astype(self.layout.dtype)
        return problem

    def units_on(self, h: Outer, pick: Pick) -> Array | int:
        """Those of a term on x itself."""
        if self.frozen.units is None or not is_semidefinite(h):
            return 1
        blocks = self.blocks
        each = zip(blocks.outers, blocks.picks, blocks.split(self.frozen.units), strict=True)
        return next(units for own, on, units in each if on == pick and is_semidefinite(own))

    def violation(self, y: Array) -> Array:
        """In the units in which Φ was declared."""
        units = self.frozen.units
        return largest(outside(self.blocks, y if units is None else y / units))

    def as_declared(self, at: Stack, multipliers: Array) -> Leaves:
        """The multipliers of each block of `at`, which `unmerged` has returned."""
        if self.frozen.units is not None:
            multipliers *= self.frozen.units
        return unmerged(at, closed(self.blocks.outers, self.blocks.split(multipliers)))

    def by_term(self, x: Array, multipliers: Array) -> tuple[PyTree, ...]:
        at = self.unmerged(x)
        return at.by_term(self.as_declared(at, multipliers))

    def evaluate(self, x: Array) -> Point:
        at = self.stack(x)
        return Point(x, at.smooth, self.blocks.outputs(at))

    def pullback(self, x: Array) -> tuple[Point, Pullback]:
        (smooth, y), pull = jax.vjp(lambda x: self.evaluate(x)[1:], x)

        def pulled(weight: Array | float, multipliers: Array) -> Array:
            cotangent = vary_like((jnp.asarray(weight, x.dtype), multipliers), (smooth, y))
            return batched_somehow(pull, cotangent)[0]

        return Point(x, smooth, y), pulled

    def visit(self, x: Array, multipliers: Array) -> Visit:
        """An infinite slope that holds a variable on its bound counts as none."""
        point, pull = self.pullback(x)
        slope = pull(1, multipliers)
        if self.may_pin:
            slope = jnp.where(Pins.at(self.into_sets, x, slope).holding(slope).mask, 0, slope)
        return Visit(point, slope, all_finite((point, slope)), pull)

    def noise(self, point: Point, typical: Array) -> Point:
        """How much the smooth term and Φ change when x is rounded. Samples show cancellation."""
        (shares,) = probe([jnp.zeros((_SAMPLES, len(typical)), typical.dtype)], signed=False)
        outward = jnp.where(point.x < 0, -typical, typical)  # Φ often ends at zero
        moved = point.x[None] + FEW_UNITS * self.eps * shares * outward[None]
        samples = jax.vmap(lambda x: batched_somehow(self.evaluate, x))(moved)

        def spread(values: Array, centre: Array) -> Array:
            changes = jnp.abs(values - centre[None])
            return jnp.max(jnp.where(changes < jnp.inf, changes, 0), 0)

        return jax.tree.map(spread, samples, point)

    def into_sets(self, x: Array) -> Array:
        """Project x on the constraints that act on it directly, outside of which Φ may be NaN."""
        leaves = split(self._pinned(x), self.layout.shapes)
        for h, pick in self.sets:
            block = pick.take(leaves) * (units := self.units_on(h, pick))
            inside = h.prox(block, 1.0)
            if not h.is_entrywise:  # the rounding of large entries must not reach small ones
                rounded = jnp.abs(inside - block) <= 2 * self.eps * largest(block)
                inside = jnp.where(rounded & (inside * block > 0), block, inside)
            leaves = pick.put(leaves, inside / units)
        return self._pinned(join(leaves))
