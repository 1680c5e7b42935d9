"""The second-order part of the certificate: the curvature of f on U, and behind weak kinks.

Stiff springs across the kinks stand for the freedom of their multipliers. With them, the
Lagrangian's Hessian is positive definite exactly if the U-Hessian is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vujax._function.local_model import LocalModel
from vujax._jax.control import batch_max, cond, while_loop
from vujax._jax.varying import linearized
from vujax._linalg.arrays import every, largest, probe, square_over
from vujax._solver.problem import Problem
from vujax._subproblem.operators import Dense, Linear, Operators
from vujax._subproblem.precision import UNITS


class Negative(NamedTuple):
    curvature: Array  # the least, with the weak kinks released; at most 0
    saddle: Array  # whether f curves downward along U, beyond doubt
    direction: Array  # of negative curvature, in U if there is one; or zero


class Strictness(NamedTuple):
    holds: Array
    hardening: Array  # the factor on the springs with which it does; else 1


class Springs:
    """The kinks that are active at y, and those among them whose multipliers hold them firmly."""

    def __init__(
        self,
        problem: Problem,
        operators: Operators,
        models: list[LocalModel],
        y: Array,
        multipliers: Array,
        row_norms: Array,
        force: Array,
    ) -> None:
        blocks, self.eps, self.force = problem.blocks, problem.eps, force
        self.operators, self.row_norms = operators, row_norms
        self.precision, self.stiffness = problem.precision, problem.precision.springs
        self.constants = self.stiffness / square_over(row_norms, force)
        # Along nearly dependent normals they give way. A matrix can afford stiffer ones too.
        self.may_harden = isinstance(operators, Dense) and blocks.size and not blocks.is_direct

        def outward(i: int, s: Array, row_norms: Array, own_norms: Array) -> Array:
            """About one force long, since a cone has no size and a heavy penalty's is too great."""
            h, centre = blocks.outers[i], models[i].subgradient
            if h.is_indicator:
                return s - centre * (force / row_norms)
            size = jnp.abs(own_norms * (s - centre))
            return (s - centre) / jnp.maximum(
                (size if h.is_entrywise else largest(size)) / force, 1
            )

        # Pushed away from the centre of ∂h, a multiplier near its boundary leaves it.
        own_norms = operators.row_norms() if isinstance(operators, Dense) else row_norms
        away = blocks.map(outward, multipliers, row_norms, own_norms)
        pushed = multipliers + self.precision.weak_multiplier * away
        _, self.firm = linearized(
            lambda s: blocks.map(lambda i, s: models[i].project(s), s), pushed
        )
        self.active: Linear = lambda w: blocks.map(lambda i, w: models[i].project_v(w), w)

        def slopes(y: Array) -> Array:
            return blocks.map(lambda i, *a: jax.grad(models[i].lagrangian, 1)(*a), multipliers, y)

        _, self.bend = linearized(slopes, y)

    def slope(self, firm: Array | float, active: Array | float) -> Linear:
        """The curvature of h along its manifold, plus these shares of the two sets of springs."""
        return lambda w: (
            self.bend(w) + self.constants * (firm * self.firm(w) + active * self.active(w))
        )

    def _stiffest(self, like: Array) -> Array:
        across = self.active(self.operators.push(*probe([like])))
        return largest(self.operators.pull(self.constants * across))

    def _outweighs(self, hardening: Array | float, softening: Array) -> Array:
        slope = self.slope(hardening, -hardening * self.stiffness**-0.5)
        (anywhere,) = probe([softening])
        found = self.operators.factorize(slope, -softening)(anywhere, None)
        return found.definite & (found.unsolved <= self.precision.half)

    def strictness(self, softening: Array) -> Strictness:
        """Whether the firm springs outweigh weak negative ones on all kinks, and `softening`."""
        one = jnp.ones_like(self.force)
        if not self.may_harden:
            return Strictness(self._outweighs(1.0, softening), one)
        rounding = UNITS * self.eps * self._stiffest(softening)

        def test(state: tuple[Array, Array]) -> tuple[Array, Array]:
            hardening = jnp.where(state[1] == 0, one, self.stiffness)
            return self._outweighs(hardening, softening + (hardening - 1) * rounding), state[1] + 1

        holds, tests = while_loop(lambda s: ~s[0] & (s[1] < 2), test, (one < 0, jnp.int32(0)))
        return Strictness(holds, jnp.where(holds & (tests > 1), self.stiffness, one))

    def negative(self, work: Array, like: Array, wanted: Array) -> Negative:
        stiffer = [(0, self.stiffness)] if self.may_harden else []
        shares = jnp.array([(0, 1), (1, 0), *stiffer], like.dtype)

        def search() -> tuple[Array, Array]:
            return jax.lax.map(lambda t: self.operators.most_negative(self.slope(*t)), shares)

        none = jnp.zeros(len(shares), like.dtype), jnp.zeros((len(shares), len(like)), like.dtype)
        curvatures, directions = cond(batch_max(wanted), search, lambda: none)
        in_u, released, *rigid = jnp.where(wanted, curvatures, 0)
        stiffest = self._stiffest(like)
        rounding = UNITS * self.eps * jnp.where(stiffest > 0, self.stiffness * self.force, work)
        # Finite springs turn a coupling of U and V into as much negative curvature as they store.
        stretch = self.operators.push(directions[0])
        in_u += 2 * stretch @ (self.constants * self.active(stretch))
        # The rounding in the stiffest makes some too, where one norm holds rows of many sizes.
        saddle = in_u < -UNITS * jnp.maximum(self.force / self.stiffness, self.eps * stiffest)
        stays_in_u = saddle | (in_u < jnp.minimum(-rounding, released / UNITS))
        behind = jnp.where(released < -rounding, directions[1], 0)
        # A true one shows with fewer springs too, and with stiffer ones.
        saddle &= every(curvature < 0 for curvature in (released, *rigid))
        return Negative(released, saddle, jnp.where(stays_in_u, directions[0], behind))
