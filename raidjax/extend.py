"""The parts from which to build a policy, an estimator or a schedule of your own."""

from raidjax.numerics.box import Box
from raidjax.numerics.settings import reals, setting
from raidjax.planner.estimator import Estimator
from raidjax.planner.goal import Task
from raidjax.planner.learning import Learning
from raidjax.planner.least_squares import WithLeastSquares
from raidjax.planner.policy import Observation, Policy, Report, Request, forever
from raidjax.planner.probing import Probing
from raidjax.planner.schedule import Schedule
from raidjax.planner.switching import Switching

__all__ = [
    "Box",
    "Estimator",
    "Learning",
    "Observation",
    "Policy",
    "Probing",
    "Report",
    "Request",
    "Schedule",
    "Switching",
    "Task",
    "WithLeastSquares",
    "forever",
    "reals",
    "setting",
]
