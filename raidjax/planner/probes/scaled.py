"""Probes about the best guess, at a scale that is found from the responses alone."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Key

from raidjax.numerics import random
from raidjax.numerics.loops import select_tree, when
from raidjax.planner.estimators.base import Estimator
from raidjax.planner.probes.base import Belief, Probes, ScaleSearch
from raidjax.planner.probes.bracketing import Bracketing
from raidjax.planner.probes.tracking import Tracking
from raidjax.planner.protocol import Observation, State
from raidjax.planner.scale import REACH, Scale
from raidjax.problem.price_range import Posted
from raidjax.problem.task import Task

_COMMON_SHARE = 0.2
"""Of the variance of a population's probes, the part that all agents share. Without it the total would hardly move."""


class ScaledProbes(Probes):
    """It searches for the prices' scale, and then probes about the best guess. It needs no setting, in any units.

    Attributes:
        reach: As for `Bracketing`.
    """

    reach: Any = REACH

    def standard(self, key: Key[Array, ""], task: Task) -> Posted:
        """A probe's distance from the guess, in spreads. Override it with any draw of about unit variance and no mean.

        This one is normal, but cut off at two, since the regret of a probe grows steeply with its size.
        """
        count, dtype, population = task.box.price_count, task.target.dtype, task.box.scope.population
        shared = population.shape[1] if population and task.prices.personal else 0
        draws = jnp.clip(random.normal(key, count + shared, task.precision or dtype).astype(dtype), -2, 2)
        if not shared:
            return draws
        return (1 - _COMMON_SHARE) ** 0.5 * draws[:count] + _COMMON_SHARE**0.5 * task.box.filled(draws[count:])

    def search(self, task: Task) -> ScaleSearch:
        """The one that suits the game."""
        return task.box.domain.scale_search() or (Tracking if task.context else Bracketing)(self.reach)

    def init(self, estimator: Estimator, task: Task) -> State:
        return self.search(task).init(task)

    def timing(self, state: State, belief: Belief) -> tuple[Array, Array]:
        """A search goes on whatever the information. Where each hold is read, it is the best guess that searches."""
        (probing, wait), task = super().timing(state, belief), belief.task
        found = self.search(task).scale(state, task).found
        if belief.aggregates and task.box.steered and not task.context:
            return probing & found, jnp.where(found, wait, 1)
        return probing | (~found & (belief.t > 1)), wait

    def ask(self, state: State, belief: Belief, probing: Array, key: Array) -> tuple[State, Posted]:
        task = belief.task
        usable = belief.aggregates | (belief.information > 0)
        guess = jnp.where(usable, belief.incentive, self.search(task).scale(state, task).centre)
        draw = when(probing, lambda: self.standard(key, task), jnp.zeros_like(guess))
        return self.search(task).ask(state, guess, draw, probing, key, task)

    def tell(self, state: State, observation: Observation, estimator: Estimator, task: Task) -> State:
        return select_tree(observation.valid.all(), self.search(task).tell(state, observation, task), state)

    def fade(self, state: State, weight: Array) -> State:
        return state._replace(observations=weight * state.observations)

    def scale(self, state: State, estimator: Estimator, learned: State, task: Task) -> Scale:
        return self.search(task).scale(state, task)

    def after_log(self, state: State, prices: Array, responses: Array, task: Task) -> State:
        return self.search(task).after_log(state, prices, responses, task)
