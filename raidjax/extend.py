"""The parts from which to build a policy, an estimator, a basis, a metric or dynamics of your own."""

from raidjax.config.checks import reals
from raidjax.config.settings import setting
from raidjax.engines.metrics import Snapshot
from raidjax.planner.composed import Composed, Switching
from raidjax.planner.estimator import Estimator
from raidjax.planner.learning import Learning
from raidjax.planner.least_squares import LeastSquares, WithLeastSquares
from raidjax.planner.parts import Parts
from raidjax.planner.policy import Policy
from raidjax.planner.probes import Gaussian, IndependentProbes, Probes
from raidjax.planner.probing import Probing
from raidjax.planner.protocol import Observation, Report, Request, forever
from raidjax.planner.repeated_sampling import RepeatedSampling
from raidjax.planner.schedule import Always, Schedule, Threshold
from raidjax.problem.feasible import Box
from raidjax.problem.features import Features, Legendre, Monomials
from raidjax.problem.goal import Task
from raidjax.world.dynamics import Dynamics, Situation

__all__ = [
    "Always",
    "Box",
    "Composed",
    "Dynamics",
    "Estimator",
    "Features",
    "Gaussian",
    "IndependentProbes",
    "Learning",
    "LeastSquares",
    "Legendre",
    "Monomials",
    "Observation",
    "Parts",
    "Policy",
    "Probes",
    "Probing",
    "RepeatedSampling",
    "Report",
    "Request",
    "Schedule",
    "Situation",
    "Snapshot",
    "Switching",
    "Task",
    "Threshold",
    "WithLeastSquares",
    "forever",
    "reals",
    "setting",
]
