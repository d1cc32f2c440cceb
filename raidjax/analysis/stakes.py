"""How much there is for prices to gain."""

from typing import Any

import numpy as np
from jax import Array

from raidjax.numerics.compilation import computed
from raidjax.world.environment import Environment


def excess_cost(environment: Environment, incentive: Any = None) -> float:
    """The social cost of the equilibrium under some prices, or under none, less the least that can be reached."""
    posted = np.zeros_like(environment.optimal_incentive) if incentive is None else incentive
    return float(computed(_excess_cost, environment, posted))


def unpriced_regret(environment: Environment, horizon: int) -> float:
    """That of agents who are at the equilibrium under no prices in every round."""
    timeline = environment.timeline
    epochs = [0 if timeline is None else timeline.index(t) for t in range(1, horizon + 1)]
    return sum(
        rounds * excess_cost(environment.during(epoch)) ** 2
        for epoch, rounds in zip(*np.unique(epochs, return_counts=True), strict=True)
    )


def _excess_cost(environment: Environment, incentive: Array) -> Array:
    return environment.task.cost(environment.outcome(incentive).or_nan(), incentive) - environment.optimal_social_cost
