"""Where a live campaign stands."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from raidjax.errors import format_vector, warn
from raidjax.field import steps
from raidjax.field.campaign import Campaign
from raidjax.field.ledger import Ledger
from raidjax.field.log import Bounds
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


def _noise_variance(theta: np.ndarray, basis: Features, ledger: Ledger, bounds: Bounds) -> np.ndarray:
    """Pooled over the interior responses of the campaign, and the log that it started from."""
    n, features = theta.shape
    x, seen = (
        np.reshape([getattr(e, name) for e in ledger.history], (-1, n)) for name in ("response", "observed_incentive")
    )
    inside = (bounds.depth(x) > 0).all(1)
    fitted = basis.at_rows(x[inside]) @ theta.T
    squares, freedom = ((seen[inside] + fitted) ** 2).sum(0), inside.sum() - features
    if ledger.prior:
        squares = squares + np.array(ledger.prior.noise_variance) * max(ledger.prior.rows - features, 0)
        freedom += ledger.prior.rows
    return squares / freedom if freedom > 0 else np.full(n, np.nan)


def status(campaign: Campaign, task: Task, ledger: Ledger, bounds: Bounds) -> Status:
    """Describe a ledger."""
    policy, t, reported = campaign.policy, ledger.round, campaign.policy.reported_features(task.box)
    names = reported.names()
    report, own_theta, variances, at_target, pull = steps.on_host(_beliefs, policy, task, ledger.state)
    theta, information = report.theta + np.zeros((task.box.n, len(names))), float(report.information)
    estimator = policy.parts(task.box).estimator
    noise = _noise_variance(own_theta, estimator.features, ledger, bounds) if estimator else np.full(task.box.n, np.nan)
    if not ledger.prior and (abs(pull) > np.sqrt(noise * at_target) / 2).any():
        warn(
            "prior",
            f"the prior has pulled the incentive by about {format_vector(pull)}, which its standard error does not "
            "show; raise policy.prior_variance, or give a policy.initial_estimate",
        )
    seed = np.uint64(campaign.run.seed)
    request = ledger.open or steps.on_host(steps.ask, policy, task, ledger.state, t, ledger.told, seed)[1]

    probes = sum(entry.probing and entry.trial == policy.trials for entry in ledger.history)
    horizon = campaign.run.horizon if campaign.run.horizon >= t else 2 * t
    threshold = to_come = math.nan
    if schedule := policy.parts(task.box).threshold:
        threshold, samples = float(schedule(t)), probes + (ledger.prior.rows if ledger.prior else 0)
        if information > 0 and samples > len(names):
            to_come = min(max(samples * (float(schedule(horizon)) / information - 1), 0), horizon - t + 1)
    return Status(
        round=t,
        trial=ledger.open.answers % ledger.open.trials + 1 if ledger.open else 1,
        phase="probing" if request.probing else "exploiting",
        waiting=ledger.asked,
        target=np.array(task.target),
        incentive=np.array(report.incentive),
        incentive_standard_error=np.sqrt(noise * at_target),
        features=names,
        theta=theta,
        standard_error=np.sqrt(noise[:, None] * variances) + 0 * theta,
        information=information,
        threshold=threshold,
        probes=probes,
        horizon=horizon,
        probes_to_come=float(np.round(to_come)),
    )
