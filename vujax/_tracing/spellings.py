"""Rewrite the many spellings of a kink as one, and drop the kinks that are none.

Besides JAX's own `abs`, `max`, `min`, `reduce_max` and `reduce_min`, this leaves `norm`,
`power` and the operations of `ranks`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from vujax._outer.euclidean import L2Norm
from vujax._tracing import algebra, ranks
from vujax._tracing.algebra import Affine, Axes, combination, ratio
from vujax._tracing.graph import Node, apply, operation, scalar

_DIRECTIONS = {"gt": 1.0, "ge": 1.0, "lt": -1.0, "le": -1.0}


def respell(node: Node, drop: bool = True, for_slopes: bool = False) -> Node:
    """An equal node in the standard spelling. Without `drop`, it keeps every kink.

    With `for_slopes`, it also replaces the powers that have a slope at zero.
    """
    if node.op == "convert_element_type" and node.dtype == node.inputs[0].dtype:
        return node.inputs[0]
    if node.varies and node.is_real:
        for rule in _RULES.get(node.op, ()):
            if (drop or rule not in _DROPPING) and (equal := rule(node)) is not None:
                node.graph.rewritten += rule in _DROPPING
                equal = _shaped(equal, node)
                return _masking(equal, node) if rule in _MASKING else equal
        if for_slopes and node.op == "pow":
            return _sloped_power(node)
    return node


def _shaped(node: Node, like: Node) -> Node:
    if node.shape == like.shape:
        return node
    reshape = jnp.reshape if node.size == like.size else jnp.broadcast_to
    return apply(lambda a: reshape(a, like.shape), node)


def _masking(equal: Node, written: Node) -> Node:
    """`equal`, but as written where it is NaN: a comparison masks a NaN, and a maximum does not.

    A term is made of the twin, so there the NaN stays, and the status reports it.
    """
    node = operation(
        "smooth_call", lambda a, b: jnp.where(jnp.isnan(a), b, a), equal, written, name="masking"
    )
    node.twin, node.bounds = equal, equal.bounds
    return node


def _plus_zero(node: Node) -> Node | None:
    a, b = node.inputs
    return a if b.number == 0 else b if a.number == 0 else None


def _dominated(node: Node) -> Node | None:
    for a, b in (node.inputs, node.inputs[::-1]):
        wins = a.bounds[0] >= b.bounds[1] if node.op == "max" else a.bounds[1] <= b.bounds[0]
        if a is b or (wins and a.varies):
            return a
    return None


def _one_competitor(node: Node) -> Node | None:
    return node.inputs[0] if node.size == node.inputs[0].size else None


def _modulus(node: Node) -> Node | None:
    (y,) = node.inputs
    return None if y.is_real else _norm(apply(lambda z: jnp.stack([z.real, z.imag]), y), (0,))


def _one_sign(node: Node) -> Node | None:
    (y,) = node.inputs
    return y if y.bounds[0] >= 0 else apply(jnp.negative, y) if y.bounds[1] <= 0 else None


def _known_case(node: Node) -> Node | None:
    case = node.inputs[0].number
    return None if case is None else node.inputs[1 + int(case)]


def _first_power(node: Node) -> Node | None:
    return node.inputs[0] if algebra.power(node) == 1 else None


def _clamp(node: Node) -> Node:
    return apply(lambda low, y, high: jnp.minimum(jnp.maximum(y, low), high), *node.inputs)


def _norm(y: Node, axes: Axes) -> Node:
    if not axes:
        return apply(jnp.abs, y)
    return operation("norm", lambda a: L2Norm(axes).norms(a).squeeze(axes), y, axes=axes)


def _root(node: Node) -> Node | None:
    if node.op == "pow" and algebra.power(node) != 0.5:
        return None
    if (parts := algebra.squares(node.inputs[0])) is None:
        return None
    if len(parts) == 1:
        return _norm(*parts[0])
    joined = algebra.side_by_side([algebra.rows(*part, node.shape) for part in parts])
    return _norm(joined, (len(node.shape),))


def _even_power(node: Node) -> Node | None:
    """An even power of a norm or a magnitude is smooth."""
    exponent = algebra.power(node)
    if node.op == "mul" and exponent is None:
        return _weighted_square(node)
    if exponent is None or exponent <= 0 or exponent % 2:
        return None
    square = _square(node.inputs[0], algebra.DEPTH)
    if square is None or exponent == 2:
        return square
    return apply(lambda a: a ** int(exponent // 2), square)


def _whole_power(y: Node, exponent: float) -> Node | None:
    """A power of a magnitude, a ReLU or a norm as one `power`. It takes in the first two."""
    others = [a for a in y.inputs if a.number != 0]
    if y.op not in ("abs", "norm") and (y.op != "max" or len(others) != 1):
        return None
    base = jnp.abs if y.op == "abs" else jax.nn.relu
    operand, params = y if y.op == "norm" else others[0], {"is_even": y.op == "abs"}
    return operation("power", lambda a: base(a) ** exponent, operand, exponent=exponent, **params)


def _sloped_power(node: Node) -> Node:
    """A fractional power above 1 is no kink. Below 2, one of a kink is kept whole."""
    exponent, y = algebra.power(node), node.inputs[0]
    if exponent is None or exponent < 1 or not exponent % 1:
        return node
    equal = _whole_power(y.bare, exponent) if exponent < 2 else None
    equal = equal or operation("smooth_call", lambda a: a**exponent, y, exponent=exponent)
    equal.bounds = node.bounds
    return _shaped(equal, node)


def _weighted_square(node: Node) -> Node | None:
    """(c · r) · r, which is how Python reads `c * r * r`."""
    for scaled, base in (node.inputs, node.inputs[::-1]):
        if base in scaled.inputs and (pair := algebra.factors(scaled)) and pair[1] is base:
            square = _square(base, algebra.DEPTH)
            return square and apply(jnp.multiply, pair[0], square)
    return None


def _square(node: Node, depth: int) -> Node | None:
    """The square of a norm or a magnitude, written without it."""
    node = node.bare
    if node.op in ("abs", "norm"):
        node.graph.squared.append(node)
        return apply(lambda y: jnp.sum(y * y, node.params.get("axes", ())), node.inputs[0])
    if depth and (algebra.is_reshape(node) or node.op in ("broadcast_in_dim", "slice")):
        inner = _square(node.inputs[0], depth - 1)
        return inner and node.on([inner])
    if depth and (pair := algebra.factors(node)) and (inner := _square(pair[1], depth - 1)):
        return apply(lambda c, a: c * c * a, pair[0], inner)
    return None


def _positive_when(condition: Node) -> Affine:
    """What is positive where the condition holds and negative where it fails."""
    sign = _DIRECTIONS.get(condition.op)
    if sign is None or not condition.varies or not condition.inputs[0].is_real:
        return {}
    return combination((sign, condition.inputs[0]), (-sign, condition.inputs[1]))


def _two_slopes(r: Node, condition: Node, if_false: Node, if_true: Node) -> Node | None:
    """r times a slope that switches, if it does so where r is zero."""
    if (direction := ratio(combination((1, r)), _positive_when(condition))) is None:
        return None

    def bend(r: Array, below: Array, above: Array) -> Array:
        return below * r + (above - below) * jnp.maximum(r, 0)

    below, above = map(algebra.uniform, (if_false, if_true)[:: 1 if direction > 0 else -1])
    if below.number is None or above.number is None:
        return apply(bend, r, below, above)
    extreme = jnp.maximum if above.number > below.number else jnp.minimum
    slopes = below.number, above.number
    return apply(lambda r: extreme(*(c * r if c else 0.0 for c in slopes)), r)


def _where(node: Node) -> Node | None:
    if len(node.inputs) != 3 or not (switch := _positive_when(node.inputs[0])):
        return None
    condition, if_false, if_true = node.inputs
    if (direction := ratio(combination((1, if_true), (-1, if_false)), switch)) is not None:
        return apply(jnp.maximum if direction > 0 else jnp.minimum, if_false, if_true)
    pairs = [algebra.factors(a) or (scalar(1, a), a) for a in (if_false, if_true)]
    for _, r in pairs:
        slopes = [a if a.number == 0 else c if a is r else None for c, a in pairs]
        if slopes[0] and slopes[1]:
            return _two_slopes(r, condition, slopes[0], slopes[1])
    return None


def _step(node: Node, depth: int) -> tuple[Node, Node, Node] | None:
    """A comparison, and the node's values where it fails and holds, if nothing else varies."""
    if node.op in _DIRECTIONS:
        false, true = (apply(lambda a, v=v: jnp.full(a.shape, v), node) for v in (False, True))
        return node, false, true
    varying = [a for a in node.inputs if a.varies]
    passes = node.op in ("convert_element_type", "select_n", "add", "sub", "mul", "neg")
    if not (depth and passes and len(varying) == 1 and (inner := _step(varying[0], depth - 1))):
        return None
    false, true = (node.on([b if a.varies else a for a in node.inputs]) for b in inner[1:])
    return inner[0], false, true


def _times_step(node: Node) -> Node | None:
    """r · sign(r), r · (r > 0), r · (q − (r < 0)) and the like."""
    for r, step in (node.inputs, node.inputs[::-1]):
        if step.op == "sign" and step.inputs[0] is r:
            return apply(jnp.abs, r)
        if r.varies and (found := _step(step, 4)):
            return _two_slopes(r, *found)
    return None


_RULES: dict[str, tuple[Callable[[Node], Node | None], ...]] = {
    "add": (_plus_zero,),
    "abs": (_modulus, _one_sign),
    "max": (_dominated,),
    "min": (_dominated,),
    "clamp": (_clamp,),
    "select_n": (_known_case, _where),
    "mul": (_even_power, _times_step),
    "square": (_even_power,),
    "integer_pow": (_first_power, _even_power),
    "pow": (_first_power, _even_power, _root),
    "sqrt": (_root,),
    "slice": (ranks.end,),
    "squeeze": (ranks.end,),
    "reduce_sum": (ranks.total,),
    "reduce_max": (_one_competitor, ranks.extreme),
    "reduce_min": (_one_competitor, ranks.extreme),
}
_DROPPING = {_dominated, _one_sign, _even_power, ranks.total}
_MASKING = {_where, _times_step}
