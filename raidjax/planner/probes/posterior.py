"""Thompson sampling: the best prices for costs that are drawn from the posterior."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Int

from raidjax.numerics.loops import when
from raidjax.planner.estimators.base import Estimator
from raidjax.planner.probes.base import AboutGaussian, Belief
from raidjax.planner.protocol import Observation
from raidjax.problem.price_range import Posted
from raidjax.problem.task import Task

_EPISODES = 10
"""Where the best prices take a search, a draw is kept for the rounds so far over this number."""
_MOST_PRICES = 30
"""Each price is given one more plain probe, up to so many."""


class PosteriorState(NamedTuple):
    incentive: Posted
    """The best prices for the last draw."""
    expires: Int[Array, ""]
    """The round in which the next draw is due."""
    observations: Int[Array, ""]
    """Those that taught something."""
    lost: Bool[Array, ""]
    """Whether the last observation taught nothing, or in the paper's setting nothing of some action."""


class PosteriorSamples(AboutGaussian):
    """It makes `plain` probes until the observations outnumber the unknowns, and after any that taught nothing."""

    def init(self, estimator: Estimator, task: Task) -> PosteriorState:
        return PosteriorState(task.unpriced, jnp.zeros((), int), jnp.zeros((), int), jnp.bool_(True))

    def ask(self, state: PosteriorState, belief: Belief, probing: Array, key: Array) -> tuple[PosteriorState, Array]:
        task, unknowns = belief.task, belief.estimator.features.count
        usable = (state.observations > unknowns + min(task.box.price_count, _MOST_PRICES)) & ~state.lost
        lasting = (task.box.obscured or not task.box.steered) and not task.context

        def draw() -> PosteriorState:
            incentive = belief.best_prices(belief.estimator.draw(belief.learned, key))
            return state._replace(incentive=incentive, expires=belief.t + 1 + (belief.t // _EPISODES if lasting else 0))

        state = when(probing & usable & (belief.t >= state.expires), draw, state)
        return state, jnp.where(usable, state.incentive, self.plain.probe(key, task))

    def tell(self, state: PosteriorState, observation: Observation, estimator: Estimator, task: Task) -> PosteriorState:
        accepted = estimator.accepts(observation)
        expires, observations = jnp.where(accepted, state.expires, 0), state.observations + accepted.astype(int)
        lost = ~accepted | (task.box.as_in_paper & ~observation.interior.all())
        return PosteriorState(state.incentive, expires, observations, lost)
