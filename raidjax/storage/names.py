"""The names under which states are stored, in checkpoints and in a live planner's file.

The code is free to rename and to reorder its fields: only the left side of each pair below then changes. A change on
the right side is a new format, and needs a migration. A state of a user's own is stored under its own field names.
"""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from raidjax.engines.rounds import Hold, Mean, Position
from raidjax.planner.dual_ascent import DualState
from raidjax.planner.each_round import RoundMemory
from raidjax.planner.estimators.blocks import BlockState
from raidjax.planner.estimators.fitted_games import Frame
from raidjax.planner.estimators.gradient import GradientState
from raidjax.planner.estimators.least_squares import LeastSquaresState
from raidjax.planner.estimators.readings import Quadratic, ReadingsState, Rows
from raidjax.planner.estimators.repeated_sampling import Moments, RepeatedSamplingState
from raidjax.planner.lag import LagMemory
from raidjax.planner.lag_regressions import Sums
from raidjax.planner.learner import LearnerState
from raidjax.planner.model_free import ModelFreeState
from raidjax.planner.pricers.anticipating import AnticipatingState
from raidjax.planner.pricers.corrected import CorrectedState
from raidjax.planner.pricers.readings import ReadingsPlan
from raidjax.planner.pricers.search import SearchState
from raidjax.planner.pricers.trust_region import Anchor, Brackets, CorrectedSearchState
from raidjax.planner.probes.bracketing import BracketState
from raidjax.planner.probes.design import Stage
from raidjax.planner.probes.designed import DesignedState, Explored, StageProgress, Waste
from raidjax.planner.probes.dithered import DitherState
from raidjax.planner.probes.posterior import PosteriorState
from raidjax.planner.probes.tracking import TrackingState
from raidjax.planner.protocol import Request
from raidjax.planner.steady_state import HeldPrice, SteadyStateMemory
from raidjax.planner.zeroth_order import ZerothOrderState
from raidjax.problem.circumstances import Circumstances
from raidjax.roads.detours import Detours
from raidjax.roads.estimator import LinkSums
from raidjax.roads.pricer import TollState
from raidjax.roads.scale import FlowScaleState
from raidjax.world.agents import Agents
from raidjax.world.scoring import Tally


def fields(same: str, **renamed: str) -> dict[str, str]:
    """Each field's stored name: its own for those in `same`, and as given for the others."""
    return {name: name for name in same.split()} | renamed


STORED: dict[type, dict[str, str]] = {
    LearnerState: fields("learned pricer steady", probes=""),
    LeastSquaresState: fields("theta covariance information"),
    RepeatedSamplingState: fields("theta information moments"),
    Moments: fields("incentive cross gram samples"),
    DesignedState: fields("stage progress staging waste", explored="bearings"),
    Explored: fields("hits misses responses nearest anchor"),
    Stage: fields("incentives rounds target"),
    StageProgress: fields("spent missed reach"),
    Waste: fields("rounds owed plain"),
    BlockState: fields("basis cross gram moment theta covariance squares freedom observations jitter"),
    BracketState: fields(
        "centre slope radius streak side last position level trend draw located searching steps reach observations"
    ),
    FlowScaleState: fields("spread trend usual moved freedom reach observations"),
    SteadyStateMemory: fields(
        "hold response wait variance samples exploited length probes in_a_row aimed_since aimed_for"
    ),
    HeldPrice: fields(
        "incentive probing searching novel target stage began watched_from "
        " block seen elapsed extended first second single"
    ),
    Anchor: fields("incentive response error"),
    CorrectedState: fields("anchor offset free misfit beyond limited"),
    CorrectedSearchState: fields("anchor brackets tried untried radius stale roams roamed", search=""),
    Brackets: fields("enough too_little action"),
    SearchState: fields("incentive response observations planned prior stuck seen_free", aim="target"),
    TollState: fields(
        "tolls theta observations planned probes version information typical aim posted response used avoidable detours"
    ),
    Detours: fields("links congestion tolls"),
    LinkSums: fields("cross moment forces equations observations scatter"),
    RoundMemory: fields("probing expected effect reach miss variance samples bias lag response probes in_a_row"),
    LagMemory: fields("sums position prompt"),
    Sums: fields("felt levels trends cross squares products samples rounds"),
    AnticipatingState: fields("pinned fitted plain"),
    TrackingState: fields(
        "weights start momentum gram slope trend level variance draw accuracy age found observations"
    ),
    ReadingsState: fields(
        "unknowns frame rows residuals stored oldest fitted restarted arrival whole misfit damping version"
    ),
    Rows: fields("posted reading error weight circumstances"),
    Circumstances: fields("context constraints"),
    Frame: fields("basis about"),
    Quadratic: fields("curvature moment"),
    ReadingsPlan: fields("incentive reading offset aim observations planned probes tried stale refuted"),
    DitherState: fields("lost"),
    PosteriorState: fields("incentive expires observations lost"),
    DualState: fields("multipliers steps"),
    ZerothOrderState: fields("incentive pairs signs halfway cost"),
    GradientState: fields("theta information"),
    ModelFreeState: fields("incentive steps"),
    Position: fields("state t probes tally first_exploitation hold agents", told="observations"),
    Tally: fields(
        "regret cost_gap regret_variance cost_gap_variance informative_probes boundary_contacts solver_failures"
    ),
    Hold: fields("request rounds last mean"),
    Mean: fields("x interior converged"),
    Agents: fields("x memory price"),
    Request: fields("incentive probing hold learns"),
}

PARTIAL = "partial"
"""A migration adds this entry to a state whose policy has gained parts. What it lacks starts as in a new one."""

FIRST_SETTINGS = {
    "": "game goal noise policy run",
    "game": "lower upper costs marginal_costs theta sizes parameters",
    "goal": "target payment social_cost changes",
    "goal.changes": "at target",
    "noise": "measurement endogenous",
    "noise.distribution": "variance bound sampler",
    "policy": (
        "min_incentive max_incentive degree features initial_estimate probe_mean probe_variance prior_variance gamma "
        "threshold_scale margin caution random_share patience dither dither_decay exploration gain step_size "
        "step_decay initial_incentive"
    ),
    "run": "runs horizon seed precision",
}
"""The settings of each table that are always stored, since format 1 had them. This list never grows.

A later one is stored only where it is not at its default, so adding it changes no spec and no fingerprint.
"""


def _names(tree: Any, prefix: str) -> list[str]:
    """The stored name of each leaf, in order."""
    names = []
    for path, node in jax.tree.leaves_with_path(tree, lambda node: type(node) in STORED):
        name = f"{prefix}.{jax.tree_util.keystr(path, simple=True, separator='.')}".strip(".")
        if type(node) not in STORED:
            names.append(name)
            continue
        if type(node) is LearnerState and node.probes is None and node.pricer is None:  # the estimator's is all of it
            names += _names(node.learned, name)
            continue
        for field, value in node._asdict().items():
            names += _names(value, f"{name}.{STORED[type(node)][field]}".strip("."))
    return names


def named(tree: Any, prefix: str = "") -> dict[str, Any]:
    """The arrays of a tree, under names such as `state.moments.gram`."""
    return dict(zip(_names(tree, prefix), jax.tree.leaves(tree), strict=True))


def like(blank: Any, arrays: Mapping[str, Any], prefix: str = "") -> Any:
    """The inverse of `named`: a tree with the structure and the types of `blank`. A missing array is a `KeyError`."""
    leaves = [np.asarray(arrays[name], leaf.dtype) for name, leaf in named(blank, prefix).items()]
    return jax.tree.unflatten(jax.tree.structure(blank), leaves)
