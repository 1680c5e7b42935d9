"""Keep `optax.inject_hyperparams` from taking a penalty for a schedule.

It binds the arguments to the optimiser's signature, and then calls every callable among them
with the step count. The signature made here binds those that are no schedule inside a wrapper.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_NEVER_SCHEDULES = ("penalty", "metric", "mu_dtype", "mask")


class _Held(NamedTuple):
    value: Any


class _Signature(inspect.Signature):
    def bind(self, /, *args: Any, **kwargs: Any) -> inspect.BoundArguments:
        bound = super().bind(*args, **kwargs)
        bound.apply_defaults()
        for name in _NEVER_SCHEDULES:
            if callable(bound.arguments.get(name)):
                bound.arguments[name] = _Held(bound.arguments[name])
        return bound


def _released(value: Any) -> Any:
    return value.value if isinstance(value, _Held) else value


def injectable(factory: Callable[P, T]) -> Callable[P, T]:
    """Let `optax.inject_hyperparams(factory)` work without `static_args`."""

    @functools.wraps(factory)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        return factory(*map(_released, args), **{k: _released(v) for k, v in kwargs.items()})

    vars(wrapped)["__signature__"] = _Signature.from_callable(factory)
    return wrapped
