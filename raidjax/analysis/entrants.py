"""The policies of a comparison or of the suite, from what the user wrote of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from raidjax.config.settings import entries
from raidjax.planner.policy import Policy
from raidjax.studies.experiment import Experiment

Entrant = str | Mapping[str, Any] | Policy
"""A kind, a `[policy]` table or a policy."""


def given_settings(entrant: Entrant) -> dict[str, Any]:
    """Those that an entrant sets, and that are therefore not tuned."""
    if isinstance(entrant, Policy):
        return dict.fromkeys(entrant.names()) | entrant.to_table()
    return {"kind": entrant} if isinstance(entrant, str) else entries(entrant, "a policy")


def entered(experiment: Experiment, entrant: Entrant) -> Policy:
    """An entrant's policy. Settings that it shares with the experiment's own carry over, unless it is a `Policy`."""
    if isinstance(entrant, Policy):
        return entrant
    given = given_settings(entrant)
    member = Policy.member(given.get("kind", type(experiment.policy)), "policy")
    shared = {key: value for key, value in _inherited_settings(experiment, member).items() if key in member.names()}
    return experiment.replace({"policy": shared | given | {"kind": member}}).policy


def open_settings(entrant: Entrant, grid: Mapping[str, list[Any]]) -> dict[str, list[Any]]:
    """The part of a grid that an entrant leaves to be tuned."""
    return {key: values for key, values in grid.items() if key not in given_settings(entrant)}


def _inherited_settings(experiment: Experiment, member: type[Policy]) -> dict[str, Any]:
    """The experiment's policy settings. The probes' mean is prior knowledge, so every policy gets to start there."""
    own, box = experiment.policy, experiment._box
    table = own.table_for(member)
    if np.any(table.get("probe_mean", 0)) and "probe_mean" not in member.names():
        mean = table["initial_incentive"] = table["probe_mean"]
        if box.as_in_paper:
            constant = np.equal(own.reported_features(box).names(), "1")
            table.setdefault("initial_estimate", -np.outer(np.broadcast_to(mean, box.n), constant))
    return table
