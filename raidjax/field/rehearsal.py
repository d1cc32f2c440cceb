"""Simulated agents for a live planner."""

from typing import Any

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
    environment, agents = environment.at(t), agents or environment.agents()
    run = Run.of(environment, policy, run_keys(seed, 0))._replace(agents=agents)
    posed = run.pose(incentive, told, t, telling)
    first, agents = environment.answer(posed.price, posed.equilibrium, agents)
    exact = run._replace(draws=run.draws._replace(response=[]))
    seen = exact.observe(incentive, first, jnp.where(telling, told, _UNTOLD + t))
    errors = jnp.stack([environment.error(stream.key(told)) for stream in run.draws.measurement])
    misread = [environment.reading(first, stream.key(told)).x - first.x for stream in run.draws.response]
    on_prices = errors, 0 * incentive if noise.measurement is None else noise.measurement.variances(len(incentive))
    on_response = 0 * seen.response, 0 * first.x
    if noise.response is not None:
        on_response = jnp.stack(misread), noise.response.variances(len(first.x))
    return seen.response, seen.valid, on_prices, on_response, agents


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

    def answer(self, planner: Planner) -> tuple[np.ndarray, np.ndarray]:
        """The response to what the planner asks for, and the incentive as observed: the arguments of `tell`."""
        if planner.campaign.game.n != self._environment.game.n:
            raise InputError("the planner and the agents have different numbers of actions")
        incentive, ledger, seed = planner.ask(), planner.ledger, planner.campaign.run.seed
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
