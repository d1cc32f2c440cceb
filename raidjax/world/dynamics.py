"""How agents answer a price: at once with the equilibrium, or step by step."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jax import Array, lax
from jaxtyping import Float

from raidjax.config.checks import reals
from raidjax.config.settings import Variant, setting
from raidjax.games.game import Game
from raidjax.games.moves import Nearest
from raidjax.games.solver import Solver


class Situation(NamedTuple):
    """What agents face in a round. Whatever a solver failed to find is NaN, and the round then counts as a failure."""

    game: Game
    """With the parameters and types of this round."""
    price: Float[Array, " n"]
    """On each coordinate, with any endogenous noise."""
    equilibrium: Float[Array, " n"]
    """x*(p). It is not computed unless it is used."""
    solver: Solver

    def gradient(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """G₀(x) + p: the slope of each agent's cost, payment included, in its own coordinates."""
        return self.game.pseudo_gradient(x) + self.price

    def project(self, point: Float[Array, " n"]) -> Float[Array, " n"]:
        """The nearest actions that are feasible."""
        box = self.game.box
        if box.constraints is None and box.domain.explicit:
            return box.project(point)
        return self.solver.solve(Nearest(self.game), -point, lax.stop_gradient(point)).or_nan()

    def best_response(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """What each agent would do if the others stayed at x. A constraint that they share is met jointly."""
        return self.game.best_response(x, self.price, self.solver)


class Dynamics(Variant):
    """A rule for the agents' actions in a round, from those of the round before.

    They start at the equilibrium under no price. A subclass gives `respond`, and one that sets `kind` can be named in a
    spec, with its fields as the keys of `[dynamics]`. Once a step changes neither the actions nor the memory, an
    engine may take the rounds that follow at the same price to be alike.

    Examples:
        >>> import raidjax as rx
        >>> class Momentum(Dynamics):
        ...     def init(self, x):
        ...         return 0 * x
        ...     def respond(self, x, velocity, situation):
        ...         moved = situation.project(x - 0.1 * situation.gradient(x) + 0.3 * velocity)
        ...         return moved, moved - x
        >>> game = rx.Game.from_costs(["x1^2"], lower=-5, upper=5)
        >>> experiment = rx.Experiment(game, {"target": 1}, policy={"kind": "oracle"}, dynamics=Momentum())
        >>> rx.simulate(experiment, runs=1, horizon=3, trace=True).response.values.ravel().round(3).tolist()
        [0.2, 0.42, 0.602]
    """

    table = "dynamics"
    default_kind = "equilibrium"
    places = ("dynamics",)

    _behaviour: str = eqx.field(default="", init=False, static=True, repr=False)
    """For a user's own, a digest of what its steps were last seen to compute."""

    lags: ClassVar[bool] = True
    """Whether a round's actions depend on the rounds before."""

    def init(self, x: Float[Array, " n"]) -> Any:
        """What they remember besides their actions, before round 1: a tree of arrays, and by default nothing."""
        return ()

    @abc.abstractmethod
    def respond(self, x: Float[Array, " n"], memory: Any, situation: Situation) -> tuple[Float[Array, " n"], Any]:
        """Their next actions, which are then clipped to the box, and their next memory."""


class AtOnce(Dynamics):
    """x ← x*(p), as in the paper."""

    kind = "equilibrium"
    lags = False

    def respond(self, x: Array, memory: Any, situation: Situation) -> tuple[Array, Any]:
        return situation.equilibrium, memory


def _towards(aim: Array, x: Array, rate: Array) -> Array:
    """x + rate·(aim - x), in the form that is exactly the aim at rate 1."""
    return aim + (1 - rate) * (x - aim)


class Inertial(Dynamics):
    """x ← x + `rate`·(x*(p) - x): in each round they go a share of the way to the equilibrium."""

    kind = "inertial"

    rate: Array = setting(reals(gt=0, le=1))

    def respond(self, x: Array, memory: Any, situation: Situation) -> tuple[Array, Any]:
        return _towards(situation.equilibrium, x, self.rate), memory


class BestResponse(Dynamics):
    """x ← x + `rate`·(BR(x) - x): they all go a share of the way to their best response to the last round."""

    kind = "best-response"

    rate: Array = setting(reals(gt=0, le=1), 1.0)

    def respond(self, x: Array, memory: Any, situation: Situation) -> tuple[Array, Any]:
        return _towards(situation.best_response(x), x, self.rate), memory


class GradientPlay(Dynamics):
    """x ← Π(x - `step`·(G₀(x) + p)), where Π projects on the feasible actions."""

    kind = "gradient"

    step: Array = setting(reals(gt=0))

    def respond(self, x: Array, memory: Any, situation: Situation) -> tuple[Array, Any]:
        return situation.project(x - self.step * situation.gradient(x)), memory
