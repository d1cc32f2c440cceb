"""Where a live campaign stands."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from raidjax.errors import format_vector, warn
from raidjax.field import steps
from raidjax.field.bounds import Bounds
from raidjax.field.campaign import Campaign
from raidjax.field.ledger import Entry, Ledger, Prior
from raidjax.field.structured import examine
from raidjax.field.watch import recent, watch
from raidjax.planner.auto.policy import RaidAuto
from raidjax.planner.policy import Policy
from raidjax.planner.protocol import Report, State
from raidjax.problem.features import Features
from raidjax.problem.goal import Task


@dataclasses.dataclass(frozen=True)
class Status:
    """What `Planner.status` returns. Whatever is not known yet, or has no meaning for the policy, is NaN."""

    round: int
    trial: int
    phase: str
    """`"probing"` or `"exploiting"`: that of the open request, or else of the next."""
    waiting: bool
    """Whether an incentive has been asked for and not answered."""
    target: np.ndarray
    incentive: np.ndarray
    """The best guess at the incentive for the target."""
    incentive_standard_error: np.ndarray
    features: list[str]
    theta: np.ndarray
    standard_error: np.ndarray
    """Of `theta`, with the noise estimated from the residuals. It says nothing of bias."""
    information: float
    threshold: float
    """A(t), which the information must reach."""
    probes: int
    """Probing rounds so far."""
    horizon: int
    """`run.horizon`, or twice the present round once that has passed."""
    probes_to_come: float
    """The probes expected until then, if they go on adding information as they have."""
    identification: str = ""
    """For `raid-auto`, what the data can and can't tell so far."""


class _Beliefs(NamedTuple):
    report: Report
    theta: Any = np.nan
    """In the estimator's own features, which keep their digits far from zero."""
    variances: Any = np.nan
    """Of a row of the reported Θ̂, for unit noise, like the next."""
    incentive_variance: Any = np.nan
    pull: Any = np.nan
    """How far the prior has moved the incentive."""


def _beliefs(policy: Any, task: Task, state: State) -> _Beliefs:
    report, parts = policy.report(state, task), policy.parts(task.box)
    if (estimator := parts.estimator) is None:
        return _Beliefs(report)
    learned, at_target = policy.learned(state), estimator.features(task.target)
    covariance, theta = estimator.covariance(learned), estimator.estimate(learned)
    expansion = estimator.features.to_reported(jnp.eye(len(covariance)))
    precision = parts.regression.prior_precision if parts.regression else 0
    pull = precision * (theta - estimator.initial) @ covariance @ at_target
    return _Beliefs(
        report, theta, jnp.diag(expansion.T @ covariance @ expansion), at_target @ covariance @ at_target, pull
    )


def _noise_variance(
    theta: np.ndarray, basis: Features, entries: list[Entry], prior: Prior | None, bounds: Bounds
) -> np.ndarray:
    """Pooled over the interior responses of the campaign, and the log that it started from."""
    n, features = theta.shape
    x, seen = (np.reshape([getattr(e, name) for e in entries], (-1, n)) for name in ("response", "observed_incentive"))
    inside = (bounds.depth(x) > 0).all(1)
    fitted = basis.at_rows(x[inside]) @ theta.T
    squares, freedom = ((seen[inside] + fitted) ** 2).sum(0), inside.sum() - features
    if prior:
        squares = squares + np.array(prior.noise_variance) * max(prior.rows - features, 0)
        freedom += prior.rows
    return squares / freedom if freedom > 0 else np.full(n, np.nan)


def _prior(policy: Policy, ledger: Ledger) -> Prior | None:
    """The log that the campaign started from, until it has faded."""
    return ledger.prior if policy.cures.memory is None or ledger.round <= policy.cures.memory else None


def _of_estimator(
    campaign: Campaign, task: Task, ledger: Ledger, bounds: Bounds, shape: tuple[int, int]
) -> tuple[Report, dict[str, Any]]:
    report, own_theta, variances, at_target, pull = steps.on_host(_beliefs, campaign.policy, task, ledger.state)
    theta, estimator = report.theta + np.zeros(shape), campaign.policy.parts(task.box).estimator
    for concern in watch(campaign.policy, task, ledger, bounds, own_theta):
        warn(*concern)
    if estimator is None:
        unknown = {"standard_error": theta * np.nan, "incentive_standard_error": report.incentive * np.nan}
        return report, {"theta": theta, **unknown}
    noise = _noise_variance(
        own_theta, estimator.features, recent(campaign.policy, ledger), _prior(campaign.policy, ledger), bounds
    )
    if not ledger.prior and (abs(pull) > np.sqrt(noise * at_target) / 2).any():
        warn(
            "prior",
            f"the prior has pulled the incentive by about {format_vector(pull)}, which its standard error does not "
            "show; raise policy.prior_variance, or give a policy.initial_estimate",
        )
    errors = np.sqrt(noise[:, None] * variances) + 0 * theta
    return report, {"theta": theta, "standard_error": errors, "incentive_standard_error": np.sqrt(noise * at_target)}


def _of_rows(policy: RaidAuto, task: Task, ledger: Ledger) -> dict[str, Any]:
    """What the probes so far say, with those of any log that the campaign started from."""
    probes = [entry for entry in recent(policy, ledger) if entry.probing]
    rounds = [probes[k : k + policy.trials] for k in range(0, len(probes) - policy.trials + 1, policy.trials)]
    prior = _prior(policy, ledger) or Prior(0, [])
    responses = [*(prior.responses or []), *([entry.response for entry in trials] for trials in rounds)]
    incentives = [*(prior.incentives or []), *(trials[0].observed_incentive for trials in rounds)]
    if len(responses) < 2:
        return {"identification": "there are no data yet"}
    found = examine(policy, task, np.array(responses), np.array(incentives))
    return {
        name: getattr(found, name) for name in ("theta", "standard_error", "incentive_standard_error", "identification")
    }


def status(campaign: Campaign, task: Task, ledger: Ledger, bounds: Bounds) -> Status:
    """Describe a ledger."""
    policy, t = campaign.policy, ledger.round
    names = policy.reported_features(task.box).names()
    report, estimates = _of_estimator(campaign, task, ledger, bounds, (task.box.n, len(names)))
    if isinstance(policy, RaidAuto):
        estimates |= _of_rows(policy, task, ledger)
    information = float(report.information)
    seed = np.uint64(campaign.run.seed)
    request = ledger.open or steps.on_host(steps.ask, policy, task, ledger.state, t, ledger.told, seed)[1]

    probes = sum(entry.probing and (entry.trial == policy.trials or bool(entry.settling)) for entry in ledger.history)
    horizon = campaign.run.horizon if campaign.run.horizon >= t else 2 * t
    threshold = to_come = math.nan
    if schedule := policy.parts(task.box).threshold:
        threshold, samples = float(schedule(t)), probes + (ledger.prior.rows if ledger.prior else 0)
        if schedule.memory is not None and t > schedule.memory:  # the pace is then steady
            lately = sum(
                entry.probing for entry in ledger.history if entry.trial == 1 and entry.round >= t - schedule.memory
            )
            to_come = lately / float(schedule.memory) * (horizon - t + 1)
        elif information > 0 and samples > len(names) and schedule.memory is None:
            to_come = min(max(samples * (float(schedule(horizon)) / information - 1), 0), horizon - t + 1)
    return Status(
        round=t,
        trial=ledger.open.answers % ledger.open.trials + 1 if ledger.open else 1,
        phase="probing" if request.probing else "exploiting",
        waiting=ledger.asked,
        target=np.array(task.target),
        incentive=np.array(report.incentive),
        features=names,
        **estimates,
        information=information,
        threshold=threshold,
        probes=probes,
        horizon=horizon,
        probes_to_come=float(np.round(to_come)),
    )
