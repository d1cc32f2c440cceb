"""Policies, and the parts that they are made of. Nothing here ever sees a game."""

# A policy's kind is known once its module has been imported.
from raidjax.planner import raid as raid  # isort: skip
from raidjax.planner import baselines as baselines  # isort: skip
from raidjax.planner import model_free as model_free  # isort: skip
from raidjax.planner import dual_ascent as dual_ascent  # isort: skip
from raidjax.planner import zeroth_order as zeroth_order  # isort: skip
