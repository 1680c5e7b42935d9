"""Functions of JAX itself that are smooth, though they branch for the sake of accuracy.

Many are not jitted, so they leave no call in a jaxpr. But each equation's traceback shows the code
that made it, and `vmap` keeps that. No function of a user's can pass for one of JAX's in this way.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from vujax._tracing.source import callers_in_jax


def _functions(names: dict[str, str]) -> frozenset[tuple[str, str]]:
    return frozenset((file, name) for file, text in names.items() for name in text.split())


# JAX's own derivatives of these are wrong where the pieces meet, as they mix those of both sides.
_MIXING = _functions(
    {
        "scipy/special.py": "i0 i1",
        "numpy/lax_numpy.py": "_i0",
        "third_party/scipy/betaln.py": "betaln",
    }
)
_SMOOTH = _MIXING | _functions(
    {
        "lax/other.py": "logaddexp logaddexp2",
        "nn/functions.py": "_softmax log1mexp",
        "numpy/lax_numpy.py": "i0_impl i1_impl",
        "numpy/linalg.py": "det slogdet",
        "numpy/ufuncs.py": "logaddexp logaddexp2 sinc",
        "ops/special.py": "_logsumexp_impl _softmax",
        "scipy/betaln.py": "_betaln",
        "scipy/linalg.py": "expm",
        "scipy/special.py": """
            beta betaln dawsn erfcinv erfcx exp1 expi expn gamma gammainccinv gammaincinv hyp1f1
            log_ndtr logit ndtr ndtri ndtri_exp owens_t poch sici wofz xlog1py xlogy _log_p_over_q
        """,
        "scipy/stats/cauchy.py": "isf ppf",
        "scipy/stats/truncnorm.py": "_log_gauss_mass",
        "third_party/scipy/special.py": "fresnel _fresnel",
    }
)

# Below 1, the next term of either Bessel series is under 1e-19.
_BESSEL_TERMS = 10


def is_inside(eqn: Any) -> bool:
    """Whether the equation is a step of a smooth function."""
    return not _SMOOTH.isdisjoint(callers_in_jax(eqn))


def gives_a_sign(eqn: Any) -> bool:
    """Whether the first result is the sign beside a logarithm, which jumps where it is zero."""
    callers = _SMOOTH.intersection(callers_in_jax(eqn))
    if callers == {("ops/special.py", "_logsumexp_impl")}:
        return eqn.primitive.name == "sign"
    return callers == {("numpy/linalg.py", "slogdet")} and len(eqn.outvars) == 2


def has_wrong_rule(body: Any) -> bool:
    """Whether this is the body of `jnp.i0`, whose rule has no second derivative at zero."""
    return any(("numpy/lax_numpy.py", "_i0") in callers_in_jax(eqn) for eqn in body.eqns[:1])


def is_signbit(eqn: Any) -> bool:
    """Whether the equation reads the bits of a number only to find its sign."""
    reads_bits = eqn.primitive.name == "bitcast_convert_type"
    return reads_bits and ("numpy/ufuncs.py", "signbit") in callers_in_jax(eqn)


def one_sided(eqn: Any) -> Callable[..., Array] | None:
    """The step with the derivatives of one side, like `abs`, if JAX's are those of neither.

    A smooth function's derivatives from one side are its derivatives.
    """
    function = _ONE_SIDED.get(eqn.primitive.name)
    return function if function and not _MIXING.isdisjoint(callers_in_jax(eqn)) else None


def _scaled_bessel(order: int, far: Callable[[Array], Array]) -> Callable[[Array], Array]:
    def function(x: Array) -> Array:
        is_near = jnp.abs(x) < 1
        near = jnp.where(is_near, x, 0)
        series = jnp.zeros_like(x)
        for k in reversed(range(_BESSEL_TERMS)):
            series = series * near * near / 4 + 1 / (math.factorial(k) * math.factorial(k + order))
        scaled = jnp.exp(-jnp.abs(near)) * (near / 2) ** order * series
        return jnp.where(is_near, scaled, far(jnp.where(is_near, 1, x)))

    return function


_ONE_SIDED: dict[str, Callable[..., Array]] = {
    "max": lambda a, b: jnp.where(a >= b, a, b),
    "min": lambda a, b: jnp.where(a >= b, b, a),
    "bessel_i0e": _scaled_bessel(0, lax.bessel_i0e),
    "bessel_i1e": _scaled_bessel(1, lax.bessel_i1e),
}
