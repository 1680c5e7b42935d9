"""The outer functions, their protocol, and the checker of that protocol."""
