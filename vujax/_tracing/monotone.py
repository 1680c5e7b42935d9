"""Whether a function rises with all its nested kinks, as the operations after them show.

If it does, it is regular wherever it is finite, and a kink counts unless its weight is zero. That
spares the tests at each point.
"""

from vujax._outer.maximum import Max
from vujax._outer.slopes import Hinge
from vujax._outer.sum_largest import SumLargest
from vujax._tracing import sites
from vujax._tracing.graph import Node, ancestors
from vujax._tracing.plan import Plan
from vujax._tracing.primitives import MOVING, SUMMING
from vujax._tracing.split import Split

# No slope of these is negative, and one that is zero is exactly so.
_RISING = {
    *MOVING,
    *SUMMING,
    *("max", "min", "reduce_max", "reduce_min", "cummax", "cummin", "sum_largest"),
    *("exp", "exp2", "expm1", "log", "log1p", "sqrt", "tanh", "atan", "sinh", "asinh", "logistic"),
    "convert_element_type",
}


def _slope(node: Node, operand: Node) -> int:
    """The sign of the node's derivative in one operand, or 0 if that is not known."""
    if node.twin is not None or node.op in _RISING:
        return 1
    first, last = node.inputs[0], node.inputs[-1]
    if node.op in ("neg", "sub"):
        return 1 if operand is not last else -1 if node.op == "neg" or first is not last else 0
    other = last if operand is first else first
    if node.op in ("mul", "dot_general", "div") and not other.varies:
        is_factor = node.op != "div" or operand is first
        return is_factor * (1 if other.bounds[0] >= 0 else -1 if other.bounds[1] <= 0 else 0)
    return 0


def rises(found: Split, plan: Plan) -> bool:
    if plan.bodies:
        return False
    signs = {found.smooth: 1}

    def include(node: Node, sign: int) -> None:
        signs[node] = sign if signs.get(node, sign) == sign else 0

    for term in found.terms:
        for y in term.ys:
            include(y, int(isinstance(term.outer, Max | Hinge | SumLargest)))
    for node in reversed(ancestors(list(signs), sites.differentiated_inputs)):
        for operand in sites.differentiated_inputs(node):
            include(operand, signs[node] * _slope(node, operand))
    kinks = [node for node in (*plan.places, *plan.shares) if node.op != "input"]
    return all(signs.get(node) == (-1 if node.op.endswith("min") else 1) for node in kinks)
