"""An experiment: everything that a spec file describes."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from raidjax.errors import InputError
from raidjax.games.game import Game
from raidjax.numerics.box import Box
from raidjax.numerics.settings import Settings, one_of, setting, traced, wholes
from raidjax.planner.goal import Goal
from raidjax.planner.policy import Policy, check_limits
from raidjax.planner.raid import Raid
from raidjax.simulation.noise import Noise
from raidjax.simulation.overrides import override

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
    """A game, the planner's goal, the noise, a policy and the size of the study.

    Each part is given as its own object or as a dictionary with the keys of its table in a spec file.
    An experiment is a pytree whose leaves are its real-valued settings.

    Examples:
        >>> game = Game.from_costs(["x1*(x1 + x2 - 16)", "x2*(x1 + x2 - 16)"], lower=0, upper=10)
        >>> experiment = Experiment(game=game, goal={"target": [4, 4]}, policy={"kind": "raid", "degree": 1})
        >>> float(experiment.replace({"policy.gamma": 0.6}).policy.gamma)
        0.6
    """

    game: Game = setting(Game.from_table)
    goal: Goal = setting(Goal.from_table)
    noise: Noise = setting(Noise.from_table, factory=Noise)
    policy: Policy = setting(Policy.choose, factory=Raid)
    run: Run = setting(Run.from_table, factory=Run)

    def replace(self, changes: Mapping[str, Any]) -> Self:
        """A copy with settings changed, such as `{"policy.probe_variance": 5}`.

        `None` removes a setting. The values may be tracers, so this works under `jit`, `vmap` and `grad`.
        """
        return self.from_table(override({name: getattr(self, name) for name in self.names()}, changes))

    @property
    def acting_policy(self) -> Policy:
        """The policy in the form that suits the noise."""
        return self.policy if self.noise.endogenous is None else self.policy.for_noisy_responses(self._box)

    @property
    def _box(self) -> Box:
        """The game's box, in NumPy's arrays unless it is traced."""
        game = self.game
        if traced((game.lower, game.upper)):
            return game.box
        return Box(np.broadcast_to(game.lower, game.n), np.broadcast_to(game.upper, game.n), game.agent_sizes)  # type: ignore[arg-type]

    def __check_init__(self) -> None:
        game, goal, n = self.game, self.goal, self.game.n
        for key, count, what in (("target", n, "coordinates"), ("payment", len(game.agent_sizes), "agents")):
            if (shape := np.shape(getattr(goal, key))) not in ((), (count,)):
                raise InputError(f"goal.{key} has {shape[0]} entries, but the game has {count} {what}")
        later = {f"the target of goal.changes at {change.at:,}": change.target for change in goal.changes or ()}
        for name, target in later.items():
            if np.shape(target) not in ((), (n,)):
                raise InputError(f"{name} has {len(target)} entries, but the game has {n} coordinates")
        goal.formula(game.agent_sizes)
        check_limits(self.policy, n)
        self.noise.check(n)
        box = self._box
        if traced(box):
            self.policy.check(box)
            return
        if not np.isfinite(box.upper - box.lower).all():
            raise InputError(
                "game.lower and game.upper must be finite in an experiment; only solve_nash takes infinite bounds"
            )
        self.policy.check(box)
        for name, aim in {"goal.target": goal.target, **later}.items():
            if aim is not None and not traced(aim):
                check_interior(np.broadcast_to(aim, n), box, name)


def require_experiment(given: Any) -> Experiment:
    """Refuse anything but an experiment."""
    if not isinstance(given, Experiment):
        raise InputError(f"expected an Experiment, such as rx.load('cubic'); got {type(given).__name__}")
    return given


def check_interior(target: np.ndarray, box: Box, name: str) -> None:
    """Refuse a target that is not strictly inside the box, as the paper's Assumption 1 requires."""
    lower, upper = np.asarray(box.lower), np.asarray(box.upper)
    for i in np.flatnonzero((target <= lower) | (target >= upper)):
        raise InputError(
            f"{name} must lie strictly inside the box: x{i + 1} = {target[i]:g} is not between {lower[i]:g} and "
            f"{upper[i]:g}"
        )
