"""What a planner knows of a kind of game, beyond the bounds and the constraints."""

from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from raidjax.errors import Concern, InputError


class Domain(eqx.Module):
    """The usual one, in which those say it all. A kind of game with more to it overrides what differs.

    The rest of the package asks these questions, and so needs to know of no such kind.
    """

    explicit: ClassVar[bool] = True
    """Whether the bounds and the constraints describe the feasible actions in full.

    If not, the actions obey equations that only the game's solver knows. Each equilibrium then comes with a
    *support*, which says which of that solver's own unknowns are positive, and gives the free directions.
    """
    social_cost: ClassVar[str] = ""
    """What it is, if the game defines it from the private costs. A policy then has to estimate it too."""
    least_price: ClassVar[float | None] = None
    """The default of `policy.min_incentive`, where lower prices may leave no equilibrium."""
    variables: ClassVar[tuple[str, ...]] = ()
    """The result variables that only this kind of game has."""

    def action_names(self, n: int) -> list[str]:
        """What a result calls each coordinate."""
        return [f"x{i + 1}" for i in range(n)]

    def price_names(self, prices: Any, n: int) -> list[str]:
        """The same for prices that are not personal."""
        return [f"p{i + 1}" for i in range(prices.count(n))]

    def prices(self, pricing: Any) -> Any:
        """The `Prices` that a table `[prices]` stands for, or None if it has its usual meaning."""
        if pricing.links:
            raise InputError("prices.links is for road networks; in other games give prices.map")

    def counted(self, links: Any) -> Any:
        """The transpose, as `Prices`, of the map that counts these links, or all."""
        raise InputError('counts are for road networks; in other games give meters.kind = "total" or meters.map')

    def features(self, box: Any) -> Any:
        """The `Features` of the costs, if their form is known."""

    def estimator(self, usual: Any) -> Any:
        """An `Estimator`, in the form that suits this kind of game."""
        return usual

    def fitted_game(self, features: Any) -> Any:
        """A `FittedGame` to take in place of the usual one."""

    def pricer(self) -> Any:
        """A `Pricer` to take in place of the usual ones."""

    def scale_search(self) -> Any:
        """A `ScaleSearch` to take in place of the usual one."""

    def check_target(self, target: np.ndarray, name: str) -> None:
        """Raise `InputError` unless a target obeys the equations that are not explicit."""

    def check_task(self, task: Any) -> None:
        """Raise `InputError` if there is nothing to be gained from a study of a `Task`."""

    def check_endogenous_noise(self) -> None:
        """Raise `InputError` if repeated trials can't remove its bias."""

    def concerns(self, task: Any, best_response: Any, learning: bool) -> Iterator[Concern]:
        """Warnings about a study, given the response to the best prices, and whether the policy has to find those."""
        return iter(())

    def usual_actions(self) -> Any:
        """Actions of the usual size, to stand in for an optimum that a policy is not told."""
        raise NotImplementedError

    def gradient_step(self, slope: Any, support: Any) -> Any:
        """A change in the forces that moves the actions down the `slope` of the social cost that the game defines."""
        raise NotImplementedError

    def widest_support(self) -> Any:
        """One that holds every support that an equilibrium can have."""

    def on_bounds(self, support: Any) -> Any:
        """The coordinates that a support leaves on a bound."""
        raise NotImplementedError

    def fixed_directions(self, support: Any) -> Any:
        """The projector on the directions in which the actions can't move without leaving a support."""
        raise NotImplementedError


USUAL_DOMAIN = Domain()
