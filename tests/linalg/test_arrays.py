"""Small facts about arrays."""

import jax
import numpy as np
import pytest

from vujax._linalg.arrays import all_finite


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [5, 10_000])
def test_one_entry_decides_whether_all_are_finite(dtype, size):
    check, array = jax.jit(all_finite), np.full(size, np.finfo(dtype).max, dtype)
    assert check(array)
    for bad in np.nan, np.inf, -np.inf:
        array[-2] = bad
        assert not check(array.copy())
