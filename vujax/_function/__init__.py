"""The protocols, the rules that build functions from each other, and a function at a point."""
