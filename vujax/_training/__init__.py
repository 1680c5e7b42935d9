"""Tools for training loops: optimisers, their proximal steps, and numbers to log."""
