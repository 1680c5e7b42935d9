"""Optax optimisers that apply a penalty by its prox, which gives exact zeros and exact bounds.

Each takes the gradients of the smooth loss alone. The penalty stays out of the loss.
"""

from vujax._training.optimisers import ProximalState, adam, adamw, proximal, sgd

__all__ = ["ProximalState", "adam", "adamw", "proximal", "sgd"]

# A pickled state names its class, and must not name a private module.
ProximalState.__module__ = __name__
