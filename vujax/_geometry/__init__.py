"""What follows from the decomposition: slopes, fast tracks, curvature and PDG structure."""

from vujax._geometry.directional import directional_derivative
from vujax._geometry.hessian import u_hessian, u_hvp
from vujax._geometry.pdg import PDG
from vujax._geometry.report import Structure, structure
from vujax._geometry.track import FastTrack, fast_track

__all__ = [
    "PDG",
    "FastTrack",
    "Structure",
    "directional_derivative",
    "fast_track",
    "structure",
    "u_hessian",
    "u_hvp",
]
