"""How the kernel's cost grows with one size at a time, beside a plain gradient's."""

import functools

import jax
import numpy as np

from benchmarks.kernel import decomposer
from benchmarks.kernel_workloads import TOL, floor, of_size
from benchmarks.timing import compare, race

BASE = {"variables": 32, "pieces": 32, "active": 4, "batch": 2048}
SWEEPS = {
    "batch": (256, 2048, 16384),
    "variables": (8, 32, 128),
    "pieces": (8, 32, 128),
    "active": (2, 4, 16),
}


def run(quick):
    for name, sizes in SWEEPS.items():
        for size in sizes[:2] if quick else sizes:
            shape = BASE | {name: size}
            phi, xs, offsets = of_size(*shape.values())
            ours, plain = race(
                decomposer(phi, xs, offsets),
                functools.partial(floor(phi), xs, offsets),
                rounds=1 if quick else 5,
            )
            ties = np.sum(jax.vmap(phi)(xs, offsets) > -TOL, 1)
            np.testing.assert_array_equal(ours.result.dim_v, ties - 1)
            np.testing.assert_allclose(ours.result.value, plain.result[0], atol=TOL)
            yield compare(f"{name} = {size}", ours, "plain gradient", plain, cost=True)
