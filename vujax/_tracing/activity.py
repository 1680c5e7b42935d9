"""Whether a point sits on the kinks of some operations."""

import functools
from collections.abc import Callable, Collection, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from vujax._jax import control
from vujax._jax.varying import vary_like
from vujax._linalg.arrays import epsilon, probe
from vujax._tracing import sites, weights
from vujax._tracing.gaps import Point, band, gap
from vujax._tracing.graph import Node, ancestors
from vujax._tracing.plan import Plan
from vujax._tracing.primitives import COMPARING, LOOPING, MOVING, SMOOTH_ENTRYWISE
from vujax._tracing.values import Values

Mask = Array | None  # the entries of a node that reach the result; None stands for all
Roots = Sequence[tuple[Node, Callable[[Point], Array] | None]]

# Over this many times the distance, a square is told from a straight line beyond doubt.
_FURTHER = 16.0
_ENTRYWISE = SMOOTH_ENTRYWISE | {"abs", "sqrt", "pow", "power", "convert_element_type"}


def if_any(flags: Array, check: Callable[[], Array], otherwise: Array) -> Array:
    """Run a costly check only if a flag is set, under `vmap` too."""
    return control.cond(
        control.batch_max(flags.any().astype(jnp.int32)) > 0, check, lambda: otherwise
    )


def active(
    found: Sequence[Node],
    roots: Roots,
    values: Values,
    always: Collection[Node] = (),
    plan: Plan | None = None,
) -> Array:
    """One flag for each of `sites.flattened(found)`. `values` must carry no derivatives.

    A continuous kink does not count in entries that do not reach the roots, such as a branch not
    taken, nor in entries that stay at zero near x. The kinks in `always` count in every entry.
    With a plan, only what it leaves in a loop counts, and no choice between branches that agree.
    """
    if not found:
        return jnp.zeros(0, bool)
    at = Point(values)
    excusable = [n for n in found if not (n.op in LOOPING or sites.jumps(n) or n in always)]
    masks = _masks(roots, at, excusable)
    hits = {node: _on_kink(node, at) for node in found if node.op not in LOOPING}
    for node in excusable:
        if (mask := masks.get(node)) is not None:
            hits[node] &= mask if hits[node].shape == node.shape else mask.any()
    flags = {node: hit.any() for node, hit in hits.items()}

    def moving() -> Array:
        nearby = Point(_nudged(values, found[0].graph.inputs))
        gaps = (gap(node, nearby) for node in excusable)
        stuck = [(distance == 0) & (size == 0) for distance, size in gaps]
        return jnp.stack([(hits[n] & ~s).any() for n, s in zip(excusable, stuck, strict=True)])

    if excusable:
        suspects = jnp.stack([flags[node] for node in excusable])
        flags.update(zip(excusable, if_any(suspects, moving, suspects), strict=True))
    for node, choices in _choices(found, roots).items() if plan else ():
        check = functools.partial(_branches_part, node, choices, hits[node], values)
        flags[node] = if_any(flags[node], check, flags[node])
    return jnp.concatenate(
        [flags[n][None] if n in flags else _within(n, values, plan) for n in found]
    )


def _choices(found: Sequence[Node], roots: Roots) -> dict[Node, list[Node]]:
    """For each comparison that only chooses between real branches, where it does so."""
    users: dict[Node, list[Node]] = {node: [] for node in found if node.op in COMPARING}
    for user in ancestors((node for node, _ in roots), sites.moving_inputs) if users else ():
        for operand in users.keys() & sites.moving_inputs(user):
            users[operand].append(user)
    return {
        node: own
        for node, own in users.items()
        if own and all(a.op == "select_n" and a.is_real for a in own)
    }


def _branches_part(node: Node, choices: list[Node], hits: Array, values: Values) -> Array:
    """Whether branches differ in value or slope: their distance does not grow like a square."""

    def distances(length: Array) -> list[Array]:
        at = Point(_nudged(values, node.graph.inputs, length))
        pairs = [choice.inputs[1:] for choice in choices]
        noise = [8 * epsilon(a.dtype) * (at.size(a) + at.size(b)) for a, b in pairs]
        apart = [jnp.abs(at.value(a) - at.value(b)) for a, b in pairs]
        return [jnp.stack([a - n, a + n]) for a, n in zip(apart, noise, strict=True)]

    parted = []
    for each in jax.lax.map(distances, jnp.array([1.0, -1.0, _FURTHER, -_FURTHER])):
        near, far = each[:2, 0].max(0), each[2:, 1].max(0)
        parted.append(jnp.any(hits & ~(near <= far / _FURTHER**1.5)))
    return jnp.stack(parted).any()


def _on_kink(node: Node, at: Point) -> Array:
    distance, size = gap(node, at)
    return distance <= band(size) * jnp.where(size < jnp.inf, size, 0)


def _nudged(values: Values, inputs: Sequence[Node], length: Array | float = 1.0) -> Values:
    """The values at a point close to x, in general position."""
    nodes = [node for node in inputs if node.varies and node.is_real]
    x = [jnp.asarray(values.peek(node)) for node in nodes]
    moved = [
        a
        + jnp.asarray(length, a.dtype)
        * epsilon(a.dtype) ** 0.5
        * jnp.where(a == 0, 1, a)
        * direction
        for a, direction in zip(x, probe(x), strict=True)
    ]

    def unmoved(node: Node) -> Array | None:
        return values.peek(node) if not node.varies or node.op == "input" else None

    return Values(zip(nodes, moved, strict=True), unmoved)


def _masks(roots: Roots, at: Point, wanted: Sequence[Node]) -> dict[Node, Mask]:
    """The entries that reach the roots, for the wanted nodes and those on the way to them."""
    leading = set(wanted)
    order = ancestors((node for node, _ in roots), sites.differentiated_inputs)
    for node in order:
        if any(a in leading for a in sites.differentiated_inputs(node)):
            leading.add(node)
    masks: dict[Node, Mask] = {}

    def include(node: Node, mask: Mask) -> None:
        other = masks.get(node, mask)
        masks[node] = (
            None if mask is None or other is None else mask if other is mask else mask | other
        )

    for node, choose in roots:
        if node in leading:
            include(node, choose and choose(at))
    for node in reversed(order):
        followed = [a for a in sites.differentiated_inputs(node) if a in leading]
        if node.twin in followed:
            include(node.twin, masks[node])
            continue
        for position, operand in enumerate(node.inputs):
            if operand in followed:
                include(operand, _reaching(node, position, masks[node], at))
    return masks


def _reaching(node: Node, position: int, mask: Mask, at: Point) -> Mask:
    """The entries of one input that reach the entries of the node in `mask`."""
    operand, own = node.inputs[position], None
    if node.op in ("reduce_max", "reduce_min", "reduce_sum", "norm"):
        axes = tuple(node.params["axes"])
        mask = (
            None if mask is None else jnp.broadcast_to(jnp.expand_dims(mask, axes), operand.shape)
        )
        if node.op in ("reduce_max", "reduce_min"):
            own = at.value(operand) == jnp.expand_dims(at.value(node), axes)
    elif node.op in ("max", "min") and operand.shape == node.shape:
        own = at.value(operand) == at.value(node)
    elif node.op == "select_n":
        own = jnp.broadcast_to(at.value(node.inputs[0]).astype(int) == position - 1, node.shape)
    elif node.op in MOVING and weights.is_linear(node):
        if mask is None and weights.keeps_entries(node):
            return None
        fixed = [at.value(a) for a in node.inputs if not a.varies]
        return (
            weights.transpose(node, position, jnp.asarray(True if mask is None else mask), fixed)
            > 0
        )
    elif node.op not in _ENTRYWISE or operand.shape != node.shape:
        return None
    return own if mask is None else mask if own is None else mask & own


def _within(node: Node, values: Values, plan: Plan | None) -> Array:
    """Run a loop or a branch again, and watch its kinks."""
    inputs, bodies = values.many(node.inputs), sites.bodies(node)
    plans = plan.bodies.get(node.results[0]) if plan else None

    def run(i: int, inputs: Sequence[Array], outputs: int) -> tuple[list[Array], Array]:
        body, own = bodies[i], plans[i] if plans else None
        values = Values(zip(body.inputs, inputs, strict=True))
        results = [jnp.asarray(a) for a in values.many(body.outputs[:outputs])]
        roots = [(node, None) for node in body.outputs]
        flags = active(own.left if own else body.sites, roots, values, plan=own)
        return results, jnp.full_like(quiet[i], flags.any()) if own else flags

    quiet = [jnp.zeros(len(sites.flattened(body.sites)), bool) for body in bodies]
    if node.op == "cond":

        def branch(i: int) -> Callable[[], Array]:
            return lambda: vary_like(
                jnp.concatenate([*quiet[:i], run(i, inputs[1:], 0)[1], *quiet[i + 1 :]]),
                inputs,
            )

        return lax.switch(inputs[0], [branch(i) for i in range(len(bodies))])
    if node.op == "scan":
        start, carries = sites.scan_layout(node)

        def turn(state: tuple, sliced: list) -> tuple[tuple, None]:
            carry, flags = run(0, [*inputs[:start], *state[0], *sliced], carries)
            return (carry, state[1] | flags), None

        state, xs = (inputs[start : start + carries], quiet[0]), inputs[start + carries :]
        return control.scan(turn, state, xs, node.params["length"], node.params["reverse"])[0][1]
    if node.op == "while":
        tests, steps = node.params["cond_nconsts"], node.params["body_nconsts"]

        def test(carry: list, seen: Array, flags: Array) -> tuple:
            (going,), tested = run(0, [*inputs[:tests], *carry], 1)
            return going.any(), carry, seen | jnp.concatenate([tested, flags])

        def step(state: tuple) -> tuple:
            operands = [*inputs[tests : tests + steps], *state[1]]
            carry, flags = run(1, operands, len(node.results))
            return test(carry, state[2], flags)

        first = test(inputs[tests + steps :], jnp.concatenate(quiet), quiet[1])
        return control.while_loop(lambda state: state[0], step, first)[2]
    closed_over = inputs[: node.params["const_lengths"].matvec]
    solution = values.many(node.results[: len(bodies[0].inputs) - len(closed_over)])
    return run(0, [*closed_over, *solution], 0)[1]
