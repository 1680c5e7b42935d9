"""What follows from the decomposition: slopes, fast tracks, curvature and PDG structure."""

from vujax._geometry.directional import directional_derivative
from vujax._geometry.hessian import u_hessian, u_hvp

__all__ = ["directional_derivative", "u_hessian", "u_hvp"]
