"""Warnings about a study: before it starts, and once its numbers are in."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from raidjax.engines.variables import Arrays
from raidjax.errors import Concern, InputError, format_vector, warn
from raidjax.games.monotonicity import Monotonicity, check_monotonicity
from raidjax.numerics.compilation import Contents, computed
from raidjax.numerics.loops import over_columns
from raidjax.numerics.sampling import cube_points
from raidjax.planner.parts import Parts
from raidjax.problem.identification import UNSEEN, goal_is_seen
from raidjax.problem.task import Task
from raidjax.problem.terms import samples
from raidjax.studies import dry_run
from raidjax.studies.experiment import Experiment, parts_of
from raidjax.world.environment import Environment

WAY_OUT = 'policy.kind = "raid-auto" needs no such setting'
PROBE_ADVICE = (
    "Move policy.probe_mean towards prices that the agents would meet halfway, and fit policy.probe_variance to them"
    f"; {WAY_OUT}"
)
RARELY_INFORMATIVE = 0.005
"""Below this share of informative probes, the probes are taken to miss the informative region."""
INFEASIBLE = "no allowed prices were found that bring goal.constraints about"
_SWAMPED = 1000
_EPOCHS = 8
"""The most versions of a changing game that are looked into."""


class Warnings:
    """Collects warnings within a `with` block. At its end each kind is given once, however many points share it."""

    def __init__(self, labels: Sequence[str]) -> None:
        self._labels = labels
        self._kinds: dict[str, list[tuple[int, str]]] = {}

    def before(self, point: int, experiment: Experiment, environment: Environment) -> None:
        """Note each assumption of the method that the experiment is seen to break."""
        since = np.array([1, *(change.at for change in experiment.game.changes or ())])
        for t in since[np.unique(np.linspace(0, len(since) - 1, _EPOCHS).round().astype(int))]:
            self._note(point, _during(experiment, environment.at(t)))

    def after(self, point: int, experiment: Experiment, symptoms: Mapping[str, float]) -> None:
        """Note whatever in the results would mislead a reader who did not look closely."""
        self._note(point, _after(experiment, symptoms))

    def _note(self, point: int, concerns: Iterator[Concern]) -> None:
        for kind, message in concerns:
            if all(point != earlier for earlier, _ in self._kinds.setdefault(kind, [])[-1:]):
                self._kinds[kind].append((point, message))

    def __enter__(self) -> None:
        self._kinds = {}

    def __exit__(self, *_: Any) -> None:
        for kind, ((point, message), *others) in self._kinds.items():
            also = f" and {len(others):,} more of {len(self._labels):,} points" * bool(others)
            warn(kind, f"at {self._labels[point]}{also}: {message}" if self._labels else message)


def warn_of_design(experiment: Experiment, environment: Environment) -> None:
    """Give those of the warnings about a study that bear on its best prices."""
    concerns = [*environment.task.box.domain.concerns(environment.task, environment.reached, False)]
    if environment.task.box.domain.explicit:
        concerns += _design(experiment, environment, _monotonicity(Contents.of(environment.game)))
    for concern in concerns:
        warn(*concern)


def _during(experiment: Experiment, environment: Environment) -> Iterator[Concern]:
    """The concerns about one version of the game."""
    domain = environment.task.box.domain
    yield from domain.concerns(environment.task, environment.reached, not experiment.policy.clairvoyant)
    if not experiment.policy.clairvoyant and not goal_is_seen(environment.task):
        yield Concern("unidentified", UNSEEN)
    if environment.infeasible:
        yield Concern("unreachable", f"{INFEASIBLE}; see violation in the result")
    if domain.explicit:  # the checks sample the box
        monotonicity = _monotonicity(Contents.of(environment.game))
        yield from _design(experiment, environment, monotonicity)
        yield from _estimator(experiment, monotonicity)
        yield from _limits(environment)
        yield from _payments(environment)
    if experiment.dynamics.lags:
        yield from dry_run.of_dynamics(experiment, environment)
    if experiment.noise.response is not None:
        yield from dry_run.of_readings(experiment, environment)


@functools.lru_cache(16)
def _monotonicity(game: Contents) -> Monotonicity:
    """Sweeps, derivatives and tuning run many studies of one game, and the check can outlast a small study."""
    return check_monotonicity(game.tree)


def _design(experiment: Experiment, environment: Environment, monotonicity: Monotonicity) -> Iterator[Concern]:
    if monotonicity.kink_message:
        yield Concern("kink", monotonicity.kink_message)
    if not monotonicity.m > 0:
        yield Concern(
            "not-monotone",
            f"the game is not strongly monotone at x = {format_vector(monotonicity.point)}, and no weights were "
            "found that make it so. Its equilibrium may not be unique, and the paper's theorems don't apply",
        )
    if experiment.goal.changes and environment.task.formula is not None:
        yield Concern(
            "moving-target",
            "goal.social_cost stays the same when the target moves, so a later target can't be its minimiser. "
            "Regret is still measured from the current target",
        )
    if experiment.goal.target is not None and (better := better_point(environment.task)) is not None:
        yield Concern(
            "not-optimal",
            "goal.target and goal.payment don't minimise goal.social_cost, which is lower at x = "
            f"{format_vector(better[0])}, u = {format_vector(better[1])}. Regret is still measured from the "
            "target; leave the target out to use the minimiser",
        )


def _rivals(task: Task, unit: Array) -> tuple[Array, Array, Array]:
    """Points over the box and downhill from the target, with how much more they cost than it."""
    box, target, payment = task.box, task.target[:, None], task.payment[:, None]
    cost, slopes = jax.value_and_grad(task.social_cost, (0, 1))(task.target, task.payment)
    along_x, along_u = ((slope / (abs(slope).max() + 1e-300))[:, None] for slope in slopes)
    steps = 2.0 ** -jnp.arange(1.0, 25)[None]
    downhill = over_columns(box.project)(target - steps * along_x * box.side[:, None])
    x = jnp.hstack([over_columns(box.from_unit)(unit), downhill, target + 0 * steps])
    u = jnp.hstack([jnp.tile(payment, x.shape[1] - steps.size), payment - 256 * steps * along_u])
    return x, u, over_columns(task.social_cost)(x, u) - cost


def better_point(task: Task) -> tuple[np.ndarray, np.ndarray] | None:
    """Actions and payments that cost society less than the goal's do, if a short search finds any."""
    if task.formula is None or task.constrained or task.values_revenue or task.box.constraints is not None:
        return None
    count = int(np.clip(2**18 // task.box.n, 8, 256))
    x, u, excess = computed(_rivals, task, cube_points(task.box.n, count))
    if np.isnan(excess).all():
        raise InputError("goal.social_cost is not a finite number at the target")
    best = np.nanargmin(excess)
    # A target typed to a few digits is the minimiser for all purposes.
    return (x[:, best], u[:, best]) if excess[best] < -1e-6 * np.nanmedian(abs(excess[:count])) else None


def least_margin(experiment: Experiment, monotonicity: Monotonicity) -> float:
    """The paper's lower bound on η, 4·√n·λ_max(R)·v̄/m. It is sufficient, and far from necessary."""
    noise = experiment.noise.endogenous
    return 0.0 if noise is None else 2 * experiment.game.n**0.5 * monotonicity.h2 * noise.reach


def _estimator(experiment: Experiment, monotonicity: Monotonicity) -> Iterator[Concern]:
    if experiment.policy.adapts:
        return
    parts = parts_of(experiment)
    if experiment.noise.endogenous is not None and parts.least_squares and parts.estimator.trials == 1:
        yield Concern("bias", 'least squares is biased under endogenous noise; policy.kind = "raid-repeated" is not')
    if (regression := parts.regression) is None:
        return
    if (
        regression.least_clearance
        and monotonicity.holds
        and regression.least_clearance <= (least := least_margin(experiment, monotonicity))
    ):
        yield Concern(
            "margin",
            f"policy.margin = {regression.least_clearance:g} is not above {least:.3g}, the bound under which the paper "
            "proves that accepted probes stay inside the box. That bound is only sufficient: see boundary_contacts in "
            "the result",
        )
    # The first updates subtract numbers of size prior·‖Φ‖² to leave numbers of size one.
    box = regression.features.box
    largest = float(abs(regression.features.at_rows(np.stack([box.lower, box.upper]))).max())
    if regression.prior_precision and largest > (1e13 * regression.prior_precision) ** 0.5:
        cure = 'use policy.features = "legendre"' if largest > 100 else "lower policy.prior_variance"
        yield Concern(
            "conditioning",
            f"the features times the prior are so large that least squares will lose most of its digits; {cure}. "
            f"Or {WAY_OUT}",
        )


def _gaps(environment: Environment) -> tuple[Array, Array]:
    """What a small move from the optimum costs society through the payments, and through the actions."""
    task, optimal, best = environment.task, environment.optimal_incentive, environment.reached
    x, u = best + (samples(task.box, 1)[0] - best) / 100, task.payments(best, optimal)
    cost = functools.partial(task.social_cost, revenue=task.revenue(best, optimal))
    return cost(x, task.payments(x, optimal)) - cost(x, u), cost(x, u) - cost(best, u)


def _payments(environment: Environment) -> Iterator[Concern]:
    payments, actions = map(float, computed(_gaps, environment))
    if abs(payments) > _SWAMPED * abs(actions) > 0:
        yield Concern(
            "payments",
            f"payments weigh {abs(payments / actions):.0e} times as much as actions in the social cost, so regret "
            "says little of how near the agents came. Judge by tracking_error, or write a goal.social_cost of your own",
        )


def _limits(environment: Environment) -> Iterator[Concern]:
    task, timeline = environment.task, environment.timeline
    if task.box.searched or not task.price_range.limited:
        return
    low, high = task.price_range.bounds
    for wanted in computed(_ideal_prices, environment, np.arange(timeline.count if timeline else 1)):
        if ((wanted < low) | (wanted > high)).any():
            yield Concern(
                "limits",
                f"the incentive that brings the target about, {format_vector(wanted)}, is not within "
                "policy.min_incentive and policy.max_incentive, so no policy can reach the target",
            )


def _ideal_prices(environment: Environment, epochs: Array) -> Array:
    return jax.lax.map(lambda epoch: (now := environment.during(epoch)).game.optimal_incentive(now.task.target), epochs)


def symptoms(arrays: Arrays, horizon: int) -> dict[str, float]:
    """Sums over some runs, from which `Warnings.after` can tell what went wrong."""
    sums = {name: arrays[name][:, -1] for name in ("probes", "informative_probes", "information")}
    sums |= {
        "failures": arrays["solver_failures"],
        "failing": arrays["solver_failures"] > 0,
        "indefinite": arrays["information"] < 0,
        "stuck": (sums["probes"] > 0) & (np.isnan(arrays["first_exploitation"]) | (sums["probes"] > 0.99 * horizon)),
    }
    return {name: float(values.sum()) for name, values in sums.items()}


def _after(experiment: Experiment, symptoms: Mapping[str, float]) -> Iterator[Concern]:
    parts, runs, horizon = parts_of(experiment), experiment.run.runs, experiment.run.horizon
    probes, informative, information = symptoms["probes"], symptoms["informative_probes"], symptoms["information"]
    if symptoms["failures"]:
        yield Concern(
            "solver",
            f"{symptoms['failures']:,.0f} Nash solves did not converge, in {symptoms['failing']:,.0f} of {runs:,} "
            f"runs. They were not used as data, and the regret leaves their rounds out. "
            + experiment.game.solver.advice,
        )
    if experiment.policy.adapts:  # what follows is about settings that it does without
        return
    if symptoms["indefinite"]:
        yield Concern(
            "indefinite",
            'the covariance lost its definiteness, so the estimates are wrong; try policy.features = "legendre"',
        )
    held = 1 if (settle := experiment.policy.settling) is None else int(settle)
    if probes >= 200 * held and informative * held < RARELY_INFORMATIVE * probes:
        also = ", or lower policy.margin" if parts.regression and parts.regression.least_clearance else ""
        yield Concern(
            "uninformative",
            f"only {informative:,.0f} of {probes:,.0f} probes gave a response far enough inside the box "
            f"to learn from. {PROBE_ADVICE}{also}",
        )
    if parts.threshold and not probes and horizon > 10:
        yield Concern(
            "no-probes",
            "no run made a single probe, so nothing was learned: the threshold never rose above the information of the "
            "prior. Raise policy.threshold_scale. If it had to be so low, the cause is in policy.probe_mean and "
            f"policy.probe_variance, for which `raidjax predict` has advice; {WAY_OUT}",
        )
    if parts.threshold and symptoms["stuck"]:
        ratio = probes / information if information > 0 else math.nan
        yield Concern(
            "burn-in",
            f"{symptoms['stuck']:,.0f} of {runs:,} runs are still in the burn-in at round {horizon:,}: they probe in "
            f"every round, so that regret grows linearly. {burn_in_advice(parts, ratio, horizon)}",
        )


def burn_in_advice(parts: Parts, probes_per_threshold: float, horizon: int) -> str:
    """When the burn-in will end, if the probes that a unit of information has cost can tell, and the cure."""
    threshold = parts.schedule
    if threshold.memory is not None:
        return (
            "Raise policy.memory, or lower policy.threshold_scale or policy.settle: the data fade as fast as they come"
        )
    if not parts.dense:
        return f"Run for longer, or lower policy.threshold_scale; {WAY_OUT}"
    if not horizon < (end := threshold.burn_in(probes_per_threshold)):
        return f"Lower policy.threshold_scale (now {threshold.scale:g}), or run for longer"
    if math.isnan(scale := parts.suitable_scale(probes_per_threshold, horizon)):
        return f"The probes teach too little for any threshold to help. {PROBE_ADVICE}"
    cure = f"policy.threshold_scale = {scale:g} suits this horizon, and {WAY_OUT}"
    return f"At this rate it lasts until about round {end:.1e}; {cure}"
