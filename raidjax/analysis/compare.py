"""Policies side by side."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from raidjax.analysis.entrants import Entrant, entered, open_settings
from raidjax.analysis.summary import bootstrap_means
from raidjax.analysis.tuning.pilot import Settings, outcomes, search
from raidjax.config.checks import one_of, refuse
from raidjax.errors import InputError, quietly
from raidjax.planner.policy import Policy
from raidjax.studies.experiment import Experiment, parts_of
from raidjax.studies.options import Options
from raidjax.studies.simulate import sized
from raidjax.studies.sweep import Axis, sweep_axes

MEASURES = (
    "regret",
    "cost_gap",
    "estimation_error",
    "incentive_error",
    "probes",
    "trials",
    "tracking_error",
    "excess_cost",
)
OBJECTIVES = ("regret", "cost_gap", "tracking_error", "excess_cost")
RIVALS = (
    "raid-designed",
    "explore-then-commit",
    "dither",
    "certainty-equivalent",
    "gradient-estimate",
    "social-gradient",
    "oracle",
)
WIDER_RIVALS = ("raid-auto", "social-gradient", "oracle")
"""Those for problems beyond the paper's setting, where the others' settings would be guesses."""

_PILOT_RUNS = 32


def compare(
    experiment: Experiment,
    policies: Sequence[Entrant] | Mapping[str, Entrant] | None = None,
    runs: int | None = None,
    horizon: float | None = None,
    seed: int | None = None,
    *,
    tune: bool = True,
    times: Sequence[int] | np.ndarray | None = None,
    client: Any = None,
    progress: bool = False,
    objective: str = "regret",
) -> xr.Dataset:
    """Run several policies on one problem and one set of random numbers.

    Each baseline first gets the settings with the least mean `objective` in a pilot study of the same horizon on
    another seed. The search for those starts from the best of its `candidates`. The RAID policies are not tuned: their
    threshold is a demand on the estimate, and the least regret would come from dropping it.

    Args:
        experiment: The problem. Settings that its policy shares with another, such as the degree, carry over.
        policies: Kinds, `[policy]` tables or policies, in a list or by name. What a table sets is not tuned,
            and a policy is taken as it is. By default the paper's algorithm, `raid-designed` and every baseline;
            or beyond the paper's setting, `raid-auto`, `social-gradient` and `oracle`. Where the agents lag,
            `externality` joins them. Any that can't serve the problem is left out.
        runs: This, the next two, `times`, `client` and `progress` are as in `simulate`.
        horizon: The rounds in each run.
        seed: The seed. The pilot uses the next one.
        tune: Whether to run the pilot.
        times: The rounds to record.
        client: A Dask client.
        progress: Show a progress bar.
        objective: `"regret"`, `"cost_gap"`, `"tracking_error"` or `"excess_cost"`.

    Returns:
        A sweep over `policy`, with the `tuned` settings of each. Over `policy` and `measure` it also has the
        `mean` at the horizon, the `lower` and `upper` ends of its 95% bootstrap interval, and the `worst` run.

    Examples:
        >>> import raidjax as rx
        >>> found = compare(rx.load("cubic"), ["raid", "raid-designed"], runs=64, horizon=1e5)
        >>> plain, designed = found["mean"].sel(measure="regret")
        >>> bool(plain > 300 * designed)
        True
    """
    experiment, times = sized(experiment, runs, horizon, seed, times)
    options, chosen = Options(client=client, progress=progress), {}
    objective = one_of(OBJECTIVES)(objective, "objective")
    entrants = _named(experiment, policies)
    for name, policy in {name: entered(experiment, entrant) for name, entrant in entrants.items()}.items():
        best = _tuned(experiment, entrants[name], policy, options, objective) if tune else {}
        chosen[name] = dataclasses.replace(policy, **best), json.dumps(best)
    axis = Axis("policy", [{"policy": policy} for policy, _ in chosen.values()], list(chosen))
    result = sweep_axes(experiment, [axis], times, options)

    finals = result[list(MEASURES)].isel(t=-1, drop=True).to_dataarray("measure").transpose("run", "policy", "measure")
    lower, upper = np.quantile(bootstrap_means(finals.to_numpy()), [0.025, 0.975], 0)
    mean = finals.mean("run", skipna=False)
    tuned = ("policy", [text for _, text in chosen.values()])
    return result.assign(
        mean=mean, lower=(mean.dims, lower), upper=(mean.dims, upper), worst=finals.max("run"), tuned=tuned
    ).assign_attrs(objective=objective)


def _named(experiment: Experiment, policies: Any) -> dict[str, Entrant]:
    if policies is None:
        paper = ["raid"] + ["raid-repeated"] * experiment.noise.scatters
        own = experiment.policy
        kinds = (*paper, *RIVALS) if _as_in_paper(experiment) else WIDER_RIVALS
        kinds += ("externality",) * experiment.dynamics.lags
        return {kind: kind for kind in kinds if _serves(experiment, kind)} | {own.label: own}
    if isinstance(policies, str) or not isinstance(policies, Sequence | Mapping) or not policies:
        raise refuse("policies", 'a list such as ["raid", "dither"]', policies)
    if isinstance(policies, Mapping):
        return {str(name): entrant for name, entrant in policies.items()}
    names = [entered(experiment, entrant).label for entrant in policies]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"{name} is among the policies twice; give them names, in a dictionary")
    return dict(zip(names, policies, strict=True))


def _as_in_paper(experiment: Experiment) -> bool:
    """Whether the paper's policies suit it. In a population they would fit a dense model, so only if its own does."""
    return experiment._box.as_in_paper and bool(experiment.game.plain or parts_of(experiment).dense)


def _serves(experiment: Experiment, kind: str) -> bool:
    try:
        with quietly():
            entered(experiment, kind)
    except InputError:
        return False
    return True


def _tuned(experiment: Experiment, entrant: Entrant, policy: Policy, options: Options, objective: str) -> Settings:
    run = experiment.run
    pilot = sized(experiment, min(run.runs, _PILOT_RUNS), None, (run.seed + 1) % 2**63)[0]

    def loss(policies: list[Policy]) -> np.ndarray:
        return outcomes([pilot], policies, [objective], options).mean((1, 2))

    return search(policy, open_settings(entrant, policy.candidates(run.horizon)), loss)
