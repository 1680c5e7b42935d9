"""What the solver carries from step to step."""

import enum
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function.status import Status
from vujax._linalg.arrays import epsilon, join, split
from vujax._solver.nesting import Branches
from vujax._solver.problem import Point, Problem
from vujax._solver.scaling import Scales, Sizes
from vujax._solver.semidefinite import any_semidefinite, rescalable
from vujax._solver.simplices import converted
from vujax._subproblem.blocks import Blocks
from vujax._subproblem.precision import Precision


class Phase(enum.IntEnum):
    STEPPING = 0  # as `first_failure` gives it when nothing stops the steps
    AT_REST = 1  # the steps have stopped, and the certificate decides
    ENDING = 2  # the status is decided, and the certificate only reports
    FINISHED = 3


class Feasible(NamedTuple):
    """The best feasible point so far or, without one, the nearest end of a try."""

    x: Array
    value: Array  # infinite if it is not feasible
    multipliers: Array
    tolerances: Array  # to which its constraints held
    first_value: Array  # at the first feasible point
    least_noise: Array  # in f at any step, feasible or not; zero until one has measured it

    @property
    def is_feasible(self) -> Array:
        return self.value < jnp.inf

    def is_matched(self, value: Array, noise: Array) -> Array:
        """Whether a value is as low, to its noise. That of a point far astray may be any size."""
        sizes = jnp.abs(self.first_value) + jnp.abs(self.value)
        most = Precision(epsilon(value.dtype)).half * sizes + self.least_noise
        return value <= self.value + jnp.minimum(noise, most)


class Memory(NamedTuple):
    """What a warm start takes over. Zero stands for "not known yet"."""

    x: Array  # where the steps go on
    multipliers: Array
    penalties: Array
    damping: Array  # in units of `Scales.work`
    last_step: Array
    bends: Array  # how far each constraint's Φ left its tangent over that step
    sizes: Sizes
    first_work: Array  # `Scales.work` before any constraint had a multiplier
    has_unit: Array  # whether a variable started away from zero
    escape: Array  # a step of negative curvature that is to be tried next
    favoured: Array  # the constraints that a restoration meets first; none outside of one
    tries: Array  # to meet the constraints that have failed, as `restoration` counts them
    stagnant_steps: Array  # in a row, that gained nothing and did not shrink
    checks: Array  # certificates that have failed
    idle_checks: Array  # those among them since f or the predicted fall last shrank
    least_fall: Array  # that a certificate has predicted
    doubted: Array  # the value at which the steps last began afresh
    unmet: Array  # each constraint's last violation, until it is seen to be mended
    best: Feasible
    branches: Branches
    units: Array | None  # those of `Frozen`, in which all the above count

    @property
    def is_restoring(self) -> Array:
        return jnp.any(self.favoured)

    @classmethod
    def blank(cls, problem: Problem, blocks: Blocks | None = None) -> "Memory":
        blocks = blocks or problem.blocks
        x, y, zero = (
            jnp.zeros(shape, problem.layout.dtype)
            for shape in (problem.layout.size, blocks.size, ())
        )
        none, best = jnp.int32(0), Feasible(x, zero + jnp.inf, y, y, zero, zero)
        return cls(
            x=x,
            multipliers=y,
            penalties=y,
            damping=zero,
            last_step=x,
            bends=y,
            sizes=Sizes(x, x, x),
            first_work=zero,
            has_unit=x,
            escape=x,
            favoured=y > 0,
            tries=none,
            stagnant_steps=none,
            checks=none,
            idle_checks=none,
            least_fall=zero + jnp.inf,
            doubted=zero + jnp.inf,
            unmet=y,
            best=best,
            branches=Branches(problem.frozen.tols, problem.frozen.slopes),
            units=y + 1 if any_semidefinite(blocks) else None,
        )

    def rescaled(self, units: Array, factors: Array) -> "Memory":
        """The same, after the entries of Φ have gone from `units` to these multiples of them."""
        best = self.best._replace(
            multipliers=self.best.multipliers / factors, tolerances=self.best.tolerances * factors
        )
        return self._replace(
            multipliers=self.multipliers / factors,
            bends=self.bends * factors,
            unmet=self.unmet * factors,
            best=best,
            units=units * factors,
        )

    def pack(self) -> Array:
        """One array, since on a small problem each result of a compiled call costs time."""
        return join([part.astype(self.x.dtype) for part in jax.tree.leaves(self)])

    @classmethod
    def unpack(cls, problem: Problem, packed: Array) -> "Memory":
        """A solve with other linear systems may have held a simplex in its other form.

        One that an earlier release stored has no units.
        """
        forms = problem.blocks, problem.other_blocks
        for has_units, blocks in itertools.product([True, False], forms):
            blank = cls.blank(problem, blocks)
            parts, treedef = jax.tree.flatten(blank if has_units else blank._replace(units=None))
            if packed.shape == (sum(part.size for part in parts),):
                break
        else:
            raise ValueError(
                "The solution given as x0 belongs to a function with other shapes, or is a batch. "
                "Pass its .x in its place, or use jax.vmap."
            )
        found = zip(split(packed, [part.shape for part in parts]), parts, strict=True)
        memory = jax.tree.unflatten(treedef, [a.astype(part.dtype) for a, part in found])
        if blocks is not problem.blocks:
            return cls.blank(problem)._replace(
                x=memory.x,
                multipliers=converted(memory.multipliers, blocks, problem.blocks),
                sizes=memory.sizes,
                branches=memory.branches,
            )
        if (units := memory.units) is None:
            return memory._replace(units=blank.units)
        keeps = blocks.map(lambda i: rescalable(blocks, problem.dense)[i]).astype(bool)
        return memory.rescaled(units, jnp.where(keeps, 1, 1 / units))


class Resolution(NamedTuple):
    """What the last step could tell apart, for the polish."""

    scales: Scales
    noise: Array


class State(NamedTuple):
    origin: Array
    point: Point
    memory: Memory
    resolution: Resolution
    phase: Array
    status: Array  # what it would be if the solve ended now
    escape_failed: Array
    steps: Array
    history: Array  # a row for each step, or no rows


def _first_point(problem: Problem, x: Array, multipliers: Array) -> Point:
    """x within its sets, unless that puts an entry on a bound where f has no slope, as entropy."""
    if problem.sets:
        inside = problem.into_sets(x)
        x = jnp.where(problem.visit(inside, multipliers).usable, inside, x)
    return problem.evaluate(x)


def start(problem: Problem, x: Array, packed: Array | None, rows: int) -> State:
    blocks, memory = problem.blocks, Memory.blank(problem)
    if packed is None:
        point = _first_point(problem, x, memory.multipliers)

        def slope(i: int, y: Array) -> Array:
            h = blocks.outers[i]
            return 0 * y if h.is_indicator else h.local_model(y, 0 * y).subgradient

        has_unit = jnp.abs(jnp.sign(point.x))
        memory = memory._replace(
            multipliers=blocks.map(slope, point.y),
            has_unit=has_unit,
            branches=Branches.at(problem, point.x),
        )
    else:
        # An unfinished solve returned its best point, but goes on from its last. The arguments may
        # have changed, so the best has to prove itself again.
        memory = Memory.unpack(problem, packed)
        problem = problem.in_units(memory.units)
        at, best = problem.stack(x), memory.best
        is_best = jnp.all(x == best.x)
        holds = is_best & best.is_feasible & at.is_inside(blocks.split(best.tolerances))
        best = best._replace(value=jnp.where(holds, at.finite_value(), jnp.inf))
        memory = memory._replace(best=best)
        problem = problem.without_objective(memory.is_restoring)
        point = _first_point(problem, jnp.where(is_best, memory.x, x), memory.multipliers)
    zero = jnp.zeros((), x.dtype)
    return State(
        origin=point.x,
        point=point,
        memory=memory,
        resolution=Resolution(Scales(jnp.ones_like(x), zero + 1, jnp.ones_like(x)), zero),
        phase=jnp.int32(Phase.STEPPING),
        status=jnp.int32(Status.MAX_STEPS),
        escape_failed=jnp.bool(False),
        steps=jnp.int32(0),
        history=jnp.full((rows, 2), jnp.nan, x.dtype),
    )
