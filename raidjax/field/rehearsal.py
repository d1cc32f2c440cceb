"""Simulated agents for a live planner."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from raidjax.engines.rounds import Run
from raidjax.errors import InputError, format_vector
from raidjax.field import steps
from raidjax.field.planner import Planner
from raidjax.planner.policy import Policy
from raidjax.studies.experiment import Experiment
from raidjax.studies.preparation import prepare
from raidjax.world.environment import Environment


def _answer(environment: Environment, policy: Policy, seed: Any, incentive: Array, place: tuple[Any, ...]) -> Any:
    """Every trial of a round: its responses and whether they converged, and the noise e with its variance."""
    (t, told, telling), run, n = place, Run(environment, policy, steps.draws(policy, seed)), len(incentive)
    seen, noise = run.observe(incentive, run.play(incentive, told, t, telling)[0], told), environment.noise.measurement
    variance = jnp.zeros(n) if noise is None else noise.variances(n)
    return seen.response, seen.valid, seen.incentive - incentive[None], variance


class SimulatedAgents:
    """An experiment's game and noise, to try a `Planner` on before it meets real agents.

    They answer with the random numbers of run 0 of `simulate`, at the planner's seed. Rounds that the
    simulator does not observe one by one get normal measurement noise, about the simulator's mean.
    """

    def __init__(self, experiment: Experiment) -> None:
        self._environment = prepare(experiment)

    def answer(self, planner: Planner) -> tuple[np.ndarray, np.ndarray]:
        """The response to what the planner asks for, and the incentive as observed: the arguments of `tell`."""
        if planner.campaign.game.n != self._environment.game.n:
            raise InputError("the planner and the agents have different numbers of actions")
        incentive, ledger, seed = planner.ask(), planner.ledger, planner.campaign.run.seed
        assert ledger.open is not None
        done, trial = divmod(ledger.open.answers, ledger.open.trials)
        began, changes = ledger.round - done, planner.campaign.goal.changes or ()
        rounds = min([ledger.open.rounds, *(change.at - began for change in changes if change.at > began)])
        place = ledger.round, ledger.told, ledger.open.learns and done == rounds - 1
        x, valid, error, variance = steps.on_host(
            _answer, self._environment, planner.campaign.policy, np.uint64(seed), incentive, place
        )
        if not valid[trial]:
            raise InputError(f"the game has no equilibrium that the solver can find under {format_vector(incentive)}")
        scatter = np.sqrt(variance) * np.random.default_rng([seed, began]).standard_normal((rounds, len(incentive)))
        if not ledger.open.learns:
            return x[trial], incentive + scatter[0]
        return x[trial], incentive + error[trial] / np.sqrt(rounds) + (scatter[done] - scatter.mean(0))
