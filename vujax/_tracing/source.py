"""Where in the user's code an operation comes from."""

import os
import sysconfig
from typing import Any

import jax

_JAX = os.path.dirname(jax.__file__) + os.sep
_JAX_SOURCES = _JAX + "_src" + os.sep
_OURS = (_JAX, os.path.dirname(os.path.dirname(__file__)) + os.sep)
_LIBRARIES = (*_OURS, *(sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib")))


class UnsupportedKink(TypeError):
    """Traced code applies to x an operation whose kinks cannot be found.

    Examples:
        >>> radius = vu.trace(lambda a: jnp.abs(jnp.linalg.eigvals(a)).max())
        >>> try:
        ...     radius(jnp.eye(2))
        ... except vu.UnsupportedKink as error:
        ...     print(str(error).split(" at ")[0])
        Cannot tell where `eig`
    """


def unsupported(operation: str, traceback: Any) -> UnsupportedKink:
    file, line = locate(traceback)
    return UnsupportedKink(
        f"Cannot tell where `{operation}` at {file}:{line} has kinks. If that part is smooth, "
        "move it out of the traced function, into vu.smooth or the phi of vu.compose. If it is "
        "to be held constant, apply jax.lax.stop_gradient to its inputs. Otherwise write it with "
        "other operations, or declare it as a vu.OuterFunction."
    )


def locate(traceback: Any) -> tuple[str, int]:
    """The innermost line outside all libraries, or else outside JAX and this package."""
    frames = [] if traceback is None else traceback.frames
    entry = next((i for i, frame in enumerate(frames) if frame.file_name.startswith(_OURS[1])), 0)
    # The user's code may itself be installed, so frames within the traced call come first.
    for among in (frames[:entry], frames):
        for skipped in (_LIBRARIES, _OURS):
            for frame in among:
                if not frame.file_name.startswith((*skipped, "<frozen")):
                    return frame.file_name, frame.line_num
    return "<unknown>", 0


def callers_in_jax(eqn: Any) -> list[tuple[str, str]]:
    """The file and the name of JAX's functions that made an equation, up to the first of others."""
    traceback, callers = eqn.source_info.traceback, []
    for code in [] if traceback is None else traceback.raw_frames()[0]:
        # Beyond the start of the trace lies whoever first called a function that JAX has cached.
        if not code.co_filename.startswith(_JAX) or code.co_name.startswith("trace_to_jaxpr"):
            break
        file = code.co_filename.removeprefix(_JAX_SOURCES).replace(os.sep, "/")
        callers.append((file, code.co_name))
    return callers


def name_in_jax(jaxpr: Any) -> str | None:
    """The name of the function that gave this jaxpr, if JAX defines it. It is only a hint."""
    definition = getattr(jaxpr, "jaxpr", jaxpr).debug_info.func_src_info or ""
    name, _, place = definition.partition(" at ")
    return name if place.startswith(_JAX) else None
