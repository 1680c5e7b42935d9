"""The settings of JAX that the library's own code runs under. None of them outlasts a call."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")

CONFIG: Any = jax.config  # its options are attributes that a type checker cannot see


def is_known_cpu() -> bool:
    """Whether XLA's own switches may be used. They are no part of JAX's interface, so that is done
    only on a CPU, and with the versions that the tests run on."""
    return jax.__version_info__ < (0, 13) and jax.default_backend() == "cpu"


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Run the products in `function` at full precision: TF32 merges rows that differ by 2⁻¹².

    A derivative rule is traced after its function has returned, so it needs this itself.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return call


def is_hunting() -> bool:
    """Whether the user has asked JAX to stop at a NaN or an infinity."""
    return CONFIG.jax_debug_nans or CONFIG.jax_debug_infs


def unchecked(function: Callable[P, T]) -> Callable[P, T]:
    """Exempt `function` from `debug_nans`, `debug_infs` and the guard on transfers to a device.

    The library marks failures and padding with NaN, and keeps scalar weights as Python floats.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if not (is_hunting() or CONFIG.jax_transfer_guard_host_to_device):
            return function(*args, **kwargs)
        with jax.debug_nans(False), jax.debug_infs(False), jax.transfer_guard("allow"):
            return function(*args, **kwargs)

    return call


def transferring(function: Callable[P, T]) -> Callable[P, T]:
    """Exempt `function` from the guard on transfers alone."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if not CONFIG.jax_transfer_guard_host_to_device:
            return function(*args, **kwargs)
        with jax.transfer_guard("allow"):
            return function(*args, **kwargs)

    return call


def precise_methods(cls: type) -> None:
    """Apply `full_precision` to the public methods that `cls` itself defines."""
    for name, member in list(vars(cls).items()):
        is_field = name in inspect.get_annotations(cls)
        if inspect.isfunction(member) and not name.startswith("_") and not is_field:
            setattr(cls, name, full_precision(member))
