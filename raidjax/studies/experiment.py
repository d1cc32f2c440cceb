"""An experiment: everything that a spec file describes."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from raidjax.config.checks import one_of, traced, wholes
from raidjax.config.expressions import numbered
from raidjax.config.functions import functions_in
from raidjax.config.overrides import override
from raidjax.config.settings import Settings, setting
from raidjax.errors import InputError, quietly
from raidjax.games.game import Game
from raidjax.numerics.precision import float64
from raidjax.planner.parts import Parts
from raidjax.planner.policy import Policy, check_limits
from raidjax.planner.raid import default_policy
from raidjax.problem.actions import Actions
from raidjax.problem.feasible import Box
from raidjax.problem.goal import Goal
from raidjax.problem.meters import Metering
from raidjax.problem.prices import Pricing
from raidjax.solvers.multistart import Effort
from raidjax.studies.own_code import dynamics_as_now, has_own_code, noise_as_now, problem_as_now
from raidjax.studies.units import Units
from raidjax.world.design import Design
from raidjax.world.dynamics import AtOnce, Dynamics
from raidjax.world.environment import Environment
from raidjax.world.noise import Noise
from raidjax.world.series import Scenarios, Series, check_context
from raidjax.world.timeline import Timeline

MAX_HORIZON = 10**15
"""Beyond this, float64 can't tell A(t) from A(t + 1)."""


class Run(Settings):
    """The size of a study. The arguments of `simulate` take precedence.

    With `precision = "float32"` the random draws and the Nash solves are in single precision. The
    estimator, the sums and the clock keep 64 bits, since they fail without them.
    """

    table = "run"

    runs: int = setting(wholes(1, 10**9), 64, static=True)
    horizon: int = setting(wholes(1, MAX_HORIZON), 10**5, static=True)
    seed: int = setting(wholes(0, 2**63 - 1), 0, static=True)
    precision: str = setting(one_of(["float64", "float32"]), "float64", static=True)


class Experiment(Settings):
    """A game, the planner's goal, the noise, a policy, the size of the study, and what else a spec can have.

    That is the prices, the agents' dynamics, the meters, the context and the units.

    Each part is given as its own object or as a dictionary with the keys of its table in a spec file.
    An experiment is a pytree whose leaves are its real-valued settings.

    Examples:
        >>> game = Game.from_costs(["x1*(x1 + x2 - 16)", "x2*(x1 + x2 - 16)"], lower=0, upper=10)
        >>> experiment = Experiment(game=game, goal={"target": [4, 4]}, policy={"kind": "raid", "degree": 1})
        >>> float(experiment.replace({"policy.gamma": 0.6}).policy.gamma)
        0.6
    """

    game: Game = setting(Game.from_table)
    goal: Goal = setting(Goal.from_table, factory=Goal)
    noise: Noise = setting(Noise.from_table, factory=Noise)
    policy: Policy = setting(Policy.choose, factory=default_policy)
    run: Run = setting(Run.from_table, factory=Run)
    prices: Pricing = setting(Pricing.from_table, factory=Pricing)
    dynamics: Dynamics = setting(Dynamics.choose, factory=AtOnce)
    meters: Metering = setting(Metering.from_table, factory=Metering)
    context: Series | None = setting(check_context, None)
    units: Units = setting(Units.from_table, factory=Units)

    def replace(self, changes: Mapping[str, Any]) -> Self:
        """A copy with settings changed, such as `{"policy.probe_variance": 5}`.

        `None` removes a setting. The values may be tracers, so this works under `jit`, `vmap` and `grad`.
        """
        return self.from_table(override({name: getattr(self, name) for name in self.names()}, changes))

    def as_stored_before(self) -> Self:
        """What it meant to the releases whose default policy was `raid`, and so to whatever they stored."""
        with contextlib.suppress(InputError), quietly():  # in which case they could not have run it
            return self.replace({"policy.kind": "raid"}) if self.policy.implied else self
        return self

    @property
    def acting_policy(self) -> Policy:
        """The policy in the form that suits the noise and the game."""
        if not self.noise.scatters and self.game.domain.least_price is None:
            return self.policy
        box = self._box
        policy = acting(self.policy, box, self.noise)
        return policy if policy is self.policy else problem_as_now(box, self.goal, policy, self.prices)[1]

    @property
    def _box(self) -> Box:
        return planner_box(self.game, self.goal, self.policy, self.prices, self.meters)

    def _design(self) -> tuple[Design, Timeline | None]:
        """The changes are taken out of the game and the goal, into a timeline."""
        game, goal, timeline = self.game, self.goal, None
        if game.changes or goal.changes or self.context:
            known = goal.names_used | self.policy.names_used | self.prices.names_used
            timeline = Timeline.of(game, goal, self._box, known, self.context)
            game, goal = game.with_values({}), dataclasses.replace(goal, changes=None)
        return Design.of(
            game, goal, self.prices, self.acting_policy.price_range, None if timeline is None else timeline.epochs
        ), timeline

    def _environment(self) -> Environment:
        """The target, p* and Θ*. Traceable and differentiable."""
        design, timeline = self._design()
        solution, meters = design.solve(None, Effort()), self._box.meters
        return Environment.of(design, solution, self.noise, self.acting_policy, self.dynamics, timeline, meters)

    def __post_init__(self) -> None:
        settle_context(self, Game)
        super().__post_init__()
        object.__setattr__(self, "goal", self.goal.arranged(self.game.by_action))
        box = self._box
        check_problem(box, self.goal, self.policy, self.prices)
        goal, policy = problem_as_now(box, self.goal, self.policy, self.prices)
        self.noise.check(box)
        game, noise = self.game.as_now(), noise_as_now(self.noise, box.price_count, box.reading_count)
        dynamics = dynamics_as_now(self.dynamics, game)
        for name, part in dict(game=game, goal=goal, noise=noise, policy=policy, dynamics=dynamics).items():
            object.__setattr__(self, name, part)


def settle_context(settings: Any, kind: type[Actions]) -> None:
    """Check the `context` of some settings, and build their `game` in it."""
    series = None if settings.context is None else check_context(settings.context, "context")
    object.__setattr__(settings, "context", series)
    object.__setattr__(settings, "game", kind.in_context(settings.game, Scenarios.of(series).first if series else None))


def acting(policy: Policy, box: Box, noise: Noise) -> Policy:
    """A policy in the form that suits the noise and the game."""
    if policy.min_incentive is None and box.domain.least_price is not None:
        policy = dataclasses.replace(policy, min_incentive=box.domain.least_price)  # type: ignore[arg-type]
    policy = policy.for_noisy_responses(box) if noise.scatters else policy
    if noise.endogenous is not None and (policy.trials > 1 or policy.aggregates):
        box.domain.check_endogenous_noise()
    return policy


def planner_box(game: Actions, goal: Goal, policy: Policy, pricing: Pricing, metering: Metering) -> Box:
    """A game's box as the planner knows it, in NumPy's arrays unless it is traced."""
    box = game.host_box(goal.names_used | policy.names_used | pricing.names_used)
    return dataclasses.replace(goal.priced(box, pricing.on(box), pricing), meters=metering.on(box))


def price_names(game: Actions, pricing: Pricing) -> list[str]:
    """What results call the prices. A personal one has its action's name."""
    if pricing.personal:
        return game.action_names()
    given = pricing.labels or (game.action_labels if game.agents and pricing.kind == "common" else None)
    return list(map(str, given)) if given else game.domain.price_names(pricing.on(game.host_box()), game.n)


def reading_names(game: Actions, metering: Metering) -> list[str]:
    """What the readings are called: by their links, by an agent's coordinates, or else `y1`, …"""
    if metering.plain:
        return game.action_names()
    meters: Any = metering.on(game.host_box())
    if metering.links:
        return game.domain.price_names(meters.transposed, game.n)
    given = game.action_labels if game.agents and metering.kind == "total" else None
    return list(map(str, given or numbered("y", range(meters.count(game.n)))))


def check_problem(box: Box, goal: Goal, policy: Policy, pricing: Pricing) -> None:
    """Raise `InputError` unless a goal, a policy and any constraints on the prices fit a box."""
    if not traced(box) and not np.isfinite(box.upper - box.lower).all():
        raise InputError(
            "game.lower and game.upper must be finite in an experiment; only solve_nash takes infinite bounds"
        )
    policy = acting(policy, box, Noise())
    check_limits(policy, box.price_count)
    if box.obscured and (policy.reads_externality or (policy.reads_social_cost and box.domain.social_cost)):
        raise InputError(f"the policy {policy.label} is handed more than the meters show, so it can't go with them")
    policy.check(box)
    goal.check(box)
    pricing.check(box, policy.price_range)


def parts_of(experiment: Experiment) -> Parts:
    """The parts of the policy as it will act, for code on the host."""
    with float64():
        return experiment.acting_policy.assembled(experiment._box)


def require_experiment(given: Any) -> Experiment:
    """Refuse anything but an experiment, and return it with what any code of the user's computes now."""
    if not isinstance(given, Experiment):
        raise InputError(f"expected an Experiment, such as rx.load('cubic'); got {type(given).__name__}")
    return given.replace({}) if functions_in(given) or has_own_code(given.policy, given.dynamics) else given
