"""Estimators, schedules and policies. Nothing here ever sees a game."""

# A policy's kind is known once its module has been imported.
from raidjax.planner import raid as raid  # isort: skip
from raidjax.planner import baselines as baselines  # isort: skip
from raidjax.planner.auto import policy as auto_policy  # noqa: F401  # isort: skip
