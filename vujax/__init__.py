"""U-gradients, U-Hessians and Newton-fast solvers for JAX functions with kinks."""

import importlib as _importlib

from vujax._chain_rule.batch import batch_decompose
from vujax._chain_rule.decomposition import Decomposition
from vujax._chain_rule.kernel import decompose, u_grad, value_and_u_grad
from vujax._function.compose import compose, separable, smooth
from vujax._function.function import Function
from vujax._function.local_model import LocalModel
from vujax._function.outer import Indicator, OuterFunction
from vujax._function.status import Status
from vujax._geometry.directional import directional_derivative
from vujax._geometry.hessian import u_hessian, u_hvp
from vujax._geometry.pdg import PDG
from vujax._geometry.report import Structure, structure
from vujax._geometry.subdifferential import (
    MinNormSubgradient,
    is_nondegenerate,
    min_norm_subgradient,
)
from vujax._geometry.track import FastTrack, fast_track
from vujax._jax.batch import batch_map
from vujax._jax.pytree import static
from vujax._outer.ball import InBall
from vujax._outer.box import EqualsZero, InBox
from vujax._outer.contract import check_outer_function
from vujax._outer.euclidean import L2Norm
from vujax._outer.folded import MCP, SCAD
from vujax._outer.group_norm import GroupNorm
from vujax._outer.linf_norm import LInfNorm
from vujax._outer.max_eigenvalue import MaxEigenvalue
from vujax._outer.maximum import Max
from vujax._outer.nuclear_norm import NuclearNorm
from vujax._outer.pointwise import maximum
from vujax._outer.psd_cone import InPSDCone
from vujax._outer.simplex import InSimplex
from vujax._outer.slopes import Hinge, L1Norm, Pinball
from vujax._outer.spectral_norm import SpectralNorm
from vujax._outer.sum_largest import SumLargest
from vujax._pickles import support_old_pickles as _support_old_pickles
from vujax._solver.minimize import minimize
from vujax._solver.solution import Solution
from vujax._tracing.report import find_kinks
from vujax._tracing.source import UnsupportedKink
from vujax._tracing.traced import trace
from vujax._training.monitor import monitor
from vujax._training.prox_grad import value_and_prox_grad

__all__ = [
    "MCP",
    "PDG",
    "SCAD",
    "Decomposition",
    "EqualsZero",
    "FastTrack",
    "Function",
    "GroupNorm",
    "Hinge",
    "InBall",
    "InBox",
    "InPSDCone",
    "InSimplex",
    "Indicator",
    "L1Norm",
    "L2Norm",
    "LInfNorm",
    "LocalModel",
    "Max",
    "MaxEigenvalue",
    "MinNormSubgradient",
    "NuclearNorm",
    "OuterFunction",
    "Pinball",
    "Solution",
    "SpectralNorm",
    "Status",
    "Structure",
    "SumLargest",
    "UnsupportedKink",
    "batch_decompose",
    "batch_map",
    "check_outer_function",
    "compose",
    "decompose",
    "directional_derivative",
    "fast_track",
    "find_kinks",
    "is_nondegenerate",
    "maximum",
    "min_norm_subgradient",
    "minimize",
    "monitor",
    "separable",
    "smooth",
    "static",
    "structure",
    "trace",
    "u_grad",
    "u_hessian",
    "u_hvp",
    "value_and_prox_grad",
    "value_and_u_grad",
]

_support_old_pickles()


def __getattr__(name: str) -> object:
    """Import `vujax.optax` and `vujax.plot` at their first use, since they are slow to load."""
    if name in ("optax", "plot"):
        return _importlib.import_module(f"vujax.{name}")
    raise AttributeError(f"module 'vujax' has no attribute {name!r}")
