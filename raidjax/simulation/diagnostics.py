"""Warnings about a study: before it starts, and once its numbers are in."""

import dataclasses
import functools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from raidjax.errors import InputError, warn
from raidjax.games.monotonicity import Monotonicity, check_monotonicity
from raidjax.numerics.box import Box
from raidjax.numerics.precision import float64, kernel
from raidjax.numerics.sampling import cube_points
from raidjax.planner.goal import Task
from raidjax.planner.least_squares import WithLeastSquares
from raidjax.planner.raid import Thresholded
from raidjax.planner.switching import Switching
from raidjax.simulation.environment import Environment
from raidjax.simulation.experiment import Experiment, check_interior, require_experiment
from raidjax.simulation.records import Arrays

RARELY_INFORMATIVE = 0.005
"""Below this share of informative probes, the probes are taken to miss the informative region."""


def show(vector: Any) -> str:
    """A short form of a vector, for messages."""
    return "(" + ", ".join(f"{value:.6g}" for value in np.asarray(vector)) + ")"


def prepare(experiment: Experiment) -> Environment:
    """Build the environment in float64, and refuse a goal or a game that can't be simulated."""
    with float64():
        # The size of the study is static, and must not cause a compilation.
        environment: Environment = jax.device_get(
            kernel(Environment.of, optimised=False)(
                eqx.tree_at(lambda each: each.run, require_experiment(experiment), None)
            )
        )
    target = np.asarray(environment.task.target)
    if np.isnan(target).any():
        raise InputError(
            "no minimiser of goal.social_cost was found; make it strictly convex in x and u, or give goal.target"
        )
    check_interior(target, environment.task.box, "the minimiser of goal.social_cost")
    if not np.isfinite(environment.optimal_incentive).all():
        raise InputError(
            f"the game's costs have no finite derivative at the target {show(target)}; check game.lower and game.upper"
        )
    if experiment.run.precision == "float32":
        return dataclasses.replace(environment, task=dataclasses.replace(environment.task, precision="float32"))
    return environment


class Warnings:
    """Collects warnings within a `with` block. At its end each kind is given once, however many points share it."""

    def __init__(self, labels: Sequence[str]) -> None:
        self._labels = labels
        self._kinds: dict[str, list[tuple[int, str]]] = {}

    def before(self, point: int, experiment: Experiment, environment: Environment) -> None:
        """Note each assumption of the method that the experiment is seen to break."""
        leaves, structure = jax.tree.flatten(experiment.game)
        monotonicity = _monotonicity(
            structure, tuple((np.shape(leaf), np.asarray(leaf, float).tobytes()) for leaf in leaves)
        )
        self._note(point, _before(experiment, environment, monotonicity))

    def after(self, point: int, experiment: Experiment, signs: Mapping[str, float]) -> None:
        """Note whatever in the results would mislead a reader who did not look closely."""
        self._note(point, _after(experiment, signs))

    def _note(self, point: int, messages: Iterator[str]) -> None:
        for message in messages:
            self._kinds.setdefault(re.sub(r"[^a-z]|e[+-]", "", message)[:30], []).append((point, message))

    def __enter__(self) -> None:
        self._kinds = {}

    def __exit__(self, *_: Any) -> None:
        for (point, message), *others in self._kinds.values():
            also = f" and {len(others):,} more of {len(self._labels):,} points" * bool(others)
            warn(f"at {self._labels[point]}{also}: {message}" if self._labels else message)


@functools.lru_cache(16)
def _monotonicity(structure: Any, leaves: tuple[tuple[Any, bytes], ...]) -> Monotonicity:
    """Sweeps, derivatives and tuning run many studies of one game, and the check can outlast a small study."""
    return check_monotonicity(structure.unflatten([np.frombuffer(data).reshape(shape) for shape, data in leaves]))


def _before(experiment: Experiment, environment: Environment, monotonicity: Monotonicity) -> Iterator[str]:
    if not monotonicity.holds:
        yield (
            f"the game is not strongly monotone at x = {show(monotonicity.point)}, and no weights were found that "
            "make it so. Its equilibrium may not be unique, and the paper's theorems don't apply"
        )
    if experiment.goal.changes and environment.task.formula is not None:
        yield (
            "goal.social_cost stays the same when the target moves, so a later target can't be its minimiser. Regret "
            "is still measured from the current target"
        )
    if (better := better_point(environment.task)) is not None:
        yield (
            f"goal.target and goal.payment don't minimise goal.social_cost, which is lower at x = {show(better[0])}, "
            f"u = {show(better[1])}. Regret is still measured from the target; leave the target out to use the "
            "minimiser"
        )
    yield from _endogenous_noise(experiment, environment.task.box, monotonicity)
    yield from _units(experiment)
    yield from _limits(experiment, environment)


def _rivals(task: Task, unit: Array) -> tuple[Array, Array, Array]:
    """Points over the box and downhill from the target, with how much more they cost than it."""
    box, target, payment = task.box, task.target[:, None], task.payment[:, None]
    cost, slopes = jax.value_and_grad(task.social_cost, (0, 1))(task.target, task.payment)
    along_x, along_u = ((slope / (abs(slope).max() + 1e-300))[:, None] for slope in slopes)
    steps = 2.0 ** -jnp.arange(1, 25)[None]
    x = jnp.hstack(
        [box.from_unit(unit), jnp.clip(target - steps * along_x * (box.upper - box.lower)[:, None], *box.bounds(1))]
    )
    x = jnp.hstack([x, target + 0 * steps])
    u = jnp.hstack([jnp.tile(payment, x.shape[1] - steps.size), payment - 256 * steps * along_u])
    return x, u, task.social_cost(x, u) - cost


def better_point(task: Task) -> tuple[np.ndarray, np.ndarray] | None:
    """Actions and payments that cost society less than the goal's do, if a short search finds any."""
    if task.formula is None:
        return None
    with float64():
        x, u, excess = map(np.asarray, kernel(_rivals, optimised=False)(task, cube_points(task.box.n, 256)))
    if np.isnan(excess).all():
        raise InputError("goal.social_cost is not a finite number at the target")
    best = np.nanargmin(excess)
    # A target typed to a few digits is the minimiser for all purposes.
    return (x[:, best], u[:, best]) if excess[best] < -1e-6 * np.nanmedian(abs(excess[:256])) else None


def least_margin(experiment: Experiment, monotonicity: Monotonicity) -> float:
    """The paper's lower bound on η, 4·√n·λ_max(R)·v̄/m. It is sufficient, and far from necessary."""
    noise = experiment.noise.endogenous
    return 0.0 if noise is None else 2 * experiment.game.n**0.5 * monotonicity.h2 * noise.reach


def _endogenous_noise(experiment: Experiment, box: Box, monotonicity: Monotonicity) -> Iterator[str]:
    policy = experiment.acting_policy
    if isinstance(policy, Switching) and policy.trials > 1:
        margin = policy.margin_in(box)
        if monotonicity.holds and margin <= (least := least_margin(experiment, monotonicity)):
            yield (
                f"policy.margin = {margin:g} is not above {least:.3g}, the bound under which the paper proves that "
                "accepted probes stay inside the box. That bound is only sufficient: see boundary_contacts in the "
                "result"
            )
    elif experiment.noise.endogenous is not None and isinstance(policy, WithLeastSquares):
        yield 'least squares is biased under endogenous noise; policy.kind = "raid-repeated" is not'


def _units(experiment: Experiment) -> Iterator[str]:
    """The first updates subtract numbers of size prior·‖Φ‖² to leave numbers of size one."""
    game, policy = experiment.game, experiment.acting_policy
    if not isinstance(policy, WithLeastSquares) or policy.trials > 1:
        return
    monomial = policy.features == "monomial"
    reach = max(np.abs(game.lower).max(), np.abs(game.upper).max(), 1) if monomial else 1
    if np.log10(policy.prior_variance) + 2 * policy.degree * np.log10(reach) > 13:
        cure = 'use policy.features = "legendre"' if reach > 1 else "lower policy.prior_variance"
        yield f"the features times the prior are so large that least squares will lose most of its digits; {cure}"


def _limits(experiment: Experiment, environment: Environment) -> Iterator[str]:
    low, high = experiment.policy.min_incentive, experiment.policy.max_incentive
    for optimal in np.atleast_2d((environment.targets or environment).optimal_incentive):
        if (low is not None and (optimal < low).any()) or (high is not None and (optimal > high).any()):
            yield (
                f"the optimal incentive {show(optimal)} is not within policy.min_incentive and policy.max_incentive, "
                "so no policy can reach the target"
            )


def signs(arrays: Arrays, horizon: int) -> dict[str, float]:
    """Sums over some runs, from which `Warnings.after` can tell what went wrong."""
    sums = {name: arrays[name][:, -1] for name in ("probes", "informative_probes", "information")}
    sums |= {
        "failures": arrays["solver_failures"],
        "failing": arrays["solver_failures"] > 0,
        "indefinite": arrays["information"] < 0,
        "stuck": (sums["probes"] > 0) & (np.isnan(arrays["first_exploitation"]) | (sums["probes"] > 0.99 * horizon)),
    }
    return {name: float(values.sum()) for name, values in sums.items()}


def _after(experiment: Experiment, signs: Mapping[str, float]) -> Iterator[str]:
    policy, runs, horizon = experiment.acting_policy, experiment.run.runs, experiment.run.horizon
    probes, informative, information = signs["probes"], signs["informative_probes"], signs["information"]
    if signs["failures"]:
        yield (
            f"{signs['failures']:,.0f} Nash solves did not converge, in {signs['failing']:,.0f} of {runs:,} runs. They "
            "were not used as data, and the regret leaves their rounds out. Check that the costs are smooth on the box"
        )
    if signs["indefinite"]:
        yield 'the covariance lost its definiteness, so the estimates are wrong; try policy.features = "legendre"'
    if probes >= 200 and informative < RARELY_INFORMATIVE * probes:
        also = ", or lower policy.margin" if policy.trials > 1 else ""
        yield (
            f"only {informative:,.0f} of {probes:,.0f} probes gave a response far enough inside the box "
            "to learn from. Move policy.probe_mean towards prices that the agents would meet halfway, and fit "
            f"policy.probe_variance to them{also}"
        )
    if isinstance(policy, Thresholded) and signs["stuck"]:
        end = policy.burn_in(probes / information) if information > 0 else 0
        until = f", and at this rate will until about round {end:.1e}" if horizon < end < np.inf else ""
        yield (
            f"{signs['stuck']:,.0f} of {runs:,} runs are still in the burn-in at round {horizon:,}: they probe in "
            f"every round{until}. Until then regret grows linearly. Lower policy.threshold_scale (now "
            f"{policy.threshold_scale:g}), or run for longer"
        )
