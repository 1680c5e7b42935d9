"""Semidefinite constraints whose diagonal entries differ much in size.

An eigenvalue is known only to a share of the largest entry, so such a constraint loses its small
rows. But D Y D is semidefinite exactly if Y is, and a diagonal D can give all rows one size.
"""

import jax.numpy as jnp
from jax import Array

from vujax._function.outer import Weighted
from vujax._function.protocol import Outer
from vujax._linalg.arrays import epsilon, every
from vujax._outer.mapped import Mapped
from vujax._outer.psd_cone import InPSDCone
from vujax._subproblem.blocks import Blocks

# The power of `tol` that lies halfway between an error in an entry and the row that it allows.
_HALFWAY = 0.75
# A row far smaller than its unit seems only 100 times smaller, since its size rests on that unit.
# So where a certificate is in doubt, half of that spread is evened out, and the next may show more.
_SUSPECT_SPREAD = 50.0


def is_semidefinite(h: Outer) -> bool:
    return is_semidefinite(h.outer) if isinstance(h, Weighted | Mapped) else type(h) is InPSDCone


def any_semidefinite(blocks: Blocks) -> bool:
    return any(map(is_semidefinite, blocks.outers))


def rescalable(blocks: Blocks, dense: bool) -> list[bool]:
    """Without a dense matrix, the steps rely on the plain prox of a term on x itself."""
    pairs = zip(blocks.outers, blocks.picks, strict=True)
    return [is_semidefinite(h) and (dense or pick is None) for h, pick in pairs]


def evening(blocks: Blocks, dense: bool, terms: Array, is_suspect: Array | bool = False) -> Array:
    """The factors dᵢdⱼ that even out these sizes, where a quarter of the digits is at stake."""
    spread = jnp.where(is_suspect, _SUSPECT_SPREAD, epsilon(terms.dtype) ** -0.25)

    def factors(block: int, terms: Array) -> Array | float:
        if not rescalable(blocks, dense)[block]:
            return 1.0
        logs = jnp.log(jnp.diagonal(terms, axis1=-2, axis2=-1))
        known = jnp.isfinite(logs)
        logs = jnp.where(known, logs - logs.mean(-1, keepdims=True, where=known), 0)
        is_uneven = jnp.ptp(logs, -1, keepdims=True) > jnp.log(spread).astype(logs.dtype)
        d = jnp.where(is_uneven, jnp.exp(-logs / 2), 1)
        return d[..., None] * d[..., None, :]

    return blocks.map(factors, terms)


def minors_hold(blocks: Blocks, y: Array, tol: Array | float) -> Array:
    """Whether yᵢⱼ² ≤ yᵢᵢ yⱼⱼ in every matrix that must be semidefinite.

    Beside a small diagonal entry, the tolerance lets a whole row grow to √tol times the largest. A
    fall without bound may come from that alone.
    """

    def hold(matrices: Array) -> Array:
        sizes = jnp.abs(matrices + matrices.mT)
        roots = jnp.sqrt(jnp.diagonal(sizes, axis1=-2, axis2=-1))
        excess = sizes - roots[..., None] * roots[..., None, :]
        return excess <= tol**_HALFWAY * sizes.max((-2, -1), keepdims=True)

    pairs = zip(blocks.outers, blocks.split(y), strict=True)
    return every(hold(part) for h, part in pairs if is_semidefinite(h))
