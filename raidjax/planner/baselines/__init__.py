"""Policies to compare with. Each says what it may observe."""

from raidjax.planner.baselines.certainty_equivalent import CertaintyEquivalent
from raidjax.planner.baselines.dither import Dither
from raidjax.planner.baselines.explore_then_commit import ExploreThenCommit
from raidjax.planner.baselines.externality import Externality
from raidjax.planner.baselines.gradient_estimate import GradientEstimate
from raidjax.planner.baselines.oracle import Oracle
from raidjax.planner.baselines.social_gradient import SocialGradient

__all__ = [
    "CertaintyEquivalent",
    "Dither",
    "ExploreThenCommit",
    "Externality",
    "GradientEstimate",
    "Oracle",
    "SocialGradient",
]
