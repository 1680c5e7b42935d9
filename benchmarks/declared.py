"""The test problems as vujax functions."""

import vujax as vu

OUTER = {
    "max": vu.Max(),
    "linf": vu.LInfNorm(),
    "l1": vu.L1Norm(),
    "rowmax": vu.Max(axis=1),
    "rowl2": vu.L2Norm(axis=1),
    "eigmax": vu.MaxEigenvalue(),
}


def declare(problem):
    f = vu.compose(OUTER[problem.outer], problem.phi)
    return f if problem.smooth is None else f + vu.smooth(problem.smooth)
