"""The outer functions h: the protocol, then one file for each family."""
