"""The model of f around one point: gᵀd + ½ dᵀ(B + damping)d + h(Φ + Jd).

h is kept whole, and B is the Hessian of the Lagrangian. d counts in the lengths of `Scales`.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from vujax._jax.control import batch_max, cond
from vujax._jax.varying import linearized
from vujax._linalg.arrays import every, largest, norm, probe, square_over
from vujax._solver import merit
from vujax._solver.crossings import crossing_bends
from vujax._solver.damping import carried
from vujax._solver.derivatives import differentiate
from vujax._solver.modification import modified
from vujax._solver.penalties import GROWTH, Penalties
from vujax._solver.problem import Point, Problem
from vujax._solver.scaling import (
    Scales,
    Sizes,
    along_chains,
    shared_in_blocks,
    shortened,
    usual_slopes,
)
from vujax._solver.state import Memory
from vujax._solver.trust_region import Region
from vujax._subproblem.conic_form import many_kinks
from vujax._subproblem.newton import Iterate, above_underflow
from vujax._subproblem.operators import Dense, Linear, MatrixFree, Operators
from vujax._subproblem.precision import SUM_UNITS
from vujax._subproblem.sparse import Sparse
from vujax._subproblem.spectral_gradient import has_working_sets

# The kinks' stiffness at the start of a solve, in units of the force over the last step's length.
# Conjugate gradients pay for stiffness, and a factorisation does not.
_STIFFNESS, _GENTLE_STIFFNESS = 8.0, 0.3
# The kinks must be stiffer than the damping, or the step would not land on them.
_OVER_DAMPING = 5
# Constraints that pull this many times harder than the objective mostly pull against each other.
_CANCELLING = 100.0
# After this many failed certificates, a crossing may be the minimiser, and gets any force it needs.
_LENIENT_CHECKS = 8


class Model:
    """
    Attributes:
        escaping: Whether the step is to follow negative curvature.
        noise: The rounding in the merit function.
        terms: The size of the terms of f, of which its accuracy is a share.
        convex, is_mended: `operators` with a B that makes the model convex, and whether B was not.
        concavity: The size of a B that may be indefinite, and is not dense; else zero.
        forms: Those of the outer functions if their kinks call for an interior path, or none.
        is_chained: Whether it has forms and curved constraints, and so takes the steps of `chains`.
        region: The trust region of a restoration, if the constraints are curved.
        crossing: Which of those cross at x. Their bend stands for their norm.
        descends, narrows: Whether proximal gradient steps come first, and on working sets.
        is_f: Whether this is the first model, has forms or narrows, and equals f.
        lands: Whether its interior path must end exactly on the kinks, for the steps to rest.
    """

    def __init__(self, problem: Problem, point: Point, memory: Memory) -> None:
        self.problem, self.point, self.memory = problem, point, memory
        (x, smooth, y), blocks = point, problem.blocks
        multipliers, extent = memory.multipliers, jnp.maximum(jnp.abs(x), memory.sizes.extent)
        self.derivatives = raw = differentiate(problem, x, multipliers, extent)
        self.sizes = Sizes.at(blocks, x, raw, multipliers).after(memory.sizes)
        scales = Scales.of(problem, point, multipliers, raw.operators, self.sizes)
        is_matrix_free = isinstance(raw.operators, MatrixFree)
        self.forms = [] if is_matrix_free else many_kinks(blocks, len(x))
        self.is_chained = bool(self.forms) and problem.is_curved
        self.escaping = jnp.any(memory.escape != 0)
        self.region = Region.of(memory, extent, self.escaping) if problem.is_curved else None
        lengths = self._lengths(scales, extent)
        lengths = lengths if self.region is None else self.region.lengths(lengths)
        self.scales = scales._replace(lengths=lengths)
        self.gradient, self.operators = raw.scaled(self.scales.lengths)
        self._set_row_norms()

        self._set_penalties()
        self.kinked = merit.kinked(blocks, y, self.penalties)
        self.value = smooth + self.kinked.finite
        near_x = jnp.minimum(scales.typical, jnp.abs(x) + largest(x))
        self.moves = raw.operators.absolute().push(near_x)
        self.rounding, pulls = problem.noise(point, scales.typical), jnp.abs(multipliers)
        self.terms = jnp.abs(raw.gradient) @ jnp.abs(x) + pulls @ (jnp.abs(y) + self.moves)
        self.noise = self._noise(pulls)

        self.is_first = (memory.checks == 0) & jnp.all(memory.last_step == 0)
        self.descends = blocks.is_direct and is_matrix_free
        self.narrows = self.descends and has_working_sets(self.operators.curve, x)
        self.is_f = no = jnp.bool(False)
        if self.forms or self.narrows:
            self.is_f = self.is_first & cond(batch_max(self.is_first), self._is_exact, lambda: no)
        self.lands = self.is_f & bool(self.forms and x.dtype == jnp.float64 and problem.is_cheap)
        self._set_damping()
        self._set_convex()

    def _set_convex(self) -> None:
        self.convex: Operators = self.operators
        self.concavity: Array | float = 0.0
        self.is_mended = jnp.bool(False)
        if isinstance(self.operators, Dense):
            self.convex, self.is_mended = self._convex(self.operators)
        elif isinstance(self.operators, Sparse):
            self.concavity = self.operators.concavity(self.damping / 2)
            # Stiff constraints, or kinks in float32, round B out of the factor. Products keep it.
            trusting = self.point.x.dtype == jnp.float64 and not self.problem.blocks.constrained
            self.convex = self.operators._replace(trusting=trusting)
        else:
            self.concavity = largest(self.operators.curvatures())

    def _lengths(self, scales: Scales, extent: Array) -> Array:
        """An escape keeps those in which the certificate has found its direction."""
        extent, has_unit = jnp.where(self.escaping, 0, extent), self.memory.has_unit
        if self.is_chained:
            return along_chains(scales, extent, self.sizes.curvatures)
        if isinstance(self.derivatives.operators, MatrixFree):
            shared = functools.partial(shared_in_blocks, self.problem.blocks)
            extent, has_unit = shared(extent), shared(has_unit)
        return shortened(scales.lengths, jnp.where(has_unit > 0, extent, 0))

    def _set_row_norms(self) -> None:
        blocks, point, (lengths, work, _) = self.problem.blocks, self.point, self.scales
        norms = above_underflow(blocks.row_norms(self.operators, self.memory.multipliers), work)
        self.crossing: Array | bool = False
        if self.region is not None:
            distances = merit.distances(blocks, point.y)
            bends = crossing_bends(self.problem, point, lengths, self.operators.push, norms)
            self.crossing = (bends > 0) & (self.memory.checks < _LENIENT_CHECKS)
            norms = self.region.row_norms(jnp.where(self.crossing, bends, norms), distances)
        self.row_norms = norms

    def _noise(self, pulls: Array) -> Array:
        """A kink that is met only to rounding costs a whole slope, and a constraint its penalty."""
        problem, blocks, (_, smooth, y) = self.problem, self.problem.blocks, self.point
        slopes = pulls
        if not problem.taps:  # a nested kink's multiplier may be small by its weight alone
            slopes = jnp.where(pulls > 0, jnp.maximum(usual_slopes(blocks), pulls), 0)
        touching = blocks.is_constraint & ((pulls > 0) | (self.kinked.distances > 0))
        weights = 2 * slopes + jnp.where(touching, self.penalties, 0)
        summed = jnp.abs(smooth) + jnp.abs(self.kinked.total) + pulls @ jnp.abs(y)
        # Kinks that bear no force yet show in a second difference.
        aside = jnp.stack([y + self.rounding.y, y - self.rounding.y])
        bent = jax.vmap(lambda y: merit.kinked(blocks, y, self.penalties).total)(aside).sum()
        kinks = jnp.maximum(weights @ self.rounding.y, bent - 2 * self.kinked.total)
        return 2 * self.rounding.smooth + kinks + SUM_UNITS * problem.eps * summed

    def _is_exact(self) -> Array:
        """Whether Φ is affine and the rest convex and quadratic, as far as one long step shows."""
        problem, (x, _, y), lengths = self.problem, self.point, self.scales.lengths
        (d,), none = probe([x]), jnp.zeros_like(y)
        there, slope, *_ = problem.visit(x + lengths * d, none)
        sizes, bend = self.operators.absolute(), self.operators.curve(d)
        span = 1 + jnp.abs(x) / lengths
        errors = there.y - y - self.operators.push(d), lengths * slope - self.gradient - bend
        # A row that cancels, as x − x does, keeps the rounding of an ordinary one.
        ordinary = jnp.abs(y) + self.row_norms.mean(), self.scales.work
        terms = ordinary[0] + sizes.push(span), ordinary[1] + sizes.curve(span)
        exact = every(abs(a) <= problem.rounding * b for a, b in zip(errors, terms, strict=True))
        return exact & (d @ bend >= 0)

    def _set_penalties(self) -> None:
        """Their range follows the objective alone, since B and `work` grow with the penalties."""
        blocks, memory, eps = self.problem.blocks, self.memory, self.problem.eps
        pulls = jnp.where(blocks.is_constraint, 0, self.row_norms * memory.multipliers)
        self.objective_force = force = norm([self.gradient, pulls])
        self.first_work = jnp.where(memory.first_work > 0, memory.first_work, self.scales.work)
        greatest = jnp.maximum(force, self.first_work)
        if self.is_chained:  # its path finds the penalties, and needless ones shorten the steps
            force /= len(self.gradient) ** 0.5
        force = jnp.maximum(force, self.scales.work * largest(memory.escape / self.scales.lengths))
        force, banded = (
            jnp.maximum(force, eps * self.first_work),
            isinstance(self.operators, Sparse),
        )
        self.limits = Penalties.of(self.problem, self.row_norms, force, greatest, banded)
        self.penalties = self.limits.carried(memory)

    def _set_damping(self) -> None:
        memory, eps, (lengths, work, _) = self.memory, self.problem.eps, self.scales
        last, root = memory.last_step / lengths, len(lengths) ** 0.5
        guess = jnp.maximum(largest(self.kinked.distances / self.row_norms), 1)
        known = largest(last) > 0
        self.last_length = jnp.where(known, largest(last), guess)
        share = carried(memory, work, self.first_work, guess)
        self.usual_damping = self.damping = work * jnp.maximum(share, eps)
        if self.forms:
            self.damping = jnp.where(self.is_f, work * eps / guess, self.damping)

        force = norm([self.gradient, self.row_norms * memory.multipliers]) + eps * work
        self.curvature = work + force / root
        stride = jnp.where(known, norm(last), guess * root)
        is_gentle = self.operators.pays_for_stiffness
        stiffness = (_GENTLE_STIFFNESS if is_gentle else _STIFFNESS) * force / stride
        most = self.problem.precision.stiffest_start * self.curvature
        self.stiffness = jnp.minimum(stiffness, most)

    def _convex(self, operators: Dense) -> tuple[Dense, Array]:
        stiffness = jnp.maximum(self.stiffness, _OVER_DAMPING * self.damping)

        def envelope() -> tuple[Linear, Array]:
            steps = square_over(self.row_norms, stiffness)
            dual = functools.partial(merit.dual, self.problem.blocks, self.penalties, steps=steps)
            shifted = self.point.y + steps * self.memory.multipliers
            return linearized(lambda w: dual(w)[0], shifted)[1], steps

        return modified(self.problem, operators, self.damping, stiffness, envelope)

    def first_multipliers(self) -> Array:
        """Those of dependent constraints can drift far and cancel, and then only make B indefinite.

        If they do no work, the search starts from less, and restores what the balance needs. At a
        crossing it starts from none.
        """
        blocks, multipliers = self.problem.blocks, self.memory.multipliers
        if not blocks.constrained:
            return multipliers
        pulls = jnp.where(blocks.is_constraint, self.row_norms * multipliers, 0)
        cancel = largest(pulls) > _CANCELLING * self.objective_force
        done = jnp.abs(multipliers @ merit.outside(blocks, self.point.y))
        idle = GROWTH * done < self.objective_force * self.last_length
        shrinks = blocks.is_constraint & self.is_mended & cancel & idle
        return jnp.where(self.crossing, 0, jnp.where(shrinks, multipliers / GROWTH, multipliers))

    def start(self, damping: Array, multipliers: Array, stiffness: Array) -> Iterate:
        stiffness = jnp.maximum(stiffness, _OVER_DAMPING * damping)
        return Iterate.start(jnp.zeros_like(self.point.x), multipliers, stiffness, damping)
