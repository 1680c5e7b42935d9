"""Compiling, pytrees, sharding and batches: all that leans on how JAX works."""
