"""The sum of the Euclidean norms of groups that differ in size."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vujax._jax.pytree import static
from vujax._outer.euclidean import SumOfNorms


class GroupNorm(SumOfNorms):
    """The sum of the Euclidean norms of groups of entries, which may differ in size.

    Args:
        groups: One integer label for each entry, or one list of indices for each group, into the
            flattened input. An entry that is in no list, or has a negative label, is free.

    Examples:
        >>> y = jnp.array([3.0, 4.0, -2.0])
        >>> print(vu.GroupNorm([0, 0, 1])(y), vu.GroupNorm([[0, 1], [2]])(y))
        7.0 7.0
    """

    _labels: bytes = static(repr=False)  # as bytes, they hash once and are no leaf
    _count: int = static()
    _labels_every_entry: bool = static(repr=False)

    def __init__(self, groups: Sequence[int] | Sequence[Sequence[int]] | Any) -> None:
        if len(groups) == 0:
            raise ValueError("groups is empty. Give one label an entry, or lists of indices.")
        by_label = np.ndim(groups[0]) == 0
        given = np.asarray(groups) if by_label else np.concatenate([np.ravel(g) for g in groups])
        if given.dtype.kind not in "iu":
            raise TypeError("groups must hold integers, and no group may be empty.")
        if by_label:
            labels = np.unique(given, return_inverse=True)[1] - len(np.unique(given[given < 0]))
        elif given.min() < 0 or len(np.unique(given)) < len(given):
            raise ValueError(
                "The indices in groups must be nonnegative and must not repeat. For groups that "
                "overlap, add several GroupNorm terms."
            )
        else:
            labels = np.full(given.max() + 1, -1)
            labels[given] = np.repeat(np.arange(len(groups)), [np.size(g) for g in groups])
        number = max(int(labels.max()) + 1, 0)
        packed = np.where(labels < 0, number, labels).astype(np.int32).tobytes()
        vars(self).update(_labels=packed, _count=number, _labels_every_entry=by_label)

    def _segments(self, shape: tuple[int, ...]) -> np.ndarray:
        """Each entry's group. Free entries get the number after the last group's."""
        labels = np.frombuffer(self._labels, np.int32)
        return np.pad(labels, (0, math.prod(shape) - len(labels)), constant_values=self._count)

    def check_shape(self, shape: tuple[int, ...]) -> None:
        given, size = len(np.frombuffer(self._labels, np.int32)), math.prod(shape)
        if given > size or (self._labels_every_entry and given < size):
            raise ValueError(
                f"groups covers {given} entries, but the input, of shape {shape}, has {size}. "
                "Give one label an entry, or one list of indices a group."
            )

    def sums(self, y: Array) -> Array:
        return jax.ops.segment_sum(y.ravel(), self._segments(y.shape), self._count)

    def maxima(self, y: Array) -> Array:
        return jax.ops.segment_max(y.ravel(), self._segments(y.shape), self._count)

    def spread(self, values: Array, shape: tuple[int, ...]) -> Array:
        return jnp.pad(values, (0, 1))[self._segments(shape)].reshape(shape)

    def largest_group(self, shape: tuple[int, ...]) -> int:
        return int(np.bincount(self._segments(shape))[: self._count].max(initial=0))
