"""Wrappers that pass on every member that they do not define themselves."""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

C = TypeVar("C", bound=type)


def forwarding(protocol: type, field: str) -> Callable[[C], C]:
    """Make a class take from its `field` the members of `protocol`, and any that a subclass adds.

    Inheritance alone would give the wrapper the protocol's defaults, not the wrapped object's own.
    """

    def missing(self: Any, name: str) -> Any:
        if name.startswith("__") or name == field:
            raise AttributeError(name)
        return getattr(getattr(self, field), name)

    def decorate(wrapper: Any) -> Any:
        for name, member in vars(protocol).items():
            if not name.startswith("__") and getattr(wrapper, name) is member:
                setattr(wrapper, name, property(operator.attrgetter(f"{field}.{name}")))
        wrapper.__getattr__ = missing
        return wrapper

    return decorate
