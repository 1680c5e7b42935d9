"""The units that constraints give to the variables that are not in the objective."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import vujax as vu
from vujax._function.stack import stack
from vujax._jax.layout import Layout
from vujax._solver.scaling import _balanced
from vujax._subproblem.blocks import Blocks
from vujax._subproblem.operators import Dense


@pytest.mark.parametrize("seed", range(4))
def test_its_own_size_counts_only_where_the_objective_does_not_reach(seed):
    """Otherwise the states of a trajectory would lose their unit wherever they pass zero."""
    rng, size = np.random.default_rng(seed), 16
    chain = np.diff(np.eye(size), axis=0) * rng.uniform(0.5, 2, (size - 1, size))
    jacobian = np.delete(chain, rng.integers(6, 12), 0)
    _, parts = connected_components(np.abs(jacobian.T) @ np.abs(jacobian))
    reached = parts == parts[0]

    operators = Dense(jnp.asarray(jacobian.T), jnp.zeros((size, size)))
    f, x = vu.compose(vu.EqualsZero(), lambda x: jacobian @ x), jnp.zeros(size)
    blocks = Blocks(stack(f, Layout.of(x), (), [x]), [x.shape])
    rows, objective = jnp.ones(len(jacobian), bool), jnp.eye(size)[0]
    usual, tiny = (
        _balanced(blocks, operators, rows, objective, x + extent, jnp.zeros(len(jacobian)))
        for extent in (1.0, 1e-8)
    )
    np.testing.assert_allclose(tiny[reached], usual[reached], rtol=1e-12)
    assert np.all(tiny[~reached] > 1e7 * usual[~reached])
