"""Linear algebra in fixed shapes, written to stay fast under `vmap`."""
