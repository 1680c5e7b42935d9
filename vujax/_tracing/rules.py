"""Calls with a custom derivative rule, and whether a rule says more than its body."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from vujax._linalg.arrays import epsilon
from vujax._tracing import entrywise
from vujax._tracing.equations import binder, body_of, within
from vujax._tracing.primitives import SUPPORTED

# The sizes of the inputs and the tangents on which a rule is tried. A rule that clips or smooths
# departs from its body only for large or for small ones.
_SIZES = np.logspace(-6, 6, 49)
_PRODUCTS = "dot_general", "conv_general_dilated"


def is_inexact(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.inexact)


class Call(NamedTuple):
    """A call to a `custom_jvp` or a `custom_vjp` function."""

    run: Callable[..., Sequence]  # with the rule
    plain: Callable[..., Sequence]  # without it
    is_forward: bool
    operands: list[Any]  # their types
    results: list[Any]
    consts: int  # The body closes over the first operands, and the rule leaves those out.

    @classmethod
    def of(cls, eqn: Any, source: Any) -> "Call":
        types = ([var.aval for var in atoms] for atoms in (eqn.invars, eqn.outvars))
        run, plain = binder(eqn, source), jaxpr_as_fun(body_of(eqn))
        is_forward = eqn.primitive.name == "custom_jvp_call"
        return cls(run, plain, is_forward, next(types), next(types), eqn.params["num_consts"])

    @property
    def ruled(self) -> list[int]:
        """The positions of the operands for which the rule gives a derivative."""
        return [i for i, a in enumerate(self.operands) if i >= self.consts and is_inexact(a)]

    def seeds(self, positions: Sequence[int]) -> list[Any]:
        """The types of the tangents or the cotangents."""
        if self.is_forward:
            return [self.operands[i] for i in positions]
        return list(filter(is_inexact, self.results))

    def derivative(
        self, run: Callable, positions: Sequence[int], operands: Sequence, seeds: Sequence
    ) -> list[Array]:
        """The inexact results' tangents, or else the cotangents of these operands."""

        def moved(*values: Array) -> list[Array]:
            changes = dict(zip(positions, values, strict=True))
            results = run(*(changes.get(i, a) for i, a in enumerate(operands)))
            return [a for a, kind in zip(results, self.results, strict=True) if is_inexact(kind)]

        primals = [operands[i] for i in positions]
        with jax.default_matmul_precision("highest"):
            if self.is_forward:
                return jax.jvp(moved, primals, list(seeds))[1]
            return list(jax.vjp(moved, *primals)[1](list(seeds)))

    def rule(self) -> Any | None:
        """The jaxpr of the derivative, unless the rule raises an error."""
        derivative = functools.partial(self.derivative, self.run, self.ruled)
        try:
            return jax.make_jaxpr(derivative)(self.operands, self.seeds(self.ruled))
        except Exception:  # JAX raises it again if the derivative is ever needed.
            return None


def has_products(rule: Any) -> bool:
    return any(eqn.primitive.name in _PRODUCTS for eqn in within(rule))


def is_redundant(call: Call, rule: Any, varies: Sequence[bool], numbers: Sequence) -> bool:
    """Whether the rule gives the body's own derivative in x, away from the body's kinks.

    Only then may the body take the call's place. `numbers` has the operands that are known.
    """
    if rule is None or any(varies[: call.consts]):
        return False
    if _is_relu(call, rule):
        return True
    # On made-up inputs a loop need not end, and nothing outside JAX may see them.
    names = {eqn.primitive.name for eqn in within(rule)}
    if rule.effects or "while" in names or not names <= SUPPORTED:
        return False
    with (
        jax.core.eval_context(),
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
    ):
        try:
            return _agrees(call, [i for i in call.ruled if varies[i]], numbers)
        except Exception:  # It needs its surroundings, such as a mapped axis.
            return False


def _is_relu(call: Call, rule: Any) -> bool:
    """The commonest rule is known without compiling anything."""
    if not call.is_forward or len(call.operands) != 1:
        return False

    def slope(x: Array, tangent: Array) -> Array:
        return jax.jvp(jax.nn.relu, (x,), (tangent,))[1]

    body = jax.make_jaxpr(call.plain)(*call.operands)
    of_body, of_rule = (
        entrywise.match(body, lambda x: jnp.maximum(x, 0)),
        entrywise.match(rule, slope),
    )
    return of_body is not None and of_rule == of_body * 2


def _agrees(call: Call, positions: list[int], numbers: Sequence) -> bool:
    random = np.random.default_rng(0)

    def sample(kind: Any, size: float, number: float | None = None) -> np.ndarray:
        if number is not None:
            return np.full(kind.shape, number, kind.dtype)
        if not is_inexact(kind):
            return random.integers(2, size=kind.shape).astype(kind.dtype)
        real, imaginary = size * random.standard_normal((2, *kind.shape), np.float32)
        is_complex = jnp.issubdtype(kind.dtype, jnp.complexfloating)
        return np.asarray(real + 1j * imaginary if is_complex else real, kind.dtype)

    @jax.jit
    def agree(operands: list, seeds: list) -> Array:
        both = (call.derivative(run, positions, operands, seeds) for run in (call.run, call.plain))
        return jnp.stack([_are_close(a, b) for a, b in zip(*both, strict=True)]).all()

    return all(
        agree(
            [sample(kind, size, n) for kind, n in zip(call.operands, numbers, strict=True)],
            [sample(kind, seed_size) for kind in call.seeds(positions)],
        )
        for size, seed_size in zip(_SIZES, random.permutation(_SIZES), strict=True)
    )


def _are_close(a: Array, b: Array) -> Array:
    # Two spellings of one formula share half their digits, even where some cancel.
    slack = epsilon(a.real.dtype) ** 0.5 * jnp.abs(jnp.where(jnp.isfinite(b), b, 0)).max(initial=0)
    return jnp.all((jnp.abs(a - b) <= slack) | ~(jnp.isfinite(a) | jnp.isfinite(b)))
