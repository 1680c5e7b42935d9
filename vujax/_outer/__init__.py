"""The catalogue of outer functions, and the checker of their protocol."""
