"""Whether a fall without bound comes only from the tolerance of a semidefinite constraint.

An eigenvalue may be negative by `tol` times the largest entry. Beside a small diagonal entry, that
lets a whole row grow to √tol times the largest, though the constraint bounds it.
"""

import jax.numpy as jnp
from jax import Array

from vujax._function.outer import Weighted
from vujax._function.protocol import Outer
from vujax._linalg.arrays import every
from vujax._outer.mapped import Mapped
from vujax._outer.psd_cone import InPSDCone
from vujax._subproblem.blocks import Blocks

# The power of `tol` that lies halfway between an error in an entry and such a row.
_HALFWAY = 0.75


def _is_semidefinite(h: Outer) -> bool:
    return _is_semidefinite(h.outer) if isinstance(h, Weighted | Mapped) else type(h) is InPSDCone


def minors_hold(blocks: Blocks, y: Array, tol: Array | float) -> Array:
    """Whether yᵢⱼ² ≤ yᵢᵢ yⱼⱼ in every matrix that must be semidefinite."""

    def hold(matrices: Array) -> Array:
        sizes = jnp.abs(matrices + matrices.mT)
        roots = jnp.sqrt(jnp.diagonal(sizes, axis1=-2, axis2=-1))
        excess = sizes - roots[..., None] * roots[..., None, :]
        return excess <= tol**_HALFWAY * sizes.max((-2, -1), keepdims=True)

    pairs = zip(blocks.outers, blocks.split(y), strict=True)
    return every(hold(part) for h, part in pairs if _is_semidefinite(h))
