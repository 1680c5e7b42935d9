"""The outer functions, their protocol, and the checker of that protocol."""

from vujax._outer.contract import check_outer_function

__all__ = ["check_outer_function"]
