"""The chain rule, at one point and at many."""

from vujax._chain_rule.batch import batch_map

__all__ = ["batch_map"]
