"""Predicting a study before it runs."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from raidjax.analysis.theory import limits
from raidjax.analysis.theory.assumptions import check_assumptions
from raidjax.analysis.theory.integration import REPLICATES, Rule, choose_rule
from raidjax.config.checks import wholes
from raidjax.engines.variables import VARIABLES
from raidjax.errors import InputError, warn
from raidjax.games.monotonicity import check_monotonicity
from raidjax.numerics.precision import float64
from raidjax.planner.learner import Learner
from raidjax.planner.schedule import Threshold
from raidjax.studies.diagnostics import PROBE_ADVICE
from raidjax.studies.experiment import Experiment, parts_of
from raidjax.studies.preparation import prepare
from raidjax.studies.simulate import sized
from raidjax.world.environment import Environment

CONSTANTS = {
    "informative_probability": "chance that a probe is informative",
    "probes_per_threshold": "C: there are about C·A(t) probes by round t",
    "burn_in": "round until which every round is a probe; 0 if none",
    "probe_regret": "mean regret of one probe",
    "optimal_incentive": "p*",
    "incentive_floor": "distance from p* that no number of probes removes",
    "error_floor": "estimation error that no number of probes removes",
    "error_per_probe": "estimation error above its floor, times the probes",
    "eigenvalue_per_probe": "growth of the Gram matrix's least eigenvalue",
}
"""The constants of a prediction. Each has a companion, `<name>_numerical_error`."""

_SETTLED = 5

GAME_CONSTANTS = {
    "m": "strong monotonicity of the game",
    "h1": "least movement of the response for a unit of incentive",
    "h2": "greatest movement of the response for a unit of incentive",
}


def _obstacle(experiment: Experiment) -> str:
    """Why the theory here does not cover an experiment. Empty if it does."""
    policy, parts = experiment.policy, parts_of(experiment)
    stock = parts.regression and parts.gaussian and parts.switching and (parts.threshold or parts.always_probes)
    if experiment.context or experiment._box.meters is not None:
        return "predictions are for the paper's planner, who sees every action and has no [context]"
    if not experiment._box.as_in_paper:
        return "predictions are for the paper's setting, with a price for each coordinate, no constraints and no budget"
    if parts.gaussian and parts.estimator.features.per_coordinate:
        return "predictions are for features that all coordinates share; in a population, leave policy.terms out"
    if not stock or policy.aggregates:
        return (
            'predictions cover policy.kind = "raid", "raid-repeated" and "always-probe", and policies made of their '
            f"parts; got {policy.label}{', which is the default' * policy.implied}"
        )
    if policy.price_range.limited:
        return "predictions are for Gaussian probes, which policy.min_incentive and policy.max_incentive would clip"
    if experiment.dynamics.lags or experiment.noise.response is not None or experiment.game.changes:
        return "predictions are for the paper's agents, with no [dynamics], noise.response or game.changes"
    if policy.settling is not None or policy.window is not None:
        return "predictions are for policies with no policy.settle or policy.memory"
    return "predictions are for one target; leave goal.changes out" if experiment.goal.changes else ""


def predictable(experiment: Experiment) -> bool:
    """Whether the theory here covers the experiment."""
    return not _obstacle(experiment)


def theory_policy(experiment: Experiment) -> Learner:
    """The experiment's policy, if it can be predicted."""
    if obstacle := _obstacle(experiment):
        raise InputError(obstacle)
    return cast(Learner, experiment.policy)


def require_interior(environment: Environment) -> None:
    """Refuse a target on a bound, about which the response is not smooth."""
    box, target = environment.task.box, environment.task.target
    for i in np.flatnonzero((target <= box.lower) | (target >= box.upper)):
        raise InputError(f"predictions are for a target strictly inside the box, and x{i + 1} is on a bound")


def checked_nodes(nodes: int | None, environment: Environment) -> int:
    """A power of two: by default, as many nodes as take a few seconds."""
    if nodes is not None:
        return 2 ** (wholes(1024, 2**24)(nodes, "nodes") - 1).bit_length()
    n, features = environment.theta.shape
    return 2 ** int(np.clip(math.log2(4e9 / (features**2 + 4 * n**3)), math.log2(8 * features) + 1, 17))


def predict(
    experiment: Experiment,
    horizon: float | None = None,
    times: Sequence[int] | np.ndarray | None = None,
    *,
    nodes: int | None = None,
) -> xr.Dataset:
    """Work out what `simulate` would show, from integrals over one probe.

    The constants are exact limits. The curves are means to first order in 1/probes, so they need many
    informative probes for each feature: the coordinate `settled` marks the rounds with five or more.

    Args:
        experiment: One whose policy is `raid`, `raid-repeated` or `always-probe`.
        horizon: The last round, in place of the experiment's own.
        times: The rounds at which to give the curves, as in `simulate`.
        nodes: The points in each integral, rounded up to a power of two. More give a smaller error.

    Returns:
        The constants with their numerical errors; the curves over `t`, named as in a result; `m`, `h1` and
        `h2`; `holds` and `reason` over `assumption`; and a `threshold_scale` that suits the horizon.

    Examples:
        >>> import raidjax as rx
        >>> round(float(rx.predict(rx.load("cubic")).probes_per_threshold), 2)
        612.37
    """
    environment = prepare(experiment)
    experiment, times = sized(experiment, None, horizon, None, times)
    policy = theory_policy(experiment)
    require_interior(environment)
    nodes, monotonicity = checked_nodes(nodes, environment), check_monotonicity(experiment.game)
    if monotonicity.kink_message:
        raise InputError(monotonicity.kink_message)
    for name in experiment.noise.names():
        with float64():
            if (noise := getattr(experiment.noise, name)) and not noise.has_variance(experiment.game.n):
                warn(
                    "heavy-tails", f"the variance of noise.{name} does not settle, so the predicted errors mean nothing"
                )
    for solver in (environment.newton_only(), environment):
        with float64():
            rule, score = choose_rule(solver, policy, nodes)
            blends, converged = jax.device_get(limits.limits(solver, policy, rule))
            limit = limits.Limits(*(values[0] for values in blends))
            _require_information(experiment, limit)
            curves, all_converged = jax.device_get(
                limits.curves(solver, policy, rule, limit, jnp.asarray(times, float))
            )
        if converged and all_converged:
            break
    else:
        warn(
            "solver",
            "some Nash solves did not converge, and the prediction may be wrong. Check that the costs are smooth",
        )

    threshold = parts_of(experiment).threshold
    constants = _constants(environment, threshold, rule, blends, score.gap)
    value, error = constants["probes_per_threshold"]
    if error > 0.05 * value:
        warn("integration", f"probes_per_threshold is known only to {error / value:.0%}; more nodes would narrow that")
    findings = check_assumptions(experiment, environment, monotonicity)
    variables: dict[str, Any] = {}
    for name, (value, error) in constants.items():
        dims = ("action",) * np.ndim(value)
        variables |= {name: (dims, value, {"long_name": CONSTANTS[name]}), f"{name}_numerical_error": (dims, error)}
    variables |= {name: ((), getattr(monotonicity, name), {"long_name": text}) for name, text in GAME_CONSTANTS.items()}
    variables |= {name: ("t", curves[name], {"long_name": VARIABLES[name].meaning}) for name in limits.CURVES}
    variables |= {
        field: ("assumption", [getattr(f, field) for f in findings.values()]) for field in ("holds", "reason")
    }
    ratio, horizon = float(limit.probes_per_threshold), experiment.run.horizon
    variables["threshold_scale"] = parts_of(experiment).suitable_scale(ratio, horizon)
    if threshold and math.isnan(variables["threshold_scale"]):
        warn("uninformative", f"no threshold_scale will do, since the probes teach too little. {_advice(experiment)}")
    settled = curves["probes"] * limit.informative_probability >= _SETTLED * environment.theta.shape[1]
    coordinates = {
        "t": times,
        "settled": ("t", settled),
        "action": experiment.game.action_names(),
        "assumption": list(findings),
    }
    return xr.Dataset(variables, coordinates, {"method": rule.method, "nodes": nodes})


def _require_information(experiment: Experiment, limit: limits.Limits) -> None:
    if not 0 < limit.probes_per_threshold < np.inf:
        raise InputError(
            f"almost no probe is informative, so nothing can be learned or predicted. {_advice(experiment)}"
        )


def _advice(experiment: Experiment) -> str:
    """Settings for probes that cover the box, if a prediction shows that they work."""
    environment, horizon, parts = prepare(experiment).newton_only(), experiment.run.horizon, parts_of(experiment)
    box, rounded = environment.task.box, np.vectorize(lambda value, digits: float(f"{value:.{digits}g}"))
    slope: Any = environment.response_slope
    if not (parts.threshold and "probe_mean" in experiment.policy.names() and slope is not None and slope.any()):
        return PROBE_ADVICE
    # About p*, these prices move each action by a quarter of the box's side.
    variance = np.linalg.inv(slope) ** 2 @ ((box.upper - box.lower) / 4) ** 2
    mean = environment.optimal_incentive
    digits = 2 + np.ceil(np.log10(1 + abs(mean) / np.sqrt(variance))).astype(int)
    settings = {"probe_mean": rounded(mean, digits).tolist(), "probe_variance": rounded(variance, 2).tolist()}
    policy = dataclasses.replace(theory_policy(experiment), **settings)
    with float64():
        rule = choose_rule(environment, policy, checked_nodes(None, environment))[0]
        ratio = float(limits.limits(environment, policy, rule)[0].probes_per_threshold[0])
    if not (0 < ratio < math.inf and (scale := parts.suitable_scale(ratio, horizon)) > 0):
        return f'{PROBE_ADVICE}. In real units, use policy.features = "legendre" too'
    advised = (f"policy.{key} = {value}" for key, value in (settings | {"threshold_scale": scale}).items())
    return f"These are predicted to work: {', '.join(advised)}"


def _constants(
    environment: Environment, threshold: Threshold | None, rule: Rule, blends: limits.Limits, gaps: Any
) -> dict[str, tuple[Any, Any]]:
    """Each constant and its numerical error, which is never put below rounding."""
    each = {name: np.asarray(values) for name, values in blends._asdict().items()}
    with np.errstate(invalid="ignore"):
        ratios = each["probes_per_threshold"]
        each["burn_in"] = np.asarray(threshold.burn_in(ratios)) if threshold else np.nan * ratios
        found: dict[str, tuple[Any, Any]] = {name: (values[0], rule.error(values)) for name, values in each.items()}
    regrets = (gaps**2).reshape(REPLICATES, -1).mean(1)
    found["probe_regret"] = regrets.mean(), regrets.std(ddof=1) / REPLICATES**0.5
    found["optimal_incentive"] = environment.optimal_incentive, 0.0
    rounding = {name: 1e-13 * abs(value) for name, (value, _) in found.items()}
    rounding |= {
        "incentive_floor": rounding["optimal_incentive"].max(),
        "error_floor": 1e-26 * (environment.theta**2).sum(),
    }
    return {name: (found[name][0], np.maximum(found[name][1], rounding[name])) for name in CONSTANTS}
