"""All that is particular to road networks: their tables, their equilibrium, and how a planner learns to toll them."""
