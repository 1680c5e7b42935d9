"""The chain rule, at one point and at many."""
