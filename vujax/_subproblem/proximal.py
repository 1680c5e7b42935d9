"""The model problem with no curvature: minimise gᵀd + H(y + Jd) + ‖d‖² / (2 step)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function.linearization import Linearization
from vujax._linalg.arrays import divide, epsilon, join, largest, rounding, split
from vujax._subproblem.blocks import Blocks
from vujax._subproblem.newton import (
    Accuracy,
    Dual,
    Iterate,
    Subproblem,
    above_underflow,
    solve,
    usual_turns,
)
from vujax._subproblem.operators import Dense, Operators, prefers_dense
from vujax._subproblem.precision import UNITS, Precision

_PATIENCE = 10  # times the turns of a solver's step, since no later step makes up for this one
_SLACK = 0.01  # and for the same reason, a tenth of such a step's
_OVER_DAMPING = 10  # the kinks start this much stiffer, so that the first turn gains a digit


class Jacobian(NamedTuple):
    operators: Operators  # with B = 0
    row_norms: Array

    @classmethod
    def dense(cls, blocks: Blocks, columns: Array, multipliers: Array) -> "Jacobian":
        operators = Dense(columns, jnp.zeros((len(columns),) * 2, columns.dtype))
        return cls(operators, blocks.row_norms(operators, multipliers))

    @classmethod
    def of(cls, at: Linearization, blocks: Blocks, multipliers: Array) -> "Jacobian":
        """J on flat vectors. The multipliers tell which of its rows matter."""

        def push(d: Array) -> Array:
            return blocks.join(at.push(split(d, at.layout.shapes)))

        def pull(s: Array) -> Array:
            return join(at.pull(dict(enumerate(blocks.split(s)))))

        if prefers_dense(at.layout.size, blocks.size):
            columns = jax.vmap(push)(jnp.eye(at.layout.size, dtype=blocks.dtype))
            return cls.dense(blocks, columns, multipliers)
        operators = blocks.matrix_free(push, pull, jnp.zeros_like)
        return cls(operators, blocks.row_norms(operators, multipliers))


def proximal_multipliers(
    jacobian: Jacobian, dual: Dual, gradient: Array, y: Array, step: Array, start: Array
) -> tuple[Array, Array]:
    """Return the s in ∂H(y + Jd) with d = −step (g + Jᵀs), and whether it was found."""
    eps, norms = epsilon(y.dtype), above_underflow(jacobian.row_norms, 1 / step)

    def accuracy(it: Iterate, reached: Array, on_kink: Array) -> Accuracy:
        size = largest([it.d, step * gradient, step * norms * start])
        beyond_rounding = jnp.maximum(jnp.abs(reached - on_kink) - UNITS * eps * jnp.abs(y), 0)
        mismatch = divide(largest(beyond_rounding / norms), size)
        return Accuracy(mismatch, 0 * mismatch, mismatch <= 2 * eps)

    # With no B whose digits are to be kept, only the rounding of the damping limits the stiffness.
    stiffest = 1 / rounding(y.dtype) / step
    problem = Subproblem(
        gradient, y, jacobian.operators, dual, norms, y_noise=0.0, stiffest=stiffest, slack=_SLACK
    )
    first = Iterate.start(0 * gradient, start, _OVER_DAMPING / step, 1 / step)
    found = solve(problem, first, accuracy, _PATIENCE * usual_turns(len(gradient)))
    # Rows of very different sizes slow the method down, and make the gap look too good.
    allowed = jnp.where(found.finished, Precision(eps).half, eps)
    return found.multipliers, found.accuracy.gap <= allowed
