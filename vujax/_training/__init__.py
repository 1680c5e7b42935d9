"""Tools for training loops, where iterates come near kinks but never sit on them."""
