"""The natural units of a problem. Every threshold of the solver is a multiple of these.

Each variable gets a length, over which its slopes and its curvature change f by the same `work`
as any other's. So the steps do not depend on the units of x, of the constraints or of f. For a sum
of squares this is the metric of Moré's Levenberg–Marquardt method.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vujax._jax.control import while_loop
from vujax._linalg.arrays import divide, join, largest, probe, split
from vujax._solver.derivatives import Derivatives
from vujax._solver.merit import outside
from vujax._solver.problem import Point, Problem
from vujax._subproblem.blocks import Blocks
from vujax._subproblem.operators import SCATTER, Dense, MatrixFree, Operators, evened
from vujax._subproblem.sparse import Sparse

# A size that has fallen is forgotten at this rate a step. If it were forgotten at once, a variable
# that has lost its effect would run away. If it were kept, a wild start would hold one still.
_MEMORY = 0.5
# An extent that dwarfs its variable, and inflates the unit of f, fades at this rate a step. It then
# outlasts a usual solve, but one wild step does not set the units of a long one.
_FADING = 0.9
# How far one sign of a variable's unit may overrule another, since each may be small by chance.
_TRUST = 100.0
# Balancing ends once no fourth root of a length changes by more than this factor.
_BALANCED = 1.1
# Each sweep carries a unit one constraint further, and only neighbours need to be in balance.
_MAX_SWEEPS = 20


class Sizes(NamedTuple):
    """How strongly each variable acts on the objective. Zero stands for "not known"."""

    forces: Array  # the sum of the magnitudes of its slopes
    curvatures: Array
    extent: Array  # the largest magnitude that it has had of late

    @classmethod
    def at(cls, blocks: Blocks, x: Array, at: Derivatives, multipliers: Array) -> "Sizes":
        operators, extent = at.operators, jnp.abs(x)
        pull, curvatures = operators.absolute().pull, operators.curvatures()
        slopes, usual = _finite_slopes(blocks, multipliers), usual_slopes(blocks)
        if not isinstance(operators, Dense | Sparse):  # conjugate gradients pay for uneven lengths
            forces = jnp.abs(at.gradient) + pull(slopes + usual)
            forces = jnp.where(forces.max() <= SCATTER * _middle(forces), forces.mean(), forces)
            return cls(forces, curvatures, extent)
        # A variable may act only through its products with others, whose slopes cancel.
        products = jnp.maximum(operators.cross_terms(extent) - _TRUST * curvatures * extent, 0)
        forces, latent = jnp.abs(at.gradient) + pull(slopes) + products, pull(usual)
        # A heavy penalty acts as a constraint does. Its full slope would drown the rest of f.
        share = _TRUST * divide(cls(forces, curvatures, extent).work, jnp.mean(extent * latent))
        forces += jnp.where(share > 0, jnp.minimum(share, 1), 1) * latent
        return cls(forces, curvatures, extent)

    @property
    def work(self) -> Array:
        """The change in the terms of f when a variable moves by its extent, on average."""
        return jnp.mean(self.extent * (self.forces + self.curvatures * self.extent))

    def _widest(self, earlier: "Sizes") -> Array:
        """A curvature that has blown up beside a pole says nothing of f over an earlier extent."""
        extent = jnp.maximum(self.extent, earlier.extent)
        bent = jnp.maximum(earlier.curvatures * earlier.extent**2, earlier.work)
        has_sunk = (extent > _TRUST * self.extent) & (self.extent > 0) & (bent > 0)
        borne = jnp.clip(jnp.sqrt(bent / self.curvatures), self.extent, extent)
        return jnp.where(has_sunk, borne, extent)

    def after(self, earlier: "Sizes") -> "Sizes":
        """What is remembered keeps its proportions, but never dwarfs the present."""
        extent = self._widest(earlier)
        now, before = (sizes._replace(extent=extent).work for sizes in (self, earlier))
        kept = jnp.where(now > 0, jnp.minimum(_MEMORY, _TRUST * divide(now, before)), _MEMORY)
        fades = (now > _TRUST * self.work) & (extent > _TRUST * self.extent) & (self.extent > 0)
        extent = jnp.where(fades, _FADING * extent, extent)
        forces = jnp.maximum(self.forces, kept * earlier.forces)
        return Sizes(forces, jnp.maximum(self.curvatures, kept * earlier.curvatures), extent)


def _middle(sizes: Array) -> Array:
    """The geometric mean of those that are not zero."""
    return jnp.exp(jnp.mean(jnp.log(sizes), where=sizes > 0))


def _finite_slopes(blocks: Blocks, multipliers: Array) -> Array:
    return jnp.where(blocks.is_constraint, 0, jnp.abs(multipliers))


def usual_slopes(blocks: Blocks) -> Array:
    """The size that a finite term's multiplier may have, also where it is zero for now."""

    def size(block: int) -> Array | float:
        if (h := blocks.outers[block]).is_indicator:
            return 0.0
        (y,) = probe([jnp.zeros(blocks.shapes[block], blocks.dtype)], signed=False)
        if not h.is_entrywise:
            return jnp.mean(jnp.abs(h.local_model(y, 0 * y).subgradient))
        return sum(jnp.abs(h.local_model(z, 0 * z).subgradient) for z in (y, -y)) / 2

    return blocks.map(size).astype(blocks.dtype)


class Scales(NamedTuple):
    lengths: Array  # in which the steps are measured
    work: Array  # in which values, damping and stiffness are
    typical: Array  # the size of each variable, to which its rounding and its accuracy refer

    @classmethod
    def of(
        cls, problem: Problem, point: Point, multipliers: Array, operators: Operators, sizes: Sizes
    ) -> "Scales":
        (forces, curvatures, extent), (x, smooth, y), blocks = sizes, point, problem.blocks
        newton = jnp.max(forces * divide(forces, curvatures))  # what a step from x = 0 would gain
        terms = jnp.abs(smooth) + _finite_slopes(blocks, multipliers) @ jnp.abs(y)
        # B may be only the rounding of what cancels in it, and would then set a vast unit.
        newton = jnp.minimum(newton, jnp.maximum(largest(forces) / problem.precision.half, terms))
        # A tiny x shows no unit below the rounding in f, in which a far greater fall would be lost.
        fall = jnp.where(jnp.any((forces > 0) & (curvatures == 0)), jnp.inf, newton)
        work = jnp.maximum(sizes.work, jnp.minimum(problem.eps * terms, fall))
        work = jnp.where(sizes.work > 0, work, jnp.where(newton > 0, newton, 1))
        is_arbitrary = (sizes.work == 0) & (newton == 0) & jnp.any(forces + curvatures > 0)
        bends = jnp.sqrt(curvatures / work)
        inverse = jnp.hypot(forces / work, bends)
        if is_matrix_free := isinstance(operators, MatrixFree):
            inverse = evened(inverse)
        pairs = zip(blocks.outers, blocks.picks, strict=True)
        if any(coupling := [h.is_indicator and pick is None for h, pick in pairs]):
            rows, violations = blocks.map(lambda i: coupling[i]), jnp.abs(outside(blocks, y))
            balanced = _balanced(blocks, operators, rows, inverse, extent, violations)
            balanced = jnp.where(balanced * extent > _TRUST, _TRUST / extent, balanced)
            inverse = jnp.maximum(jnp.maximum(balanced, inverse / _TRUST), bends)
            share = _share_in_use(operators, inverse, extent, jnp.where(rows, violations, 0))
            share = jnp.where(is_arbitrary, share, 1)
            work, inverse = share * work, inverse / share
        if is_matrix_free:
            inverse, extent = (shared_in_blocks(blocks, a) for a in (inverse, extent))
        # A variable that has no effect here shows no unit, unless by its own size.
        lengths = jnp.where(inverse > 0, divide(1, inverse), jnp.where(extent > 0, extent, 1))
        if is_matrix_free and (units := problem.frozen.units) is not None:
            # The norms of an uneven matrix's rows and columns hide its small entries.
            lengths = jnp.where(jnp.any(units != 1), shortened(lengths, extent), lengths)
        # And one that has next to none must not widen any tolerance without limit.
        usual = jnp.minimum(lengths, jnp.maximum(largest(x), 1))
        if isinstance(operators, Dense | Sparse):  # nor if its effect comes once the others move
            coupled = operators.absolute().curve(usual)
            lengths = jnp.clip(_TRUST * work / coupled, usual, lengths)
            # No product of two variables may dwarf `work`, or it would bend the kinks' springs.
            products = lengths * operators.cross_terms(lengths) / work
            lengths /= jnp.sqrt(jnp.clip(products, 1, _TRUST**2))
        return cls(lengths, work, jnp.abs(x) + usual)


def _share_in_use(operators: Operators, inverse: Array, extent: Array, violations: Array) -> Array:
    """How much of their lengths the variables span, or need to mend the constraints; at most 1.

    Where f shows no unit, the lengths rest on a guess, and its rounding could swallow all of that.
    """
    needed = divide(violations, operators.absolute().push(divide(1, inverse)))
    used = _TRUST * largest([inverse * extent, needed])
    return jnp.where(used > 0, jnp.minimum(used, 1), 1)


def shortened(lengths: Array, extent: Array) -> Array:
    """A variable of little effect is long, though f seldom stays linear past its own size."""
    return jnp.where(extent > 0, jnp.clip(extent, lengths / _TRUST, lengths), lengths)


def borne_out(scales: Scales, x: Array) -> Array:
    """Sizes that may confirm the units of Φ. Lengths rest on those, so x must bear them out."""
    size, lengths = jnp.abs(x), scales.lengths
    return jnp.minimum(scales.typical, size + jnp.clip(size, lengths / _TRUST, lengths))


def along_chains(scales: Scales, extent: Array, curvatures: Array) -> Array:
    """Lengths near the variables' own sizes, as far as their curvatures allow.

    Balanced rows make a state much shorter than its control, so that damping would hold the one
    and not the other. And of many variables some are small by chance, and would pin the rest.
    """
    lengths = scales.lengths
    longest = jnp.clip(jnp.sqrt(scales.work / curvatures), lengths, _TRUST * lengths)
    return jnp.where(extent > 0, jnp.clip(extent, lengths / _TRUST**0.5, longest), lengths)


def _balanced(
    blocks: Blocks,
    operators: Operators,
    rows: Array,
    inverse: Array,
    extent: Array,
    violations: Array,
) -> Array:
    """Inverse lengths that make the entries of the objective and of these rows of J alike.

    This is Sinkhorn's method on their fourth roots: nearly the geometric scaling that is usual for
    linear programs, but an entry that is only rounding has little say. The rows of one ball or
    cone share a unit. A row of their own would blow up their rounding, and hide its variables.
    """
    roots, pattern = operators.roots()
    objective, in_objective = inverse**0.25, jnp.sign(inverse)
    row_counts = jnp.where(rows, pattern.push(jnp.ones_like(inverse)), 0)
    column_counts = in_objective + pattern.pull(rows.astype(inverse.dtype))
    shared_counts = blocks.totals(row_counts)

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        before, _, sweeps = state
        sums = objective + roots.pull(divide(shared_counts, blocks.totals(roots.push(before))))
        after = divide(column_counts, sums)
        after *= jnp.where(jnp.any(inverse > 0), divide(in_objective.sum(), objective @ after), 1)
        moving = jnp.any((after > _BALANCED * before) | (before > _BALANCED * after))
        return after, moving, sweeps + 1

    # Rows that the objective does not reach keep the unit they start with: that of their terms.
    terms = divide(roots.push(extent**0.25) + violations**0.25, row_counts)
    own = divide(pattern.pull(terms), roots.pull(rows.astype(inverse.dtype)))
    own = jnp.where((own > 0) & (_reached(pattern, rows, in_objective) == 0), own, 1)
    first = jnp.where(inverse > 0, divide(1, objective), jnp.minimum(own, 1))
    start = first, jnp.bool(True), jnp.int32(0)
    return divide(1, while_loop(lambda s: s[1] & (s[2] < _MAX_SWEEPS), sweep, start)[0] ** 4)


def _reached(pattern: Operators, rows: Array, sources: Array) -> Array:
    """One for each variable to which balancing can carry a unit from the sources, else zero."""

    def spread(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        before, _, sweeps = state
        after = jnp.sign(before + pattern.pull(jnp.where(rows, pattern.push(before), 0)))
        return after, jnp.any(after > before) & jnp.any(after == 0), sweeps + 1

    start = sources, jnp.any(sources == 0), jnp.int32(0)
    return while_loop(lambda s: s[1] & (s[2] < _MAX_SWEEPS), spread, start)[0]


def shared_in_blocks(blocks: Blocks, sizes: Array) -> Array:
    """The entries under one norm share a unit, and its prox takes one step for all of them."""
    leaves = split(sizes, blocks.x_shapes)
    for h, pick in zip(blocks.outers, blocks.picks, strict=True):
        if pick is not None and not h.is_entrywise:
            block = pick.take(leaves)
            leaves = pick.put(leaves, jnp.full_like(block, block.mean()))
    return join(leaves)
