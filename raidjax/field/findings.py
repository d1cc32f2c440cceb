"""What a regression says of the costs and of the best prices. Whatever the data don't identify is NaN."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import stats

from raidjax.errors import Concern, format_vector
from raidjax.field import steps
from raidjax.field.evidence import Evidence
from raidjax.field.intervals import Interval, by_price, standard_interval, with_degree
from raidjax.field.regression import Regression, by_block, equations, regress
from raidjax.numerics.blocks import orthonormalise
from raidjax.numerics.compilation import computed
from raidjax.numerics.loops import select_tree
from raidjax.planner.estimators.base import Estimator
from raidjax.planner.estimators.blocks import BlockState
from raidjax.planner.pricers.base import Model
from raidjax.planner.pricers.search import Search, SearchState
from raidjax.planner.scale import Scale
from raidjax.problem.directions import Contact, Free
from raidjax.problem.task import Task

_RESAMPLINGS = 32
"""Behind the standard error of prices that come from a search."""
_REPLANS = 4
_SEARCH = Search(prior_weight=1e-5, patience=32)
"""Its prior only settles what the data leave open. A policy's would bias a fit of a few precise rows."""


class Findings(NamedTuple):
    """Θ̂ as it is reported, and the best prices, with their standard errors."""

    theta: np.ndarray
    standard_error: np.ndarray
    incentive: np.ndarray
    incentive_standard_error: np.ndarray
    interval: Interval
    """The incentive's, at 95%. It rests on this model."""
    identification: str
    """What the data can and can't tell, in words."""


class _Layout(NamedTuple):
    """How the unknowns of a regression make what is reported."""

    places: Any
    """For each entry of Θ, that of its unknown among all."""
    change: Any
    """From the features that were fitted to those that are reported."""
    at_target: Any
    """The equations that the target obeys, under the mean prices."""
    free: Any
    """How free each coordinate can be."""
    idle_prices: Any
    """How many combinations of the prices have no effect, whatever the costs."""


def _layout(estimator: Estimator, task: Task, places: Array, level: Array) -> _Layout:
    features, free = estimator.features, estimator.free(Contact.always(task.box))
    at_target = estimator.equations(task.target, task.prices.force(level), free)
    change = features.to_reported(jnp.eye(features.count))
    return _Layout(estimator.unpacked(places), change, at_target, free.shares, _idle_prices(task))


def findings(evidence: Evidence, regression: Regression) -> Findings:
    """Those of a regression on some evidence."""
    task, unknowns, level = evidence.task, regression.unknowns, evidence.incentives.mean(0)
    numbers = np.arange(unknowns.size, dtype=float).reshape(unknowns.shape)
    layout = computed(_layout, regression.estimator, task, numbers, level)
    count, features = unknowns.shape[1], regression.estimator.features
    change = np.eye(count)
    if features.reported is not features:
        change = np.kron(np.eye(count // features.count), layout.change.T)
    theta, errors = (each.ravel()[layout.places.astype(int)] for each in regression.combine(change[None]))

    if not task.box.searched:
        # Along the directions that are never free a price has no effect, and stays at its mean.
        at_target = regression.combine(layout.at_target.regressors)
        marginal, error = np.where(layout.free > 1e-9, np.reshape(at_target, (2, -1)), 0)
        incentive = level - layout.at_target.forces.ravel() - marginal
        below, above = standard_interval(evidence, regression, layout.at_target.regressors)
    else:
        incentive, error = _searched(evidence, regression)
        above = stats.t.ppf(0.975, min(len(evidence.responses), _RESAMPLINGS))
        below = -above

    told = f"the data identify all {unknowns.size:,} unknowns"
    if regression.hidden:
        told = (
            f"the data identify {unknowns.size - regression.hidden:,} combinations of the {unknowns.size:,} unknowns, "
            f"and leave {np.isnan(theta).sum():,} entries of theta open"
        )
    if missing := int(np.isnan(incentive).sum()):
        told += f"; {missing:,} of the best prices can't be told yet"
    if idle := round(float(layout.idle_prices)):
        told += f"; {idle:,} combinations of the prices, such as the level of a tariff, have no effect on the agents"
    rounding = 1e-13 * abs(evidence.incentives).max(0)
    interval = Interval(incentive + error * below - rounding, incentive + error * above + rounding)
    return Findings(theta, errors, incentive, error, interval, told)


def at_goal(found: Findings, interval: Interval, dimension: Any) -> dict[str, Any]:
    """The variables of a fit that give the best prices."""
    ends = found.incentive, found.incentive_standard_error, *interval
    names = ("incentive", "incentive_standard_error", "incentive_lower", "incentive_upper")
    return {name: (dimension, values) for name, values in zip(names, ends, strict=True)}


def price_interval(
    evidence: Evidence, found: Findings, degree: int, noise: str | None
) -> tuple[Interval, list[Concern]]:
    """A 95% interval for data that support some `degree`, and for any reading of them that `noise` leaves open.

    One noisy column and no repeats can't show which column it is. The two regressions then bracket the truth.
    """
    if (errors := evidence.strength_errors) is not None:  # only very strong instruments can show a curve
        return _richer_interval(
            evidence, found, degree
        ) | found.interval if errors @ errors < 0.005 else found.interval, []
    interval = _richer_interval(evidence, found, degree)
    if evidence.task.box.searched or noise == "incentives" or (noise is None and evidence.responses.shape[1] > 1):
        return interval, []
    if noise == "responses":
        # Curved costs answer to a shock's spread too, and not to a misreading's. The predicted responses have neither.
        smooth = evidence._replace(responses=evidence.responses[:, 1:2])
        return interval | interval.moved(findings(smooth, regress(smooth)).incentive - found.incentive), []
    other = findings(instrumented := by_price(evidence), regress(instrumented))
    gap = other.incentive - found.incentive
    if not (abs(gap) > (found.interval.upper - found.incentive) / 2).any():
        return interval | interval.moved(gap), []
    doubt = Concern(
        "noise",
        f"the price is {format_vector(found.incentive)} if the logged prices carry the noise, and "
        f"{format_vector(other.incentive)} if the responses do. Its interval covers both. Say which with --noise "
        "incentives or --noise responses; shocks to demand are the latter",
    )
    return interval | price_interval(instrumented, other, degree, "responses")[0], [doubt]


def _richer_interval(evidence: Evidence, found: Findings, degree: int) -> Interval:
    """That of a polynomial which is richer than one of this `degree`, if there can be one. It holds the estimate."""
    if not evidence.estimator.features.degree or evidence.task.box.searched:
        return found.interval
    # Two more degrees reach a term of either parity, but cost a small sample or an instrument too much.
    for more in (2, 1) if len(evidence.responses) > 50 and evidence.responses.shape[1] == 1 else (1,):
        if (richer := with_degree(evidence, degree + more)) and not (regression := regress(richer)).hidden:
            return findings(richer, regression).interval | Interval(found.incentive, found.incentive)
    return found.interval


def _idle_prices(task: Task) -> Array:
    free = Free.of(task.box, Contact.always(task.box))
    if task.prices.personal:
        return task.box.n - free.shares.sum()
    forces = jax.vmap(task.prices.force, out_axes=1)(jnp.eye(task.box.price_count))
    felt = free(forces)
    felt = jnp.where(((felt**2).sum(0) > 1e-12 * (forces**2).sum(0))[None], felt, 0)
    return (~orthonormalise(felt, 1e-6)[0].any(0)).sum()


def _searched(evidence: Evidence, regression: Regression) -> tuple[np.ndarray, np.ndarray]:
    """The best prices for the fitted game, and their scatter over fits that other noise might have given.

    A search has no formula for its error. So the regression's scores are summed again with random signs, which gives
    the unknowns just the sandwich's covariance.
    """
    estimator, task, x, prices, *_ = evidence
    estimator = dataclasses.replace(estimator, prior_variance=None)  # type: ignore[call-arg]
    blank = steps.on_host(type(estimator).init, estimator)
    residuals = regression.residuals.reshape(len(x), len(blank.basis), -1, 1)
    residuals = residuals * np.sqrt(np.nan_to_num(regression.observations / regression.spare))[:, None]
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_RESAMPLINGS, len(x)))
    cross, moment, shifts, first = 0 * blank.cross, 0 * blank.moment, np.zeros((_RESAMPLINGS, *blank.moment.shape)), 0
    for rows in equations(evidence, estimator):
        own, instruments = slice(first, first := first + len(rows.forces)), rows.instruments @ blank.basis
        cross += by_block(instruments).mT @ by_block(rows.regressors @ blank.basis)
        moment -= (instruments * rows.forces).sum((0, 2))
        shifts += np.tensordot(signs[:, own], (instruments * residuals[own]).sum(2), 1)

    spread, side = prices.std(0), np.sign(x[0, 0] - (task.box.lower + task.box.upper) / 2)
    scale = Scale.of(prices.mean(0), np.where(spread > 0, spread, spread.max()), task)
    seen = x[:, 0].mean(0), np.where(regression.shares.any(0), 0, side)
    return steps.on_host(_resampled, estimator, task, blank, (cross, moment), shifts, scale, seen)


def _resampled(
    estimator: Any, task: Task, blank: BlockState, sums: Any, shifts: Array, scale: Scale, seen: Any
) -> tuple[Array, Array]:
    """A few searches, each from where the last ended, and then one from there for each shift of the moments."""
    start = _SEARCH.init(task)._replace(response=seen[0], stuck=seen[1], observations=jnp.ones(()))

    def search(best: tuple[SearchState, BlockState], turn: tuple[Array, Array]) -> tuple[Any, Array]:
        (plan, learned), (number, shift) = best, turn
        found = _SEARCH.plan(plan, Model(estimator, estimator.shifted(learned, shift), task, lambda: scale))
        return select_tree(number < _REPLANS, found, best), found[0].incentive

    shifts = jnp.pad(shifts, ((_REPLANS, 0), (0, 0), (0, 0)))
    learned = estimator.with_sums(blank, sums[0], sums[0], sums[1])
    (best, _), others = lax.scan(search, (start, learned), (jnp.arange(len(shifts)), shifts))
    misses = jax.vmap(lambda other: task.effective(other - best.incentive))(others[_REPLANS:])
    return best.incentive, jnp.sqrt((misses**2).mean(0))
