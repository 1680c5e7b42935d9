"""The dimension of V at a solution, from whatever form the Jacobian is held in."""

import jax
import jax.numpy as jnp
from jax import Array

from vujax._chain_rule.subspace import direct_subspace
from vujax._function.local_model import LocalModel
from vujax._jax.control import batch_max, cond
from vujax._linalg.arrays import count, join, split
from vujax._linalg.connected import Connected
from vujax._linalg.svd import singular_values
from vujax._solver.curvature import Springs
from vujax._solver.problem import Problem
from vujax._subproblem.operators import Dense, MatrixFree, Operators, prefers_dense


def dim_v(
    problem: Problem, x: Array, models: list[LocalModel], unscaled: Operators, springs: Springs
) -> Array:
    """The rank of the normals or, without a matrix, the count of their equations."""
    blocks, layout, operators = problem.blocks, problem.layout, springs.operators
    if not blocks.size:
        return jnp.int32(0)
    subspace, direct = direct_subspace(
        split(x, layout.shapes), dict(enumerate(models)), blocks.picks
    )
    others = [model.enforced for i, model in enumerate(models) if i not in direct]
    most = jnp.minimum(sum(map(count, others), subspace.dim), layout.size)
    if not others or isinstance(operators, MatrixFree):
        return most

    def by_matrix() -> Array:
        if isinstance(operators, Dense):
            columns = operators.columns
        elif prefers_dense(layout.size, blocks.size):
            columns = jax.vmap(operators.push)(jnp.eye(layout.size, dtype=x.dtype))
        else:
            return most
        normals = jax.vmap(springs.active)(columns) / springs.row_norms[None]
        values = singular_values(normals)
        rank = count(values > problem.rounding * jnp.maximum(values[0], 1))
        return jnp.minimum(rank if problem.pins is None else rank + count(problem.pins.mask), most)

    graph = problem.structure and problem.structure.graph
    if graph is None or not all(model.is_coordinatewise for model in models):
        return by_matrix()
    found, fits = Connected.of(graph, unscaled.push, join([model.enforced for model in models]), x)
    return jnp.where(fits, found.dim, cond(batch_max(~fits), by_matrix, lambda: most))
