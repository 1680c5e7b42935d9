"""The model of f around one point: Φ linearised inside h, plus the Lagrangian's curvature."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from vujax._jax.control import batch_max
from vujax._linalg.arrays import largest, norm
from vujax._linalg.positive_definite import solve_dense
from vujax._solver.problem import Problem
from vujax._solver.state import Scales, State
from vujax._subproblem.newton import Accuracy, Iterate, Subproblem, solve
from vujax._subproblem.operators import Dense, MatrixFree
from vujax._subproblem.spectral_gradient import descend

_FIRST_DAMPING = 0.5
# At the start of a solve, in units of the force over the last step's length.
_STIFFNESS = {Dense: 8.0, MatrixFree: 0.3}
_OVER_DAMPING = 5  # the stiffness is at least this many times the damping
_ROUGHEST = 0.2  # the largest duality gap, as a share of the predicted decrease


class Model:
    def __init__(self, problem: Problem, state: State) -> None:
        self.problem, self.point, self.memory = problem, state.point, state.memory
        (x, smooth, y), memory, eps = state.point, state.memory, problem.eps
        self.derivatives = at = problem.differentiate(x, memory.multipliers)
        self.scales = scales = Scales.at(problem, state, at)
        self.penalties = jnp.where(memory.penalties > 0, memory.penalties, scales.penalties)
        self.kinked = problem.kinked_value(y, self.penalties)

        sizes = at.operators.absolute()
        y_noise = 2 * eps * sizes.push(jnp.abs(x) + jnp.minimum(largest(x), 1) * scales.units)
        summed = jnp.abs(smooth) + jnp.abs(self.kinked) + jnp.abs(y) @ jnp.abs(memory.multipliers)
        self.noise = (
            12 * eps * (summed + scales.work + scales.lengths @ sizes.curve(scales.lengths))
        )

        known = largest(memory.last_step)
        self.last_length = jnp.where(known > 0, known, jnp.maximum(scales.length, 1))
        stride = jnp.where(known > 0, norm(memory.last_step), self.last_length * len(x) ** 0.5)
        firmness, natural = scales.force / stride, scales.force / scales.length
        damping = jnp.where(memory.damping > 0, memory.damping, _FIRST_DAMPING * firmness)
        damping = jnp.maximum(damping, 100 * eps * natural)
        stiffness = jnp.maximum(_STIFFNESS[type(at.operators)] * firmness, _OVER_DAMPING * damping)
        stiffness = jnp.minimum(stiffness, eps**-0.4 * scales.curvature)
        # Stiff kinks magnify the rounding in the multipliers, and damping keeps them from balance.
        self.damping = jnp.where(memory.confirming, eps**0.55 * natural, damping)
        self.stiffness = jnp.where(memory.confirming, 100 * scales.curvature, stiffness)
        self.subproblem = Subproblem(
            gradient=at.gradient,
            y=y,
            operators=at.operators,
            dual=functools.partial(problem.dual, penalties=self.penalties),
            row_norms=at.row_norms,
            y_noise=y_noise,
            stiffest=scales.curvature * jnp.where(memory.confirming, eps**-0.35, eps**-0.65),
            slack=jnp.where(memory.confirming, 0, 0.1),
        )
        if isinstance(at.operators, Dense):
            self.subproblem = self.subproblem._replace(operators=self._convex(at.operators))

    def _convex(self, operators: Dense) -> Dense:
        """If B is indefinite, add curvature across the kinks, then flip what is still negative.

        The first leaves the step along the manifold as it is, and near a minimiser it suffices.
        """
        at, x = self.derivatives, self.point.x

        def mended() -> Array:
            steps = at.row_norms**2 / self.stiffness
            shifted = self.point.y + steps * self.memory.multipliers
            _, slope = jax.linearize(lambda w: self.subproblem.dual(w, steps)[0], shifted)
            share = jnp.minimum(0.01, self.problem.eps**-0.32 * at.curvature / self.stiffness)
            values, vectors = jnp.linalg.eigh(operators.hessian + share * operators.across(slope))
            return jnp.where(definite, operators.hessian, (vectors * abs(values)[None]) @ vectors.T)

        margin = self.damping / 2 + 100 * self.problem.eps * at.curvature
        definite = solve_dense(operators.hessian + margin * jnp.eye(len(x), dtype=x.dtype), x)[1]
        hessian = jax.lax.cond(batch_max(~definite), mended, lambda: operators.hessian)
        return operators._replace(hessian=hessian)

    def fresh(self, damping: Array) -> Iterate:
        """Where a solve with this damping starts."""
        stiffness = jnp.maximum(
            self.stiffness, jnp.where(damping > self.damping, _OVER_DAMPING * damping, 0)
        )
        return Iterate.start(
            jnp.zeros_like(self.point.x), self.memory.multipliers, stiffness, damping
        )

    def _share(self, d: Array) -> Array:
        """How roughly a step may be solved for. It falls as fast as the steps shrink."""
        share = jnp.minimum(_ROUGHEST, (largest(d) / self.last_length) ** 2)
        return jnp.where(self.memory.confirming, 0, share)

    def minimize(self, start: Iterate, y: Array) -> Iterate:
        """Minimise the model with y in place of Φ(x). The report is the predicted decrease."""
        subproblem = self.subproblem._replace(y=y)
        gradient, operators = subproblem.gradient, subproblem.operators

        def accuracy(it: Iterate, reached: Array, on_kink: Array) -> Accuracy:
            value = jax.vmap(self.problem.kinked_value, (0, None))
            at_reached, at_kink = value(jnp.stack([reached, on_kink]), self.penalties)
            decrease = self.kinked - at_reached - it.d @ (gradient + operators.curve(it.d) / 2)
            gap = at_reached - at_kink - it.multipliers @ (reached - on_kink)
            return Accuracy(decrease, gap, self._share(it.d) * jnp.maximum(decrease, 0))

        if self.problem.blocks.is_direct and not self.problem.dense:
            length = 1 / (self.derivatives.curvature + start.damping)
            start, converged = descend(subproblem, start, length, lambda d: self._share(d) / 20)
            reached = y + operators.push(start.d)
            turns_left = jnp.where(converged, 0, start.turns_left)
            start = start._replace(
                report=accuracy(start, reached, reached)[0], turns_left=turns_left
            )
        return solve(subproblem, start, accuracy)
