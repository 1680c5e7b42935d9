"""What the functions of single entries share."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vujax._function.local_model import LocalModel
from vujax._function.outer import OuterFunction
from vujax._function.parameter import parameter
from vujax._function.protocol import Outer
from vujax._jax.pytree import PyTree


def clip(y: Array, low: Array | float, high: Array | float) -> Array:
    """`jnp.clip` with a derivative of 0 or 1 in y, never the ½ that a tie would give."""
    return jnp.where(y <= low, low, jnp.where(y >= high, high, y))


class IntervalModel(LocalModel):
    """Each entry's subgradient ranges over [low, high], and is kinked where y = `corner`."""

    low: Array
    high: Array
    corner: Array

    is_coordinatewise: ClassVar[bool] = True

    def equations(self, y: Array) -> Array:
        return y - self.corner

    def project(self, s: Array) -> Array:
        return clip(s, self.low, self.high)

    def lagrangian(self, s: Array, y: Array) -> Array:
        return super().lagrangian(s, y - self.corner)

    def project_v(self, w: Array) -> Array:
        return jnp.where(self.enforced, w, 0)


class EntrywiseFunction(OuterFunction):
    """Each parameter is a scalar, an array that broadcasts to y, or a pytree like y of those."""

    is_entrywise: ClassVar[bool] = True

    def _set(self, name: str, value: PyTree, low: float = -np.inf, high: float = np.inf) -> None:
        def is_numbers(node: Any) -> bool:
            return isinstance(node, list) and all(np.isscalar(item) for item in node)

        checked = jax.tree.map(lambda a: parameter(a, name, low, high), value, is_leaf=is_numbers)
        vars(self)[name] = checked

    def blocks(self, y: PyTree) -> list[tuple[Outer, list]]:
        treedef: Any
        leaves, treedef = jax.tree.flatten(y)

        def spread(name: str, value: PyTree) -> list:
            if treedef == jax.tree.structure(value):
                return jax.tree.leaves(value)
            if jax.tree_util.all_leaves([value]):
                by_leaf = np.shape(value) == (len(leaves),) and (
                    isinstance(y, list) or not any(map(np.ndim, leaves))
                )
                if (
                    by_leaf
                    and len(leaves) > 1
                    and all(np.shape(a)[-1:] == value.shape for a in leaves)
                ):
                    raise ValueError(
                        f"The {name} could be one for each array of the list, or one for each "
                        "entry of the arrays. Say which with vu.separable."
                    )
                return list(value) if by_leaf else [value] * len(leaves)
            if len(leaves) == 1 and isinstance(value, list | tuple):
                return [jnp.asarray(value)]
            raise ValueError(f"The {name} must be one array, or have the structure {treedef}.")

        columns = {name: spread(name, value) for name, value in vars(self).items()}
        return [
            (self.replace(**{name: column[i] for name, column in columns.items()}), [leaf])
            for i, leaf in enumerate(leaves)
        ]

    def check_shape(self, shape: tuple[int, ...]) -> None:
        for name, value in vars(self).items():
            sizes = zip(np.shape(value)[::-1], shape[::-1], strict=False)
            if np.ndim(value) > len(shape) or any(a not in (1, b) for a, b in sizes):
                raise ValueError(
                    f"The {name} of {type(self).__name__}, of shape {np.shape(value)}, must "
                    f"broadcast to the shape of its input, {shape}."
                )


def like(y: Array, *values: Any) -> list[Array]:
    return [jnp.broadcast_to(jnp.asarray(value).astype(y.dtype), y.shape) for value in values]
