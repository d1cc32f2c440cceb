"""What each of JAX's primitives means, entry by entry. Importing a module registers its rules."""

from raidjax.fusion.rules import arithmetic, control, indexing, keys, products, reductions, shapes, transcendental

__all__ = ["arithmetic", "control", "indexing", "keys", "products", "reductions", "shapes", "transcendental"]
