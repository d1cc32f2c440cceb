"""The parts of the built-in policies, from which to build a policy, a basis, a metric or dynamics of your own."""

from raidjax.config.checks import reals
from raidjax.config.settings import setting
from raidjax.engines.metrics import Snapshot
from raidjax.planner.adaptive import Adaptive
from raidjax.planner.composed import Composed
from raidjax.planner.estimators.base import Estimator
from raidjax.planner.estimators.blocks import BlockLeastSquares
from raidjax.planner.estimators.gradient import NormalisedGradient
from raidjax.planner.estimators.least_squares import LeastSquares
from raidjax.planner.estimators.readings import ReadingsFit
from raidjax.planner.estimators.repeated_sampling import RepeatedSampling
from raidjax.planner.learner import Learner, LearnerState
from raidjax.planner.parts import Parts
from raidjax.planner.policy import Policy
from raidjax.planner.pricers.anticipating import Anticipating
from raidjax.planner.pricers.base import Guess, Model, Pricer, Replanning
from raidjax.planner.pricers.closed_form import ClosedForm
from raidjax.planner.pricers.corrected import Corrected
from raidjax.planner.pricers.readings import ReadingsSearch
from raidjax.planner.pricers.search import Search
from raidjax.planner.pricers.trust_region import CorrectedSearch
from raidjax.planner.probes.base import Belief, Gaussian, IndependentProbes, Probes, ScaleSearch
from raidjax.planner.probes.bracketing import Bracketing
from raidjax.planner.probes.designed import DesignedProbes
from raidjax.planner.probes.dithered import Dithered
from raidjax.planner.probes.posterior import PosteriorSamples
from raidjax.planner.probes.scaled import ScaledProbes
from raidjax.planner.probes.tracking import Tracking
from raidjax.planner.protocol import Observation, Report, Request, forever
from raidjax.planner.scale import Scale
from raidjax.planner.schedule import Always, FirstRounds, Never, Schedule, Threshold
from raidjax.problem.directions import Contact, Free
from raidjax.problem.feasible import Box
from raidjax.problem.features import Features, Legendre, Monomials
from raidjax.problem.price_range import PriceRange
from raidjax.problem.prices import Prices
from raidjax.problem.task import Task
from raidjax.problem.terms import cost_features
from raidjax.roads.estimator import LinkLeastSquares
from raidjax.roads.pricer import TollSearch
from raidjax.roads.scale import FlowScale
from raidjax.world.dynamics import Dynamics, Situation

__all__ = [
    "Adaptive",
    "Always",
    "Anticipating",
    "Belief",
    "BlockLeastSquares",
    "Box",
    "Bracketing",
    "ClosedForm",
    "Composed",
    "Contact",
    "Corrected",
    "CorrectedSearch",
    "DesignedProbes",
    "Dithered",
    "Dynamics",
    "Estimator",
    "Features",
    "FirstRounds",
    "FlowScale",
    "Free",
    "Gaussian",
    "Guess",
    "IndependentProbes",
    "Learner",
    "LearnerState",
    "LeastSquares",
    "Legendre",
    "LinkLeastSquares",
    "Model",
    "Monomials",
    "Never",
    "NormalisedGradient",
    "Observation",
    "Parts",
    "Policy",
    "PosteriorSamples",
    "PriceRange",
    "Pricer",
    "Prices",
    "Probes",
    "ReadingsFit",
    "ReadingsSearch",
    "RepeatedSampling",
    "Replanning",
    "Report",
    "Request",
    "Scale",
    "ScaleSearch",
    "ScaledProbes",
    "Schedule",
    "Search",
    "Situation",
    "Snapshot",
    "Task",
    "Threshold",
    "TollSearch",
    "Tracking",
    "cost_features",
    "forever",
    "reals",
    "setting",
]
