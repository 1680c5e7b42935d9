"""U-gradients, U-Hessians and Newton-fast solvers for JAX functions with kinks."""

from vujax._chain_rule.batch import batch_decompose as batch_decompose
from vujax._chain_rule.decomposition import Decomposition as Decomposition
from vujax._chain_rule.kernel import decompose as decompose
from vujax._chain_rule.kernel import u_grad as u_grad
from vujax._chain_rule.kernel import value_and_u_grad as value_and_u_grad
from vujax._function import Function as Function
from vujax._function import compose as compose
from vujax._function import separable as separable
from vujax._function import smooth as smooth
from vujax._outer.ball import InBall as InBall
from vujax._outer.eigenvalues import InPSDCone as InPSDCone
from vujax._outer.eigenvalues import MaxEigenvalue as MaxEigenvalue
from vujax._outer.entrywise import EqualsZero as EqualsZero
from vujax._outer.entrywise import Hinge as Hinge
from vujax._outer.entrywise import InBox as InBox
from vujax._outer.entrywise import L1Norm as L1Norm
from vujax._outer.entrywise import Pinball as Pinball
from vujax._outer.euclidean import GroupNorm as GroupNorm
from vujax._outer.euclidean import L2Norm as L2Norm
from vujax._outer.maximum import LInfNorm as LInfNorm
from vujax._outer.maximum import Max as Max
from vujax._outer.maximum import SumLargest as SumLargest
from vujax._outer.protocol import Indicator as Indicator
from vujax._outer.protocol import LocalModel as LocalModel
from vujax._outer.protocol import OuterFunction as OuterFunction
from vujax._outer.simplex import InSimplex as InSimplex
from vujax._outer.singular_values import NuclearNorm as NuclearNorm
from vujax._outer.singular_values import SpectralNorm as SpectralNorm
from vujax._pytree import static as static
from vujax._status import Status as Status
from vujax._tracing import *  # noqa: F403
from vujax._geometry import *  # noqa: F403
from vujax._outer import *  # noqa: F403
from vujax._chain_rule import *  # noqa: F403
