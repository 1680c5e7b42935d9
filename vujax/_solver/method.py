"""How the linear systems of a problem with many variables are solved by default."""

import math

import jax
from jax import Array

from vujax._function.linearization import NO_DERIVATIVE
from vujax._jax.sparsity import Pattern, patterns
from vujax._solver.derivatives import first_order, linearize
from vujax._solver.problem import Problem
from vujax._subproblem.conic_form import many_kinks
from vujax._subproblem.operators import prefers_dense
from vujax._subproblem.sparse import MOST_WIDE, Structure

# With fewer variables, a dense factorisation takes less than a millisecond.
FEWEST_SPARSE = 200
# With more, the factorisations of one interior path take over ten seconds.
_MOST_ON_PATH = 2048


def _sparsity(problem: Problem, x: Array) -> Structure | None:
    """The patterns, if they are worth using."""
    blocks = problem.blocks
    # A spectral function or a simplex on x itself is best served by its prox.
    if blocks.is_direct and not all(h.is_entrywise for h in blocks.outers):
        return None
    # Constraints make B indefinite and their multipliers degenerate. A dense matrix mends that.
    if problem.dense and blocks.constrains_phi:
        return None
    y = problem.evaluate(x).y

    def coupling() -> Pattern:
        return patterns(lambda w: jax.jvp(lambda z: blocks.dual(z, y)[0], (y,), (w,))[1], y)[0]

    try:
        found = patterns(lambda d: linearize(lambda z: first_order(problem, z, y), x)[0](d), x)
        return Structure.of(found[0], found[1], coupling)
    except NO_DERIVATIVE:
        return None


def _wants_path(problem: Problem) -> bool:
    """Without a matrix there is no interior path, and an active set may never settle."""
    blocks, variables = problem.blocks, problem.layout.size
    pairs = zip(blocks.shapes, blocks.picks, strict=True)
    coupled = sum(math.prod(shape) for shape, pick in pairs if not pick)
    fits = prefers_dense(variables, blocks.size, _MOST_ON_PATH)
    return fits and coupled > MOST_WIDE and bool(many_kinks(blocks, variables))


def choose(problem: Problem, x: Array) -> bool | Structure:
    """The sparsity, or else whether to be matrix-free."""
    return _sparsity(problem, x) or not (problem.dense or _wants_path(problem))
