"""What can go wrong at a point, and what to do about it."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vujax._jax.pytree import Module, is_data


class Status(enum.IntEnum):
    """The outcome at one point. Results hold it as an integer array, one entry a point.

    Examples:
        >>> d = vu.decompose(vu.L1Norm(), jnp.array([jnp.nan, 1.0]))
        >>> vu.Status(int(d.status)).name
        'NONFINITE'
    """

    OK = 0
    NONFINITE = 1
    OUTSIDE_DOMAIN = 2
    TOO_MANY_ACTIVE = 3
    DEGENERATE = 4
    INNER_KINK = 5
    BAD_PARAMETER = 6
    NO_TRACK = 7
    MAX_STEPS = 8
    STALLED = 9
    UNBOUNDED = 10
    INFEASIBLE = 11

    @property
    def message(self) -> str:
        """The cause and the remedy."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "Nothing went wrong.",
    Status.NONFINITE: (
        "x, Φ(x) or a derivative of Φ is NaN or infinite. Check the inputs, and that Φ is smooth "
        "at x: vu.find_kinks lists the operations that are not."
    ),
    Status.OUTSIDE_DOMAIN: (
        "The point is outside the set of an indicator term, where f is infinite. Move it into "
        "the set, or raise tol if it is out by rounding only."
    ),
    Status.TOO_MANY_ACTIVE: (
        "A term has more ties or zeros than max_active: raise it or leave it out. Or more nested "
        "kinks are active than have room by default: give a max_active that holds them. So "
        "too if a large Φ has rows of two entries that are no differences."
    ),
    Status.DEGENERATE: (
        "The normals of the active constraints are dependent, so the chain rule may give too "
        "large a U. Remove redundant constraints; vu.is_nondegenerate tells whether it holds."
    ),
    Status.INNER_KINK: (
        "The point sits on an inner kink that is not convex, or whose kind cannot be decided. U, V "
        "and the U-gradient are exact only if `transversal` is true. vu.find_kinks names the kink: "
        "move off it, smooth it, or spell it with abs, maximum or minimum."
    ),
    Status.BAD_PARAMETER: (
        "A weight or tol is negative or NaN, or another parameter of an outer function is out "
        "of range. Check their values: under jit they cannot raise an error."
    ),
    Status.NO_TRACK: (
        "Newton's method found no point on the active manifold. Take a shorter u. If short ones "
        "fail too, f has no fast track here: see Decomposition.transversal."
    ),
    Status.MAX_STEPS: (
        "The step limit came before the certificate. Raise max_steps, or go on from this point."
    ),
    Status.STALLED: (
        "No step lowers f, yet the point is not certified stationary. Check that Φ is smooth "
        "(vu.find_kinks) and f bounded below, use float64, or raise tol."
    ),
    Status.UNBOUNDED: "f seems to fall without bound. Check its signs, or add a constraint.",
    Status.INFEASIBLE: (
        "The constraints are violated and no nearby point violates them less. Check that they "
        "can all hold; if they are not convex, try another start."
    ),
}


def first_failure(*checks: tuple[jax.Array | bool, Status | jax.Array]) -> jax.Array:
    """Return the status of the first check whose condition holds, or OK."""
    status = jnp.int32(Status.OK)
    for failed, cause in reversed(checks):
        status = jnp.where(failed, jnp.int32(cause), status)
    return status


def check(status: jax.Array) -> None:
    """Raise a `ValueError` that explains every status other than OK."""
    if isinstance(status, jax.core.Tracer):
        raise TypeError("check() needs concrete values. Call it outside jit, or read .status.")
    codes = np.asarray(status)
    lines = []
    for cause in map(Status, np.unique(codes[codes != Status.OK])):
        found = np.argwhere(codes == cause)
        place = f" at {len(found)} of {codes.size} points, first at {found[0]}" * (codes.ndim > 0)
        lines.append(f"{cause.name}{place}: {cause.message}")
    if lines:
        raise ValueError("\n".join(lines))


def _by_name(status: Any) -> str:
    """The name of one status, or the count of each in a batch."""
    if isinstance(status, jax.core.Tracer) or not is_data(status):
        return str(status)
    if isinstance(status, jax.Array) and not status.is_fully_addressable:
        return str(status)
    codes, counts = np.unique(jax.device_get(status), return_counts=True)
    # A result that went through `jax.tree.map` may hold any numbers.
    names = [Status(code).name if code in _MESSAGES else str(code) for code in codes.tolist()]
    if not np.ndim(status):
        return names[0]
    return "{" + ", ".join(f"{name}: {n}" for name, n in zip(names, counts, strict=True)) + "}"


def public_fields(result: Module) -> str:
    """A `__repr__` that shows the values of the public fields, and the status by name."""
    fields = {name: value for name, value in vars(result).items() if name[0] != "_"}
    if "status" in fields:
        fields["status"] = _by_name(fields["status"])
    return f"{type(result).__name__}({', '.join(f'{k}={v}' for k, v in fields.items())})"
