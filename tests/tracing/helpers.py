"""Look at what `trace` finds, with as little compiling as possible."""

import contextlib

import jax

from vujax._function.stack import stack
from vujax._jax.layout import Layout


def stacked(f, x, *args):
    layout = Layout.of(x)
    return stack(f, layout, args, layout.flatten(x))


def structure(f, x, *args):
    """The name of each block's outer function, with a star if it acts on x itself."""
    at = jax.eval_shape(lambda x, args: stacked(f, x, *args), x, args)
    outers = [getattr(h, "outer", h) for h in at.outers]
    names = [type(h).__name__ + "*" * bool(pick) for h, pick in zip(outers, at.picks, strict=True)]
    return " ".join(sorted(names))


def run_once(function, *args):
    """Compile for one call on small arrays, where optimising would cost more than it saves."""
    lowered, options = jax.jit(function).lower(*args), {"xla_backend_optimization_level": 0}
    with contextlib.suppress(jax.errors.JaxRuntimeError):  # a newer XLA lacks the option
        return lowered.compile(options | {"xla_cpu_use_fusion_emitters": False})(*args)
    return lowered.compile(options)(*args)
