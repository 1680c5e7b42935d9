"""Questions about the whole of ∂f = ∇smooth + Jᵀ∂h, answered by projecting on it."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from vujax._chain_rule.local import Local
from vujax._chain_rule.span import within_limit
from vujax._function.entry import compiled_at_point
from vujax._function.function import Function
from vujax._function.linearization import NO_DERIVATIVE
from vujax._function.status import Status, check, first_failure, public_fields
from vujax._geometry.nested import settled
from vujax._jax.control import scan
from vujax._jax.layout import as_arrays
from vujax._jax.pytree import Module, PyTree, nan_unless
from vujax._linalg.arrays import dot, epsilon, join, norm, probe, secant, split
from vujax._subproblem.blocks import Blocks
from vujax._subproblem.operators import Dense, MatrixFree
from vujax._subproblem.proximal import Jacobian, proximal_multipliers


class Subdifferential:
    """∂f at one point, on flat vectors."""

    def __init__(self, at: Local) -> None:
        self.at, self.blocks = at, Blocks(at.stack, at.layout.shapes)
        self.eps = epsilon(at.layout.dtype)
        self.gradient = join(at.pull({}, smooth=True))
        self.centre = self.blocks.map(lambda i: at.models[i].subgradient)
        self.jacobian = Jacobian.of(at, self.blocks, self.centre)

    @classmethod
    def near_shortest(cls, at: Local) -> tuple["Subdifferential", Array]:
        """∂f, or with nested kinks a set that is ∂f around its shortest point; and success."""

        def multipliers(flat: Local) -> list[Array]:
            own = cls(flat)
            return own.blocks.split(own.shortest(own.gradient)[1])

        at, found = settled(at, multipliers)
        return cls(at), found

    def project(self, s: Array) -> Array:
        return self.blocks.map(lambda i, s: self.at.models[i].project(s), s)

    def shortest(
        self, offset: Array, jacobian: Jacobian | None = None, cone: bool = False
    ) -> tuple[Array, Array, Array]:
        """The shortest offset + Jᵀs over s in ∂h, or in its constraints' cone; s; and success."""
        jacobian, zero = jacobian or self.jacobian, jnp.zeros((), offset.dtype)

        def project(s: Array) -> Array:
            return jnp.where(self.blocks.is_constraint | (not cone), self.project(s), 0)

        s, found = proximal_multipliers(
            jacobian,
            lambda w, steps: (project(w / steps), zero),
            offset,
            jnp.zeros_like(self.centre),
            zero + 1,
            jnp.where(self.blocks.is_constraint | cone, 0, self.centre),
        )
        s = project(s)
        return offset + jacobian.operators.pull(s), s, found

    def _bordered(self, column: Array) -> Jacobian:
        """J with one more column."""
        operators, norms = self.jacobian
        if isinstance(operators, Dense):
            columns = jnp.concatenate([operators.columns, column[None]])
            return Jacobian(Dense(columns, jnp.pad(operators.hessian, (0, 1))), norms)
        assert isinstance(operators, MatrixFree)
        bordered = MatrixFree(
            lambda d: operators.push(d[:-1]) + column * d[-1],
            lambda s: jnp.append(operators.pull(s), column @ s),
            jnp.zeros_like,
            lambda slope: jnp.append(operators.diagonal(slope), jnp.abs(column @ slope(column))),
        )
        return Jacobian(bordered, norms)

    def is_nondegenerate(self) -> Array:
        """Whether no normal s has Jᵀs = 0 and ⟨c, s⟩ = 1, for two vectors c.

        One that lies inside the cone finds every such normal that involves an inequality. One in
        general position finds those among the equalities.
        """
        if not self.blocks.constrained:
            return jnp.asarray(True)
        goal = jnp.append(jnp.zeros_like(self.gradient), -1)

        def distance(c: Array) -> Array:
            return norm(self.shortest(goal, self._bordered(c * self.jacobian.row_norms), True)[0])

        distances = jax.lax.map(distance, jnp.stack([self.centre, *probe([self.centre])]))
        return jnp.all(distances > self.eps**0.55)

    def force(self, multipliers: Array) -> Array:
        """The size of the gradients that cancel in ∂f, and of their change over a step like x."""
        at, blocks = self.at, self.blocks

        def lagrangian(x: list[Array]) -> Array:
            stack = at.evaluate(x)
            return stack.smooth + multipliers @ blocks.outputs(stack)

        step = [a * b for a, b in zip(at.x, probe(at.x, signed=False), strict=True)]
        try:
            change = jax.grad(lambda x: dot(jax.grad(lagrangian)(x), step))(at.x)
        except NO_DERIVATIVE:
            change = secant(jax.grad(lagrangian), at.x, step)
        sizes = self.jacobian.row_norms * (jnp.abs(multipliers) + jnp.abs(self.project(blocks.far)))
        return norm([self.gradient, sizes, jnp.nan_to_num(join(change), posinf=0, neginf=0)])


class MinNormSubgradient(Module):
    """The subgradient nearest to zero. Its negative is the direction of steepest descent.

    Attributes:
        grad: The subgradient, shaped like x.
        norm: Its length, the distance from 0 to ∂f(x).
        multipliers: For each term with kinks, in the order declared, the subgradient of its
            (weighted) outer function that gives `grad`. It is shaped like the term's Φ.
        stationary: Whether `norm` is negligible beside the gradients that cancel in it: at most
            2e-9 of them in float64, and 2e-4 in float32.
        in_relative_interior: Whether x is stationary with 0 in the relative interior of ∂f(x),
            so that the kinks stay active when f changes a little.
        status: A `Status`. Where numbers would be wrong they are NaN.

    Examples:
        >>> f = vu.smooth(lambda x: (x - 0.5) ** 2 / 2) + vu.L1Norm()
        >>> shortest = vu.min_norm_subgradient(f, 0.0)
        >>> print(shortest.stationary, shortest.in_relative_interior)
        True True
    """

    grad: PyTree
    norm: Array
    multipliers: tuple[PyTree, ...]
    stationary: Array
    in_relative_interior: Array
    status: Array

    __repr__ = public_fields

    def check(self) -> Self:
        """Outside `jit`, raise a `ValueError` with cause and remedy unless every status is OK."""
        check(self.status)
        return self


@compiled_at_point
def _min_norm_subgradient(
    f: Function, x: PyTree, args: tuple, tol: Array | float | None, max_active: int | None
) -> MinNormSubgradient:
    at = Local(f, x, args, tol)
    subdifferential, is_settled = Subdifferential.near_shortest(at)
    blocks, gradient, eps = subdifferential.blocks, subdifferential.gradient, subdifferential.eps
    operators, norms = subdifferential.jacobian

    # A point is in the relative interior if it stays in the set when pushed away from the centre.
    def nearest(push: Array, _: None) -> tuple[Array, tuple]:
        shortest, s, found = subdifferential.shortest(gradient + push)
        size = norm([gradient, norms * s])
        cones = jnp.where(blocks.is_constraint, jnp.where(size > 0, size, 1) / norms, 1)
        centre = gradient + operators.pull(cones * subdifferential.centre)
        return eps**0.35 * (centre - shortest), (shortest, s, found, norm(push))

    _, (both, multipliers, found, pushes) = scan(nearest, 0 * gradient, length=2)
    shortest, s = both[0], multipliers[0]
    failure = first_failure(
        *at.failures(shortest),
        (~within_limit(at, at.models, max_active), Status.TOO_MANY_ACTIVE),
    )
    status = first_failure(
        (failure != Status.OK, failure),
        (at.irregular, Status.INNER_KINK),
        (~subdifferential.is_nondegenerate(), Status.DEGENERATE),
        (~(found[0] & is_settled), Status.STALLED),
    )
    sound, force = failure == Status.OK, subdifferential.force(s)
    stationary = sound & ~at.irregular & (norm(shortest) <= eps**0.55 * force)
    stays = norm(both[1] - shortest) <= eps**0.25 * pushes[1] + eps**0.85 * force
    return MinNormSubgradient(
        grad=at.layout.unflatten(split(nan_unless(sound, shortest), at.layout.shapes)),
        norm=nan_unless(sound, norm(shortest)),
        multipliers=at.stack.by_term(blocks.split(nan_unless(sound, s))),
        stationary=stationary,
        in_relative_interior=stationary & stays,
        status=status,
    )


def min_norm_subgradient(
    f: Function,
    x: PyTree,
    *args: Any,
    tol: Array | float | None = None,
    max_active: int | None = None,
) -> MinNormSubgradient:
    """Return the shortest subgradient of f at x, which vanishes exactly at stationary points.

    A zero U-gradient is not enough for that. The options are those of `decompose`.

    Examples:
        >>> f = vu.compose(vu.Max(), lambda x: jnp.array([x[0] + x[1], x[1] - x[0], 3 * x[1]]))
        >>> shortest = vu.min_norm_subgradient(f, jnp.zeros(2))
        >>> print(shortest.norm.round(9), shortest.multipliers[0].round(9))
        1.0 [0.5 0.5 0. ]
    """
    return _min_norm_subgradient(f, as_arrays(x), args, tol, max_active)


@compiled_at_point
def _is_nondegenerate(
    f: Function, x: PyTree, args: tuple, tol: Array | float | None, max_active: int | None
) -> Array:
    at = Local(f, x, args, tol)
    subdifferential = Subdifferential(at)
    sound = (
        first_failure(*at.failures(subdifferential.jacobian.operators.pull(subdifferential.centre)))
        == Status.OK
    )
    return sound & within_limit(at, at.constraints, max_active) & subdifferential.is_nondegenerate()


def is_nondegenerate(
    f: Function,
    x: PyTree,
    *args: Any,
    tol: Array | float | None = None,
    max_active: int | None = None,
) -> Array:
    """Whether Jᵀ kills no nonzero normal of the constraints (Def. 3.6), so the chain rule holds.

    A function without constraints always is. Inequalities may be so with dependent normals, since
    their multipliers have a sign. It is False where `decompose`, whose options it takes, gives NaN.

    Examples:
        >>> def bounds(signs):
        ...     return vu.compose(vu.InBox(0.0, jnp.inf), lambda x: signs * x)
        >>> print(*(vu.is_nondegenerate(bounds(jnp.array([1.0, s])), 0.0) for s in (2.0, -2.0)))
        True False
    """
    return _is_nondegenerate(f, as_arrays(x), args, tol, max_active)
