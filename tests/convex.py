"""Each outer function as a CVXPY expression, to compare solutions with."""

import cvxpy as cp
import numpy as np

from tests.kinked_points import KINKS

# For the functions of `KINKS`: an expression, or a list of constraints.
EXPRESSIONS = {
    "max": cp.max,
    "sum_largest": lambda y: cp.sum_largest(y, 2),
    "l1": cp.norm1,
    "linf": cp.norm_inf,
    "hinge": lambda y: cp.sum(cp.pos(y)),
    "pinball": lambda y: cp.sum(cp.maximum(0.3 * y, -0.7 * y)),
    "l2": lambda y: cp.sum(cp.norm(y, axis=1)),
    "groups": lambda y: cp.abs(y[0]) + cp.norm(y[1:]),
    "eigenvalue": lambda y: cp.lambda_max((y + y.T) / 2),
    "nuclear": cp.normNuc,
    "spectral": cp.sigma_max,
    "zero": lambda y: [y == 0],
    "box": lambda y: [y >= -1, y <= 1],
    "ball": lambda y: [cp.norm(y) <= 5],
    "simplex": lambda y: [y >= 0, cp.sum(y) == 1],
    "psd": lambda y: [(y + y.T) / 2 >> 0],
}
assert EXPRESSIONS.keys() == KINKS.keys()


def affine(x, matrix, offset, *_):
    return offset + (matrix @ x).reshape(offset.shape)


def solve(name, matrix, offset, smooth):
    """Minimise smooth(x) + h(affine(x)), and return x and the value."""
    x = cp.Variable(matrix.shape[1])
    term = EXPRESSIONS[name](offset + cp.reshape(matrix @ x, offset.shape, order="C"))
    constraints, term = (term, 0) if isinstance(term, list) else ([], term)
    problem = cp.Problem(cp.Minimize(smooth(x) + term), constraints)
    problem.solve(cp.SCS, eps=1e-11, max_iters=100_000)
    return np.asarray(x.value), problem.value
