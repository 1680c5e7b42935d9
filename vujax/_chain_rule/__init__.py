"""The chain rule for U and the U-gradient: the kernel, its result, and batching."""
