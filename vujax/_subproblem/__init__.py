"""The convex model problem behind the solver, proximal steps and shortest subgradients."""
