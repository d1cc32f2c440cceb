"""Simulated agents for a live planner."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from raidjax.engines.rounds import Run
from raidjax.errors import InputError, format_vector
from raidjax.field import steps
from raidjax.field.planner import Planner
from raidjax.numerics.random import run_keys
from raidjax.planner.policy import Policy
from raidjax.studies.experiment import Experiment
from raidjax.studies.preparation import prepare
from raidjax.world.agents import Agents
from raidjax.world.environment import Environment

_UNTOLD = 2**61
"""A round that the simulator does not observe takes the draws of this observation, plus its own number."""


def _answer(
    environment: Environment, policy: Policy, seed: Any, incentive: Array, place: tuple[Any, ...], agents: Agents | None
) -> Any:
    """Every trial's response and whether it converged, the noise on the prices and on that, and the agents afterwards.

    Each noise is the simulator's draw for every trial, and its variance.
    """
    (t, told, telling), noise = place, environment.noise
    run = Run.of(environment, policy, run_keys(seed, 0))
    environment, agents = run.environment.at(t), agents or environment.agents()
    run = run._replace(environment=environment, agents=agents)
    posed = run.pose(incentive, told, t, telling)
    first, agents = environment.answer(posed.price, posed.equilibrium, agents)
    exact = run._replace(draws=run.draws._replace(response=[]))
    seen = exact.observe(incentive, first, jnp.where(telling, told, _UNTOLD + t))
    errors = jnp.stack([environment.error(stream.key(told)) for stream in run.draws.measurement])
    on_prices = errors, 0 * incentive if noise.measurement is None else noise.measurement.variances(len(incentive))
    readings = jax.vmap(environment.task.read)(seen.response)
    on_readings = 0 * readings, 0 * readings[0]
    if noise.response is not None:
        misread = [environment.misreading(first.x, stream.key(told)) for stream in run.draws.response]
        variances = noise.response.variances(readings.shape[1]) * (readings[0] ** 2 if noise.response.relative else 1)
        on_readings = jnp.stack(misread), variances
    return readings, seen.valid, on_prices, on_readings, agents


def _context(environment: Environment, seed: Any, t: Array) -> Any:
    return environment.of_run(run_keys(seed, 0)).at(t).task.context


class SimulatedAgents:
    """An experiment's game, noise and dynamics, to try a `Planner` on before it meets real agents.

    They answer with the random numbers of run 0 of `simulate`, at the planner's seed. Rounds that the
    simulator does not observe one by one get normal noise, about the simulator's mean.
    Agents who lag go on from the last round that they answered, and start afresh if asked about an earlier one.
    """

    def __init__(self, experiment: Experiment) -> None:
        self._environment, self._round = prepare(experiment), 0
        self._before: Agents | None = None
        self._after: Agents | None = None

    def context(self, planner: Planner) -> dict[str, float] | None:
        """That of the planner's round, if the experiment has one: the argument of `ask`."""
        if self._environment.task.context is None:
            return None
        now = steps.on_host(_context, self._environment, np.uint64(planner.campaign.run.seed), planner.round)
        return dict(now.as_numbers())

    def answer(self, planner: Planner) -> tuple[np.ndarray, np.ndarray]:
        """The response to what the planner asks for, and the incentive as observed: the arguments of `tell`."""
        if planner.campaign.game.n != self._environment.game.n:
            raise InputError("the planner and the agents have different numbers of actions")
        incentive, ledger, seed = planner.ask(self.context(planner)), planner.ledger, planner.campaign.run.seed
        assert ledger.open is not None
        done, trial = divmod(ledger.open.answers, ledger.open.trials)
        began, settle = ledger.round - done, planner.campaign.policy.settling
        rounds = min([ledger.open.rounds, *(at - began for at in planner._moves if at > began and settle is None)])
        counted = ledger.open.learns and not ledger.open.settling
        if ledger.round != self._round:
            self._before, self._round = self._after if ledger.round > self._round else None, ledger.round
        place = ledger.round, ledger.told, counted and done == rounds - 1
        x, valid, *noises, self._after = steps.on_host(
            _answer, self._environment, planner.campaign.policy, np.uint64(seed), incentive, place, self._before
        )
        if not valid[trial]:
            raise InputError(f"the game has no equilibrium that the solver can find under {format_vector(incentive)}")
        generator, read = np.random.default_rng([seed, began, trial]), []
        for value, (draws, variance) in zip((incentive, x[trial]), noises, strict=True):
            scatter = np.sqrt(variance) * generator.standard_normal((rounds if counted else 1, len(value)))
            noise = draws[trial] / np.sqrt(rounds) + scatter[done] - scatter.mean(0) if counted else scatter[0]
            read.append(value + noise)
        return read[1], read[0]
