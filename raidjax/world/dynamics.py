"""How agents answer a price: at once with the equilibrium, or step by step."""

import abc
from typing import Any

import equinox as eqx
from jax import Array
from jaxtyping import Float

from raidjax.games.equilibrium import Equilibrium
from raidjax.games.game import Game


class Dynamics(eqx.Module):
    """A rule for the agents' actions in a round, from what they remember and the force that they feel."""

    @abc.abstractmethod
    def init(self, game: Game) -> Any:
        """What they remember before round 1. If that is None they have no memory, and an engine may skip rounds."""

    @abc.abstractmethod
    def respond(self, game: Game, memory: Any, force: Float[Array, " n"], equilibrium: Equilibrium) -> Equilibrium:
        """Their actions, given the equilibrium under the force. Work on that is dropped if it is not used."""

    @abc.abstractmethod
    def remember(self, memory: Any, response: Equilibrium) -> Any:
        """What they remember after a round."""


class AtOnce(Dynamics):
    """They play the equilibrium in every round, as in the paper."""

    def init(self, game: Game) -> None:
        return None

    def respond(self, game: Game, memory: None, force: Array, equilibrium: Equilibrium) -> Equilibrium:
        return equilibrium

    def remember(self, memory: None, response: Equilibrium) -> None:
        return None
