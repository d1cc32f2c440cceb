"""Where a live campaign stands.

With the default planner the price is its own best guess, and the interval is that of a fit of the settled rounds near
that guess. With the paper's policies both are those that `fit` finds from the probes. Such a planner keeps up to a
million numbers of a log that it starts from, and for a longer log takes the noise to be equal in all rows.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import stats

from raidjax.errors import format_vector, warn
from raidjax.field import steps
from raidjax.field.bounds import Bounds
from raidjax.field.campaign import Campaign
from raidjax.field.contexts import circumstances
from raidjax.field.evidence import Evidence, jitter_of
from raidjax.field.findings import Findings, findings, price_interval
from raidjax.field.intervals import Interval, by_price
from raidjax.field.ledger import Entry, Ledger, Prior
from raidjax.field.polynomial import degrees
from raidjax.field.posterior import readings_findings
from raidjax.field.regression import regress
from raidjax.field.watch import recent, watch
from raidjax.planner.policy import Policy
from raidjax.planner.protocol import State
from raidjax.problem.task import Task
from raidjax.studies.experiment import price_names

_NEAR = 4
"""A planner that corrects its prices is judged by the rounds within so many spreads of its best guess."""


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
    incentive_lower: np.ndarray
    """This and the next are the ends of its 95% interval, which allows for all that `fit`'s does."""
    incentive_upper: np.ndarray
    features: list[str]
    theta: np.ndarray
    """For a policy that learns by least squares, what `fit` finds from the rounds that it has learned from."""
    standard_error: np.ndarray
    """Of `theta`, as in `fit`."""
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
    """For such a policy, what the data can and can't tell so far."""
    actions: Sequence[str] = ()
    """Their names, like the next."""
    prices: Sequence[str] = ()
    context: dict[str, float] | None = None
    """The one that the target and the incentive are for."""


def _evidence(campaign: Campaign, task: Task, ledger: Ledger, prior: Prior) -> Evidence:
    """The rounds that a learner has learned from, after those of any log that it started from."""
    policy: Any = campaign.policy
    parts, trials = policy.assembled(task.box), 1 if policy.adapts else policy.trials
    if policy.adapts:
        used = _steady_rounds(policy, task, ledger)
        prior = Prior(0, []) if len(used) > prior.rows else prior
    else:
        every_round = trials == 1 and (parts.schedule.watches or policy.aggregates)
        used = [entry for entry in recent(policy, ledger) if entry.probing or every_round]
    rounds = [used[k : k + trials] for k in range(0, len(used) - trials + 1, trials)]
    read = np.reshape([[entry.response for entry in each] for each in rounds], (-1, trials, task.box.reading_count))
    x = [*(each[:trials] for each in prior.responses or []), *(steps.imputed(task, read) if len(read) else ())]
    contexts = [*(prior.contexts or []), *(list((each[0].context or {}).values()) for each in rounds)]
    prices = [*(prior.incentives or []), *(each[0].observed_incentive for each in rounds)]
    responses, incentives = np.reshape(x, (-1, trials, task.box.n)), np.reshape(prices, (-1, task.box.price_count))
    estimator = dataclasses.replace(parts.estimator, trials=1) if policy.adapts else parts.estimator
    return Evidence(
        estimator,
        task,
        responses,
        incentives,
        jitter_of(responses),
        policy.settling,
        circumstances(campaign, np.array(contexts)),
    )


def _scale(policy: Any, state: State, task: Task) -> tuple[Any, Any]:
    return policy.exploit(state, task), policy.model(state, task).scale()


def _steady_rounds(policy: Policy, task: Task, ledger: Ledger) -> list[Entry]:
    """Those near the best guess, at their prices as posted, in which the agents had had the time to settle."""
    if not (entries := [entry for entry in recent(policy, ledger) if entry.trial == 1]):
        return []
    if task.context:  # it learns from every round
        return [entry._replace(observed_incentive=entry.incentive) for entry in entries]
    guess, (_, spread, *_) = steps.on_host(_scale, policy, ledger.state, task)
    posted, rounds = np.array([entry.incentive for entry in entries]), np.array([entry.round for entry in entries])
    moved = np.append(True, (abs(np.diff(posted, axis=0)) > spread / 10).any(1))
    settled = rounds - np.maximum.accumulate(np.where(moved, rounds, 0)) >= ledger.state.steady.wait
    near = (abs(posted - guess) <= _NEAR * spread).all(1)
    return [entry._replace(observed_incentive=entry.incentive) for entry in itertools.compress(entries, settled & near)]


def _of_state(estimator: Any, task: Task, learned: State) -> tuple[Any, Any, Any]:
    """How far a dense prior has moved the incentive, and the variances of that and of a row of Θ̂ for unit noise."""
    covariance, at_target = estimator.covariance(learned), estimator.features(task.target)
    change = estimator.features.to_reported(jnp.eye(len(covariance)))
    pull = estimator.prior_precision * (learned.theta - estimator.initial) @ covariance @ at_target
    return pull, at_target @ covariance @ at_target, jnp.diag(change.T @ covariance @ change)


def _estimates(
    campaign: Campaign, task: Task, ledger: Ledger, bounds: Bounds, guess: np.ndarray, shape: tuple[int, ...]
) -> dict[str, Any]:
    """The fields of a `Status` that a learner's data give, so far as they do. It gives the warnings too."""
    policy = campaign.policy
    parts, faded = policy.assembled(task.box), policy.window is not None and ledger.round > policy.window
    if parts.estimator.fits_readings:
        if not ledger.state.learned.fitted:
            return {"identification": "there are too few data yet"}
        scale = steps.on_host(_scale, policy, ledger.state, task)[1]._replace(centre=guess)
        return _fields(readings_findings(parts.estimator, ledger.state.learned, scale, task, guess))
    prior = Prior(0, []) if faded or not ledger.prior else ledger.prior
    evidence = _evidence(campaign, task, ledger, prior)
    for concern in watch(policy, evidence, ledger, bounds):
        warn(*concern)
    if not parts.least_squares:
        return {}
    if prior.rows and prior.responses is None:  # of the log there is only its noise, and its mark on the state
        _, at_target, variances = steps.on_host(_of_state, parts.estimator, task, ledger.state.learned)
        logged = np.array(prior.noise_variance)
        errors, error = np.sqrt(np.outer(logged, variances)), np.sqrt(logged * at_target)
        reach = stats.t.ppf(0.975, prior.rows) * error
        return {
            "standard_error": errors,
            "incentive_standard_error": error,
            "interval": Interval(guess - reach, guess + reach),
        }
    if (used := evidence.informative()).sum() < 2:
        return {"theta": np.full(shape, np.nan), "identification": "there are no data yet"}
    # A planner knows its own prices, so any noise is in the responses unless it was told of other prices too.
    exact = policy.adapts or all(entry.observed_incentive == entry.incentive for entry in ledger.history)
    noise = "responses" if exact and evidence.responses.shape[1] == 1 and not prior.rows else None
    evidence = by_price(evidence.only(used)) if noise else evidence.only(used)
    found = findings(evidence, regress(evidence))
    degree = evidence.estimator.features.degree
    if parts.dense and degree:
        degree = max(degree, degrees(evidence, degree)["suggested_degree"])
    interval = price_interval(evidence, found, degree, noise)[0] | Interval(guess, guess)
    if policy.adapts:  # its guess is not the regression's, and can be as far off as the interval reaches
        found = found._replace(incentive_standard_error=abs(np.stack(interval) - guess).max(0) / stats.norm.ppf(0.975))
    if parts.regression and not ledger.prior:
        pull = steps.on_host(_of_state, parts.estimator, task, ledger.state.learned)[0]
        if (abs(pull) > found.incentive_standard_error / 2).any():
            warn(
                "prior",
                f"the prior has pulled the incentive by about {format_vector(pull)}, which its standard error does not "
                "show; raise policy.prior_variance, or give a policy.initial_estimate",
            )
    return _fields(found._replace(interval=interval))


def _fields(found: Findings) -> dict[str, Any]:
    return {name: value for name, value in found._asdict().items() if name != "incentive"}


def status(campaign: Campaign, task: Task, ledger: Ledger, bounds: Bounds) -> Status:
    """Describe a ledger."""
    policy, t = campaign.policy, ledger.round
    names, seed = policy.reported_features(task.box).names(), np.uint64(campaign.run.seed)
    request: Any = ledger.open
    if request is None or task.context:
        asked, wanted = steps.on_host(steps.ask, policy, task, ledger.state, t, ledger.told, seed)
        # Prices that take a search are planned for a context only when they are asked for.
        ledger, request = dataclasses.replace(ledger, state=asked) if task.context else ledger, request or wanted
    report = steps.on_host(type(policy).report, policy, ledger.state, task)
    theta, unknown = report.theta + np.zeros((task.box.n, len(names))), report.incentive * np.nan
    estimates = {"theta": theta, "standard_error": theta * np.nan, "incentive_standard_error": unknown}
    if policy.assembled(task.box).estimator:
        estimates |= _estimates(campaign, task, ledger, bounds, report.incentive, theta.shape)
    information, (lower, upper) = float(report.information), estimates.pop("interval", (unknown, unknown))

    probes = sum(entry.probing and (entry.trial == policy.trials or bool(entry.settling)) for entry in ledger.history)
    horizon = campaign.run.horizon if campaign.run.horizon >= t else 2 * t
    threshold = to_come = math.nan
    if schedule := policy.assembled(task.box).threshold:
        threshold, samples = float(schedule(t)), probes + (ledger.prior.rows if ledger.prior else 0)
        if schedule.memory is not None and t > schedule.memory:  # the pace is then steady
            lately = sum(
                entry.probing for entry in ledger.history if entry.trial == 1 and entry.round >= t - schedule.memory
            )
            to_come = lately / float(schedule.memory) * (horizon - t + 1)
        elif information > 0 and samples > len(names) and schedule.memory is None:
            to_come = min(max(samples * (float(schedule(horizon)) / information - 1), 0), horizon - t + 1)
    return Status(
        actions=campaign.game.action_names(),
        prices=price_names(campaign.game, campaign.prices),
        context=task.context.as_numbers() if task.context else None,
        round=t,
        trial=ledger.open.answers % ledger.open.trials + 1 if ledger.open else 1,
        phase="probing" if request.probing else "exploiting",
        waiting=ledger.asked,
        target=np.array(task.target) + (np.nan if task.hidden else 0),
        incentive=np.array(report.incentive),
        incentive_lower=lower,
        incentive_upper=upper,
        features=names,
        **estimates,
        information=information,
        threshold=threshold,
        probes=probes,
        horizon=horizon,
        probes_to_come=float(np.round(to_come)),
    )
