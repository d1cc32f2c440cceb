"""Tuning a policy, and confirming the gain."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import optax
import xarray as xr

from raidjax.analysis.theory.predict import predict, predictable
from raidjax.analysis.tuning.descent import SCALE, Problem, descend
from raidjax.analysis.tuning.pilot import means
from raidjax.analysis.tuning.simulated import Found, by_simulation
from raidjax.analysis.tuning.space import TUNABLE, Space, chosen_settings
from raidjax.config.checks import one_of, reals, refuse, wholes
from raidjax.errors import InputError, quietly, warn
from raidjax.games.monotonicity import check_monotonicity
from raidjax.numerics.precision import float64
from raidjax.progress import progress_bar
from raidjax.studies import diagnostics
from raidjax.studies.experiment import Experiment
from raidjax.studies.preparation import prepare
from raidjax.studies.simulate import sized

_DEFAULT_CEILING = 0.9
_CALIBRATIONS = 4
_PREDICTED = ("probe_mean", "probe_variance", "gamma", "threshold_scale")
"""A policy needs these settings to be tuned by its prediction."""
_POWERS = {"estimation_error": 1, "incentive_error": 2, "tracking_error": 2, "probes": -1}
"""To halve each, the threshold's scale is multiplied by two to this power."""


@dataclasses.dataclass(frozen=True)
class Tuning:
    """What `tune` found."""

    experiment: Experiment
    """The experiment with the tuned settings."""
    settings: dict[str, Any]
    """Those settings, by their dotted paths."""
    max_error: float
    """The ceiling."""
    confirmation: xr.Dataset
    """`mean` and `standard_error` over `policy` (original, tuned) and `variable`, from runs that tuning never saw."""
    history: xr.Dataset
    """The objective and the error at each step: as predicted, or else in the pilot."""

    @property
    def gain(self) -> float:
        """The original objective over the tuned one, in the confirming runs."""
        original, tuned = self.confirmation["mean"][:, 0].to_numpy()
        return float(original / tuned)

    @property
    def meets_ceiling(self) -> bool:
        """Whether the confirming runs leave the error below the ceiling, or above it only by chance.

        That is by two standard errors at most, and by a tenth at most: wild runs make a standard error huge.
        """
        tuned = self.confirmation.sel(policy="tuned").isel(variable=1)
        return bool(tuned["mean"] - np.minimum(2 * tuned["standard_error"], self.max_error / 10) <= self.max_error)


def tune(
    experiment: Experiment,
    objective: str = "regret",
    max_error: float | None = None,
    wrt: str | Sequence[str] | None = None,
    runs: int | None = None,
    horizon: float | None = None,
    seed: int | None = None,
    *,
    family: Sequence[Mapping[str, Any]] | None = None,
    steps: int = 300,
    optimizer: optax.GradientTransformation | None = None,
    progress: bool = False,
    error: str | None = None,
) -> Tuning:
    """Minimise the mean of an objective at the horizon, under a ceiling on the mean error.

    For the paper's algorithms in the paper's setting, Optax descends the exact gradient of the prediction. A pilot
    simulation then sets `threshold_scale` so that the error is safely under the ceiling. Any other policy or problem is
    tuned on the pilot alone, by a search that scales one setting at a time. Fresh runs then measure the gain.

    Tuning on the true game uses knowledge that a real planner lacks. Give a `family` of plausible games
    for settings that a planner could have chosen.

    Args:
        experiment: The starting point.
        objective: `"regret"`, `"cost_gap"`, `"probes"` or `"tracking_error"`.
        max_error: The ceiling on the `error`. By default nine tenths of what the starting point is predicted to reach.
            With no prediction it is twice what the pilot reaches, but no less than a thousandth of the gain.
        wrt: Any of `policy.probe_mean`, `policy.probe_variance` (as a full covariance),
            `policy.threshold_scale`, `policy.margin` and `policy.gamma`. All but the last by default. With no
            prediction, any real-valued setting of the policy; by default those above, and its `candidates`.
        runs: The runs of each simulation, shared out over the family.
        horizon: As in `simulate`.
        seed: The pilot uses the seed after this one, and the confirmation the one after that.
        family: Overrides for each member, as from `random_family`. Objective and error are means over them.
        steps: Steps of descent, or the most moves of a search.
        optimizer: Adam with a cosine schedule by default.
        progress: Show a progress bar on standard error.
        error: What has the ceiling: `"estimation_error"`, `"incentive_error"`, `"tracking_error"` or `"probes"`. By
            default the first, or the second where the features can't represent the game. Where the objective is the
            tracking error it is the probes, since more of them always help. With no prediction it is
            `"excess_cost"` by default.
    """
    experiment, steps = sized(experiment, runs, horizon, seed)[0], wholes(1, 10**6)(steps, "steps")
    objective = one_of(["regret", "cost_gap", "probes", "tracking_error"])(objective, "objective")
    if family is not None and (not isinstance(family, Sequence) or not family):
        raise refuse("family", "a list of overrides, one for each game", family)
    members = [experiment.replace(changes) for changes in family or [{}]]
    predicted = predictable(experiment) and set(_PREDICTED) <= set(experiment.policy.names())
    errors = [name for name in (*_POWERS, *["excess_cost"] * (not predicted)) if name != objective]
    error = one_of(errors)(error or _usual_error(members, objective, predicted), "error")
    ceiling = None if max_error is None else float(reals(gt=0)(max_error, "max_error"))
    if optimizer is not None and not predicted:
        raise InputError("an optimizer descends a prediction, and this experiment has none; leave it out")

    with quietly(but=("long",)), progress_bar(progress, "Tuning") as show:
        if predicted:
            settings, ceiling, history = _by_prediction(
                members, [objective, error], ceiling, wrt, steps, optimizer, show
            )
        else:
            settings, ceiling, history = by_simulation(members, [objective, error], ceiling, wrt, steps)
    policies = [experiment.policy, experiment.replace(settings).policy]
    measured = means(members, policies, [objective, error], 2).swapaxes(0, 1)
    confirmation = xr.Dataset(
        {name: (("policy", "variable"), measured[:, i]) for i, name in enumerate(["mean", "standard_error"])},
        {"policy": ["original", "tuned"], "variable": [objective, error]},
    )
    path = xr.Dataset(
        {name: ("step", list(values)) for name, *values in zip((objective, error), *history, strict=True)}
    )
    settings = {key: np.asarray(value).tolist() for key, value in settings.items()}
    tuning = Tuning(experiment.replace(settings), settings, ceiling, confirmation, path)
    if not tuning.meets_ceiling:
        warn(
            "ceiling",
            f"the tuned {error} is {measured[1, 0, 1]:.3g}, above the ceiling of {ceiling:.3g}; that may be too low",
        )
    return tuning


def _usual_error(members: Sequence[Experiment], objective: str, predicted: bool) -> str:
    if objective == "tracking_error":
        return "probes"
    if not predicted:
        return "excess_cost"
    return "estimation_error" if all(np.isfinite(prepare(each).theta).all() for each in members) else "incentive_error"


def _by_prediction(
    members: Sequence[Experiment],
    names: list[str],
    ceiling: float | None,
    wrt: Any,
    steps: int,
    optimizer: optax.GradientTransformation | None,
    show: Callable[[float], Any],
) -> Found:
    """Descend the predicted objective, and then set the scale by a pilot."""
    experiment, (objective, error) = members[0], names
    chosen = chosen_settings([name for name in TUNABLE if name in experiment.policy.names()], wrt)
    least_margin = np.nan_to_num(diagnostics.least_margin(experiment, check_monotonicity(experiment.game)), nan=np.inf)
    space = Space(experiment.policy, prepare(experiment).task.box, least_margin, chosen)
    if ceiling is None:
        ceiling = _DEFAULT_CEILING * float(np.mean([predict(member, nodes=2**13)[error][-1] for member in members]))
        if math.isnan(ceiling):
            raise InputError("the horizon is too short for an estimate to be predicted; raise it")
    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(0.08, steps, 0.01), b1=0.8, b2=0.95)
    with float64():
        problem = Problem(space, objective, error, float(experiment.run.horizon))
        settings, history = descend(problem, members, ceiling, optimizer, steps, show)
    if SCALE in settings:
        settings[SCALE] = _calibrated_scale(members, settings, error, ceiling)
    return Found(settings, ceiling, list(history))


def _calibrated_scale(members: Sequence[Experiment], settings: dict[str, Any], error: str, ceiling: float) -> float:
    """Move the scale until a pilot's error is three standard errors under the ceiling, or stops falling."""
    scale, earlier = float(settings[SCALE]), math.inf
    for _ in range(_CALIBRATIONS):
        mean, standard_error = means(
            members, [members[0].replace(settings | {SCALE: scale}).policy], [error], 1
        ).ravel()
        excess = (mean + 3 * standard_error) / ceiling
        if excess <= 1 or mean >= earlier:
            break
        scale, earlier = scale * np.clip(1.01 ** np.sign(_POWERS[error]) * excess ** _POWERS[error], 1 / 4, 4), mean
    return float(f"{scale:.4g}")
