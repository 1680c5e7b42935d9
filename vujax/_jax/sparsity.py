"""Which inputs each output of a linear JAX function depends on, read from its program.

A pattern is a sparse matrix with a row for each entry of an array, and a column for each input. One
more column marks the rows that depend on too many inputs to list, or in a way that is not known.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from vujax._jax.programs import CALLS, ENTRYWISE_LINEAR, MOVING, bind, interpret

Pattern: TypeAlias = sparse.csr_array
Constant = Callable[[], Any]  # gives a value that is known while tracing, or None

# A stencil, or one stage of a trajectory, has fewer entries than this.
WIDEST_ROW = 64


def patterns(linear: Callable[[jax.Array], Any], like: jax.Array) -> list[Pattern]:
    """The pattern of each array that a linear function of one vector returns."""
    traced = jax.make_jaxpr(linear)(like)
    identity = sparse.eye_array(len(like), len(like) + 1, dtype=bool, format="csr")
    with jax.core.eval_context():
        found = interpret(traced, [identity], _read, CALLS)
    pairs = zip(found, traced.out_avals, strict=True)
    blank = functools.partial(_unrelated, len(like) + 1)
    return [a if sparse.issparse(a) else blank(aval.size) for a, aval in pairs]


def is_wide(pattern: Pattern) -> np.ndarray:
    return pattern[:, [pattern.shape[1] - 1]].toarray().ravel()


def _unrelated(columns: int, rows: int) -> Pattern:
    return Pattern((rows, columns), dtype=bool)


def _marks(wide: np.ndarray, columns: int) -> Pattern:
    (rows,) = np.nonzero(wide)
    return Pattern((wide[rows], (rows, np.full_like(rows, columns - 1))), (len(wide), columns))


def _capped(pattern: Pattern) -> Pattern:
    wide = np.diff(pattern.indptr) > WIDEST_ROW
    if not wide.any():
        return pattern
    return sparse.diags_array(~wide, dtype=bool) @ pattern + _marks(wide, pattern.shape[1])


def _sum_into(targets: np.ndarray, size: int, pattern: Pattern) -> Pattern:
    """Add each row to its target. Those with a negative one are dropped."""
    (rows,) = np.nonzero(targets >= 0)
    adding = Pattern((np.ones(len(rows), bool), (targets[rows], rows)), (size, len(targets)))
    return _capped(adding @ pattern)


def _read(eqn: Any, operands: list) -> Sequence[Pattern | Constant]:
    def constant(value: Any) -> Constant:
        return lambda: None if isinstance(value, jax.core.Tracer) else value

    operands = [a if sparse.issparse(a) or callable(a) else constant(a) for a in operands]
    return (_through if any(map(sparse.issparse, operands)) else _folded)(eqn, operands)


def _folded(eqn: Any, operands: Sequence) -> list:
    """The results of an operation on constants, computed only if they are asked for."""

    @functools.cache
    def results() -> list | None:
        values = []
        for operand in operands:
            if eqn.effects or (value := operand()) is None:
                return None
            values.append(value)
        return bind(eqn, values)

    return [lambda k=k: (found := results()) and found[k] for k in range(len(eqn.outvars))]


def _through(eqn: Any, operands: Sequence) -> Sequence[Pattern]:
    op, columns = eqn.primitive.name, next(a for a in operands if sparse.issparse(a)).shape[1]
    shapes, shape = [atom.aval.shape for atom in eqn.invars], eqn.outvars[0].aval.shape
    filled = [
        a if sparse.issparse(a) else _unrelated(columns, math.prod(own))
        for a, own in zip(operands, shapes, strict=True)
    ]
    found: Sequence[Pattern] | None = None
    if op in ENTRYWISE_LINEAR:
        pairs = zip(filled, shapes, strict=True)
        spread = [a if own == shape else a[_places(own, shape)] for a, own in pairs]
        found = [_capped(sum(spread[1:], spread[0]))]
    elif op == "reduce_sum":
        kept = [1 if axis in eqn.params["axes"] else n for axis, n in enumerate(shapes[0])]
        found = [_sum_into(_places(kept, shapes[0]), math.prod(shape), filled[0])]
    elif op == "dot_general":
        found = [_product(eqn, operands, shapes)]
    elif op == "conv_general_dilated":
        found = _convolved(eqn, operands, shapes)
    elif op == "bcoo_dot_general":
        found = _sparse_product(eqn, operands, shapes)
    elif op in MOVING:
        found = _moved(eqn, operands, filled[: MOVING[op]], shapes)
    elif op in ("scatter-add", "scatter") and (indices := operands[1]()) is not None:
        options = {name: eqn.params[name] for name in ("dimension_numbers", "mode")}
        scatter = functools.partial(jax.lax.scatter_add, jnp.zeros(shape), indices, **options)
        numbers = np.arange(1.0, math.prod(shape) + 1).reshape(shape)
        (targets,) = jax.vjp(scatter, jnp.zeros(shapes[2]))[1](jnp.asarray(numbers))
        found = [filled[0] + _sum_into(np.ravel(targets).astype(int) - 1, numbers.size, filled[2])]
    return found or [_marks(np.ones(var.aval.size, bool), columns) for var in eqn.outvars]


def _places(shape: Sequence[int], broadcast: Sequence[int]) -> np.ndarray:
    return np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), broadcast).ravel()


def _moved(eqn: Any, operands: Sequence, data: list[Pattern], shapes: list) -> list[Pattern] | None:
    """Run the operation on the numbers of the rows. Zero stands for a fill value."""
    if eqn.primitive.name in ("reshape", "squeeze") and eqn.params.get("dimensions") is None:
        return data
    indices = [operand() for operand in operands[len(data) :]]
    if any(index is None for index in indices):
        return None
    starts = np.cumsum([1, *(a.shape[0] for a in data)])
    numbers = [
        np.arange(start, end, dtype=np.int32).reshape(shape)
        for start, end, shape in zip(starts, starts[1:], shapes, strict=False)
    ]
    rows = sparse.vstack([_unrelated(data[0].shape[1], 1), *data], "csr")
    fill = {"fill_value": 0} if "fill_value" in eqn.params else {}
    return [rows[np.ravel(a)] for a in bind(eqn, [*numbers, *indices], **fill)]


def _product(eqn: Any, operands: Sequence, shapes: list) -> Pattern:
    """A product with a factor whose zeros count if it is a constant, without batch axes."""
    side = int(sparse.issparse(operands[1]))
    summed, shared = eqn.params["dimension_numbers"]

    def arranged(array: Any, side: int) -> np.ndarray:
        """With three axes: those of the batch, the free ones, and the summed ones."""
        free = [k for k in range(len(shapes[side])) if k not in (*summed[side], *shared[side])]
        groups = shared[side], free, summed[side]
        lengths = [math.prod(shapes[side][k] for k in group) for group in groups]
        return (
            np.reshape(array, shapes[side])
            .transpose(*(k for g in groups for k in g))
            .reshape(lengths)
        )

    rows = arranged(np.arange(operands[side].shape[0]), side)
    (batch, free, length), pattern = rows.shape, operands[side][rows.ravel()]
    others = math.prod(eqn.outvars[0].aval.shape) // max(batch * free, 1)
    factor = operands[1 - side]() if batch == 1 else None
    if factor is not None and np.count_nonzero(factor) <= WIDEST_ROW * others:
        entries = Pattern(arranged(np.asarray(factor) != 0, 1 - side)[0])
        found = _capped(sparse.kron(sparse.eye_array(free, dtype=bool), entries, "csr") @ pattern)
        places = np.arange(free * others).reshape(1, free, others)
    else:
        found = _sum_into(_places((batch * free, 1), (batch * free, length)), batch * free, pattern)
        places = _places((batch, free, 1), (batch, free, others)).reshape(batch, free, others)
    return found[(places.swapaxes(1, 2) if side else places).ravel()].astype(bool)


def _convolved(eqn: Any, operands: Sequence, shapes: list) -> list[Pattern] | None:
    """With one entry of its kernel alone, a convolution only moves entries."""
    side = int(sparse.issparse(operands[1]))
    pattern, kernel, size = operands[side], operands[1 - side](), math.prod(shapes[1 - side])
    entries = np.arange(size) if kernel is None else np.flatnonzero(kernel)
    if (
        len(entries)
        > WIDEST_ROW * eqn.outvars[0].aval.shape[eqn.params["dimension_numbers"].out_spec[1]]
    ):
        return None
    numbers = np.arange(1, pattern.shape[0] + 1, dtype=np.float32).reshape(shapes[side])
    rows = sparse.vstack([_unrelated(pattern.shape[1], 1), pattern], "csr")
    found = _unrelated(pattern.shape[1], eqn.outvars[0].aval.size)
    for entry in entries:
        alone = np.float32(np.arange(size) == entry).reshape(shapes[1 - side])
        pair = (alone, numbers) if side else (numbers, alone)
        (moved,) = bind(eqn, pair, preferred_element_type=None)
        found += rows[np.rint(np.ravel(moved)).astype(int)]
    return [_capped(found)]


def _sparse_product(eqn: Any, operands: Sequence, shapes: list) -> list[Pattern] | None:
    """A `BCOO` matrix, or its transpose, times a vector or a matrix."""
    (summed, other), shared = eqn.params["dimension_numbers"]
    shape, indices = eqn.params["lhs_spinfo"].shape, operands[1]()
    is_plain = len(shape) == 2 and shapes[1][1:] == (2,) and not shared[0] and tuple(other) == (0,)
    if not (is_plain and sparse.issparse(operands[2])) or indices is None:
        return None
    places = np.asarray(indices)[np.all(np.asarray(indices) < shape, 1)]  # the rest is padding
    matrix = Pattern((np.ones(len(places), bool), tuple(places.T)), shape)
    columns = sparse.eye_array(math.prod(shapes[2][1:]), dtype=bool)
    return [_capped(sparse.kron(matrix if summed[0] else matrix.T, columns, "csr") @ operands[2])]
