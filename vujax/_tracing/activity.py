"""Whether a point sits on the kinks of some operations."""

from collections.abc import Callable, Collection, Sequence

import jax.numpy as jnp
from jax import Array, lax

from vujax._jax import control
from vujax._jax.varying import vary_like
from vujax._linalg.arrays import epsilon, probe, rounding
from vujax._tracing import sites, weights
from vujax._tracing.gaps import Point, gap
from vujax._tracing.graph import Node, Values, ancestors
from vujax._tracing.primitives import LOOPING, MOVING, SMOOTH_ENTRYWISE

Mask = Array | None  # the entries of a node that reach the result; None stands for all
Roots = Sequence[tuple[Node, Callable[[Point], Array] | None]]

_ENTRYWISE = SMOOTH_ENTRYWISE | {"abs", "sqrt", "pow", "convert_element_type"}


def if_any(flags: Array, check: Callable[[], Array], otherwise: Array) -> Array:
    """Run a costly check only if a flag is set, under `vmap` too."""
    return control.cond(
        control.batch_max(flags.any().astype(jnp.int32)) > 0, check, lambda: otherwise
    )


def active(
    found: Sequence[Node], roots: Roots, values: Values, always: Collection[Node] = ()
) -> Array:
    """One flag for each of `sites.flattened(found)`. `values` must carry no derivatives.

    A continuous kink does not count in entries that do not reach the roots, such as a branch not
    taken, nor in entries that stay at zero near x. The kinks in `always` count in every entry.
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
    return jnp.concatenate([flags[n][None] if n in flags else _within(n, values) for n in found])


def _on_kink(node: Node, at: Point) -> Array:
    distance, size = gap(node, at)
    # In float32 a wider band would catch some unit of any sizeable network by chance.
    band = rounding(size.dtype) if size.dtype == jnp.float64 else 2 * epsilon(size.dtype)
    return distance <= band * jnp.where(size < jnp.inf, size, 0)


def _nudged(values: Values, inputs: Sequence[Node]) -> Values:
    """The values at a point close to x, in general position."""
    nodes = [node for node in inputs if node.varies and node.is_real]
    x = [jnp.asarray(values.peek(node)) for node in nodes]
    moved = [
        a + epsilon(a.dtype) ** 0.5 * jnp.where(a == 0, 1, a) * direction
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


def _run(body: sites.Body, inputs: Sequence[Array], outputs: int) -> tuple[list[Array], Array]:
    values = Values(zip(body.inputs, inputs, strict=True))
    results = [jnp.asarray(a) for a in values.many(body.outputs[:outputs])]
    return results, active(body.sites, [(node, None) for node in body.outputs], values)


def _within(node: Node, values: Values) -> Array:
    """Run a loop or a branch again, and watch its kinks."""
    inputs, bodies = values.many(node.inputs), sites.bodies(node)
    quiet = [jnp.zeros(len(sites.flattened(body.sites)), bool) for body in bodies]
    if node.op == "cond":

        def branch(i: int) -> Callable[[], Array]:
            return lambda: vary_like(
                jnp.concatenate([*quiet[:i], _run(bodies[i], inputs[1:], 0)[1], *quiet[i + 1 :]]),
                inputs,
            )

        return lax.switch(inputs[0], [branch(i) for i in range(len(bodies))])
    if node.op == "scan":
        start, carries = sites.scan_layout(node)

        def turn(state: tuple, sliced: list) -> tuple[tuple, None]:
            carry, flags = _run(bodies[0], [*inputs[:start], *state[0], *sliced], carries)
            return (carry, state[1] | flags), None

        state, xs = (inputs[start : start + carries], quiet[0]), inputs[start + carries :]
        return control.scan(turn, state, xs, node.params["length"], node.params["reverse"])[0][1]
    if node.op == "while":
        tests, steps = node.params["cond_nconsts"], node.params["body_nconsts"]

        def test(carry: list, seen: Array, flags: Array) -> tuple:
            (going,), tested = _run(bodies[0], [*inputs[:tests], *carry], 1)
            return going.any(), carry, seen | jnp.concatenate([tested, flags])

        def step(state: tuple) -> tuple:
            operands = [*inputs[tests : tests + steps], *state[1]]
            carry, flags = _run(bodies[1], operands, len(node.results))
            return test(carry, state[2], flags)

        first = test(inputs[tests + steps :], jnp.concatenate(quiet), quiet[1])
        return control.while_loop(lambda state: state[0], step, first)[2]
    closed_over = inputs[: node.params["const_lengths"].matvec]
    solution = values.many(node.results[: len(bodies[0].inputs) - len(closed_over)])
    return _run(bodies[0], [*closed_over, *solution], 0)[1]
