"""What the solver carries from step to step, and the natural units that it reads off a point."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vujax._function.status import Status
from vujax._linalg.arrays import divide, join, largest, norm, split
from vujax._solver.problem import Derivatives, Point, Problem

# Only the certificate gives OK. Until then, two statuses say what they would mean without it.
RUNNING, AT_REST = Status.MAX_STEPS, Status.STALLED


class Memory(NamedTuple):
    """What a warm start takes over. Zero stands for "not known yet"."""

    multipliers: Array
    penalties: Array  # each constraint's weight in the merit function
    damping: Array
    last_step: Array
    reach: Array  # the largest entry that x has had, at most 1: the length scale near x = 0
    strikes: Array  # steps in a row that gained next to nothing, and did not shrink
    confirming: Array  # whether x has come to rest, and the next step is for the multipliers

    def pack(self) -> Array:
        """One array, since on a small problem each result of a compiled call costs time."""
        return join([part.astype(self.damping.dtype) for part in self])

    @classmethod
    def unpack(cls, problem: Problem, packed: Array) -> "Memory":
        outputs, variables = (problem.blocks.size,), (problem.layout.size,)
        shapes = [outputs, outputs, (), variables, (), (), ()]
        if packed.shape != (sum(map(math.prod, shapes)),):
            raise ValueError(
                "The solution given as x0 belongs to a function with other shapes, or is a batch. "
                "Pass its .x in its place, or use jax.vmap."
            )
        memory = cls(*split(packed, shapes))
        return memory._replace(
            strikes=memory.strikes.astype(jnp.int32), confirming=memory.confirming > 0
        )


class State(NamedTuple):
    point: Point
    memory: Memory
    curvature: Array  # `Scales.curvature` at the last step
    units: Array  # and `Scales.units`
    status: Array

    @property
    def lengths(self) -> Array:
        return jnp.abs(self.point.x) + self.memory.reach * self.units


def start(problem: Problem, x: Array, memory: Memory | None) -> State:
    point = problem.evaluate(problem.into_sets(x))
    if memory is None:
        zero, zeros, blocks = jnp.zeros((), x.dtype), jnp.zeros_like(point.y), problem.blocks
        sizes = jnp.where(point.y > -blocks.huge, point.y, 0)
        steps = blocks.map(lambda _, y: jnp.where(largest(y) > 0, 1e-6 * largest(y), 1), sizes)
        multipliers = problem.dual(point.y, steps, zeros)[0]
        memory = Memory(
            multipliers, zeros, zero, jnp.zeros_like(x), zero, jnp.int32(0), jnp.bool(False)
        )
    return State(point, memory, jnp.ones((), x.dtype), jnp.ones_like(x), jnp.int32(RUNNING))


def _units(x: Array, reach: Array, at: Derivatives) -> Array:
    """At most 1, and less for an entry that moves Φ far more than the others do."""
    columns = at.operators.absolute().pull(1 / at.row_norms)
    weakest = jnp.maximum(columns.min(), 1e-3 * columns.max())
    typical = jnp.maximum(divide(largest(x * columns), reach), weakest)
    return jnp.where(columns > typical, typical / columns, 1)


class Scales(NamedTuple):
    """Every threshold is a multiple of these, so shifting or rescaling f changes nothing."""

    reach: Array
    units: Array  # the share of `reach` that each entry gets
    lengths: Array  # of each entry of x
    length: Array
    force: Array  # the size of the gradients that must cancel
    penalties: Array  # what each constraint would need to hold the objective alone
    curvature: Array
    work: Array  # how much the terms of f change over a step as long as x

    @classmethod
    def at(cls, problem: Problem, state: State, at: Derivatives) -> "Scales":
        x, multipliers = state.point.x, state.memory.multipliers
        reach = jnp.maximum(state.memory.reach, jnp.minimum(largest(x), 1))
        units = _units(x, reach, at)
        lengths = jnp.abs(x) + reach * units
        length = jnp.where(reach > 0, jnp.maximum(largest(x), reach), 1)

        forces, is_constraint = at.row_norms * multipliers, problem.blocks.is_constraint
        force = norm([at.gradient, jnp.where(is_constraint, 0, forces)])
        bending = 0 if problem.blocks.constrained else at.curvature * length
        force = jnp.where(force > 0, force, jnp.where(bending > 0, bending, 1))
        penalties = 10 * force / at.row_norms
        if problem.blocks.constrained:
            force += norm(jnp.where(is_constraint, forces, 0))
        work = lengths @ (jnp.abs(at.gradient) + at.operators.absolute().pull(jnp.abs(multipliers)))
        curvature = force / length + at.curvature
        return cls(reach, units, lengths, length, force, penalties, curvature, work)
