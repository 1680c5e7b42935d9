"""Turn one weighted kink into outer functions of nodes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vujax._function.outer import OuterFunction
from vujax._outer.euclidean import L2Norm
from vujax._outer.linf_norm import LInfNorm
from vujax._outer.mapped import Mapped
from vujax._outer.max_eigenvalue import MaxEigenvalue
from vujax._outer.maximum import Max
from vujax._outer.nuclear_norm import NuclearNorm
from vujax._outer.slopes import Hinge, L1Norm
from vujax._outer.spectral_norm import SpectralNorm
from vujax._outer.sum_largest import SumLargest
from vujax._tracing import algebra, pieces, weights
from vujax._tracing.graph import Node, ancestors, apply, operation
from vujax._tracing.outer import Slopes, WeightedNorms
from vujax._tracing.primitives import SELECTING

_CURVATURES = {
    **dict.fromkeys(("abs", "max", "reduce_max", "norm", "spectral", "sum_largest"), 1),
    **dict.fromkeys(("min", "reduce_min"), -1),
}


class Term(NamedTuple):
    """weight · outer(ys). The parameters of `outer` may be nodes."""

    outer: OuterFunction
    weight: Node | None
    ys: list[Node]
    source: Any


class Ramp(NamedTuple):
    """Σ max(−falling · y, rising · y), before those on the same y are merged."""

    y: Node
    falling: Node
    rising: Node
    source: Any


def curvature(node: Node) -> int:
    """1 for a convex kink that can be a term, −1 for a concave one, and otherwise 0."""
    if not (node.varies and node.is_real and all(a.size for a in node.inputs)):
        return 0
    return _CURVATURES.get(node.op, 0)


def of_kink(node: Node, weight: Node) -> Sequence[Term | Ramp]:
    """Σ weight · curvature · node, for a nonnegative weight."""
    if node.size == 1 and weight.shape:
        weight = apply(jnp.squeeze, weight)
    if node.op == "norm":
        return [_norm(node, weight)]
    if node.op in ("spectral", "sum_largest"):
        return [_ranked(node, weight)]
    if ramps := _ramps(node, weight):
        return ramps
    return [_maximum(node, weight)]


def of_ramps(ramps: list[Ramp]) -> list[Term]:
    merged: dict[Node, Ramp] = {}
    for ramp in ramps:
        if (other := merged.get(ramp.y)) is not None:
            falling = weights.plus(other.falling, ramp.falling)
            ramp = other._replace(falling=falling, rising=weights.plus(other.rising, ramp.rising))
        merged[ramp.y] = ramp
    return [_entrywise(*ramp) for ramp in merged.values()]


def _entrywise(y: Node, falling: Node, rising: Node, source: Any) -> Term:
    if falling is rising and rising.shape:
        return Term(L1Norm().replace(weights=rising), None, [y], source)
    if falling is rising or (falling.number == 0 and not rising.shape):
        return Term(L1Norm() if falling is rising else Hinge(), rising, [y], source)
    return Term(Slopes(falling, rising), None, [y], source)


def _slopes(node: Node) -> tuple[Node, float, float] | None:
    """Write curvature · node as max(low · y, high · y)."""
    if node.op == "abs":
        factor, y = algebra.unscaled(node.inputs[0])
        return y, -abs(factor), abs(factor)
    if node.op not in ("max", "min"):
        return None
    sign = curvature(node)
    lines = [algebra.unscaled(a) for a in node.inputs if a.number != 0]
    y = lines[0][1]
    if y is not lines[-1][1] or y.shape != node.shape:
        return None
    if any(pieces.flatten(a, sign) for a in node.inputs):
        return None
    low, high = sorted([sign * factor for factor, _ in lines] + [0.0] * (2 - len(lines)))
    return y, low, high


def _ramps(node: Node, weight: Node) -> list[Ramp]:
    if (found := _slopes(node)) is None:
        return []
    y, low, high = found
    if low == -high and (pair := algebra.factors(y)) and selects_x(pair[1]):
        y = pair[1]
        weight = apply(lambda w, c: jnp.broadcast_to(w * jnp.abs(c), y.shape), weight, pair[0])
        weight = algebra.uniform(weight)
    if selects_x(y):
        pulled = weights.pull_back(y, weight, _selected)
        parts = {leaf: pulled[leaf] for leaf in y.graph.inputs if leaf in pulled}
    else:
        parts = {_finite_if_unused(y, weight): weight}
    return [
        Ramp(part, weights.times(0.0 - low, own), weights.times(high, own), node.source)
        for part, own in parts.items()
    ]


def _finite_if_unused(y: Node, weight: Node) -> Node:
    """An entry that a mask leaves out may be NaN. The others are the weight's derivative."""
    if not weight.shape or weight.bounds[0] > 0:
        return y
    return apply(lambda y, w: jnp.where((w == 0) & ~jnp.isfinite(y), 1, y), y, weight)


def _selected(node: Node) -> list[Node]:
    if node.op == "gather" and not node.inputs[1].varies:
        fill = node.params["fill_value"]  # It is no entry of x, so it would be lost.
        return [node.inputs[0]] if fill is None or fill == 0 or np.isnan(fill) else []
    return list(node.inputs) if node.op in SELECTING or weights.keeps_entries(node) else []


def selected_leaves(node: Node) -> list[Node]:
    return [a for a in ancestors([node], _selected) if not _selected(a)]


def selects_x(node: Node) -> bool:
    return all(a.op == "input" and a.varies for a in selected_leaves(node))


def _all_entries(y: Node) -> list[Node]:
    """Whole leaves of x that have exactly the entries of y, or else y alone."""
    leaves, pending = [], [y]
    while pending:
        node = pending.pop()
        if weights.keeps_entries(node):
            pending.extend(reversed(node.inputs))
        elif node.op == "input" and node.varies and node not in leaves:
            leaves.append(node)
        else:
            return [y]
    return leaves


def _norm(node: Node, weight: Node) -> Term:
    factor, y = algebra.unscaled(node.inputs[0])
    weight, axes = weights.times(abs(factor), weight), node.params["axes"]
    if node.size == 1:
        return Term(L2Norm(), weight, _all_entries(y), node.source)
    if weight.shape:
        weight = apply(lambda w: jnp.expand_dims(w, axes), weight)
    if y.op == "transpose":
        order = y.params["permutation"]
        y, axes = y.inputs[0], tuple(sorted(order[axis] for axis in axes))
        if weight.shape:
            weight = apply(lambda w: w.transpose(np.argsort(order)), weight)
    norm = L2Norm(axes[0] if len(axes) == 1 else axes)
    if not weight.shape:
        return Term(norm, weight, [y], node.source)
    if y.op != "input":
        y = _finite_if_unused(y, weight)
    return Term(WeightedNorms(weight, norm), None, [y], node.source)


def _maximum(node: Node, weight: Node) -> Term:
    found = pieces.flatten(node, curvature(node))
    assert found is not None
    if node.size == 1 and all(piece.absolute for piece in found):
        y = algebra.side_by_side([piece.node for piece in found])
        return Term(LInfNorm(), weight, _all_entries(y), node.source)
    y = pieces.signed(found)
    if node.size == 1:
        return Term(Max(), weight, _all_entries(y), node.source)
    if not weight.shape:
        return Term(Max(-1), weight, [y], node.source)

    def losing(y: Array) -> Array:
        return ~jax.nn.one_hot(y.argmax(-1), y.shape[-1], dtype=bool)

    weight = apply(lambda w: w[..., None], weight)
    y = _finite_if_unused(y, weight)
    # A row of weight zero must have no ties, so all but its winner are lowered.
    lost = operation("smooth_call", losing, apply(jax.lax.stop_gradient, y), name="losing")
    y = apply(lambda y, w, lost: w * y - ((w == 0) & lost), y, weight, lost)
    return Term(Max(-1), None, [y], node.source)


def ranked_outer(node: Node) -> OuterFunction:
    if node.op == "sum_largest":
        return SumLargest(node.params["k"])
    if node.params["of"] == "eigh":
        return MaxEigenvalue()
    return NuclearNorm() if node.params["summed"] else SpectralNorm()


def _ranked(node: Node, weight: Node) -> Term:
    y, outer = node.inputs[0], ranked_outer(node)
    if node.op == "sum_largest" and y.bare.op == "abs":
        y = apply(lambda a: jnp.concatenate([a, -a], -1), y.bare.inputs[0])
    if not node.shape:
        ys = _all_entries(y) if node.op == "sum_largest" else [y]
        return Term(outer, weight, ys, node.source)
    member_axes = len(y.shape) - len(node.shape)
    if not weight.shape:
        return Term(Mapped(outer, member_axes), weight, [y], node.source)
    if y.op != "input":
        y = _finite_if_unused(y, apply(lambda w: w.reshape(w.shape + (1,) * member_axes), weight))
    return Term(Mapped(outer, member_axes, weight), None, [y], node.source)


def describe(term: Term, names: dict[Node, str]) -> str:
    """Such as `0.1 * L1Norm() of x['w']`."""
    outer, weight = term.outer, term.weight
    if isinstance(outer, WeightedNorms):
        name = f"weights * {outer.norm!r}"
    elif isinstance(outer, Mapped):
        name = f"{'' if outer.weights is None else 'weights * '}{outer.outer!r} summed over a stack"
    elif isinstance(outer, Slopes):
        low, high = outer.falling.number, outer.rising.number
        name = "weights * Hinge()" if low == 0 else "Slopes(low, high)"
        name = name if low is None or high is None else f"Slopes({0 - low:.6g}, {high:.6g})"
    elif isinstance(outer, L1Norm):
        name = "L1Norm(weights)" if isinstance(outer.weights, Node) else "L1Norm()"
    else:
        name = repr(outer).replace("axis=None", "")
    if weight is not None and weight.number != 1:
        name = f"{'weight' if weight.number is None else f'{weight.number:.6g}'} * {name}"

    inputs = (names.get(y, f"Φ{list(y.shape)}") for y in term.ys)
    return f"{name} of {', '.join(inputs)}"
