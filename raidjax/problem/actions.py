"""The part of the table `[game]` that a planner may know: who the agents are, and what they can do."""

import copy
from collections.abc import Collection
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from raidjax.config.checks import texts, traced, wholes
from raidjax.config.expressions import words
from raidjax.config.settings import Settings, entries, setting
from raidjax.errors import InputError
from raidjax.numerics.compilation import computed
from raidjax.numerics.precision import namespace
from raidjax.problem.constraints import Constraints, check_linear, matrices, named, parse_relations
from raidjax.problem.context import Context
from raidjax.problem.domain import USUAL_DOMAIN, Domain
from raidjax.problem.edges import Edges
from raidjax.problem.feasibility import check_feasible
from raidjax.problem.feasible import Box, check_bounds
from raidjax.problem.labels import Labelled, check_labels
from raidjax.problem.roster import Roster
from raidjax.problem.scope import AGGREGATES, PopulationScope, Scope
from raidjax.problem.types import Drawn, check_types, in_rows
from raidjax.tabular.labels import Label, to_label

MAX_COORDINATES, MAX_POPULATION, MAX_SIZE = 1000, 10**6, 200
"""The most coordinates in a game of separate formulas, in a population, and of one agent in that."""


def _of_experiment(given: Any, name: str) -> Context:
    if not isinstance(given, Context):
        raise InputError(f"{name} is not a setting; [context] is a table of its own")
    return given


class Actions(Settings):
    """The settings that a game and a live campaign share. A subclass declares the bounds, sizes and parameters."""

    table = "game"

    constraints: Any = setting(texts, None, keyword=True)
    agents: int | None = setting(wholes(1, MAX_POPULATION), None, static=True, keyword=True)
    size: int | None = setting(wholes(1, MAX_SIZE), None, static=True, keyword=True)
    types: dict[str, Any] | None = setting(check_types, None, keyword=True)
    network: Any = setting(lambda given, _: given, None, keyword=True)
    labels: tuple[Label, ...] | None = setting(check_labels, None, static=True, keyword=True)
    action_labels: tuple[Label, ...] | None = setting(check_labels, None, static=True, keyword=True)

    context: Context | None = setting(_of_experiment, None, keyword=True)
    """An experiment puts that of a round here."""
    has_fixed: bool = eqx.field(default=False, init=False, static=True, repr=False)
    """Whether some coordinate's bounds are equal."""

    if TYPE_CHECKING:
        lower: Any = None
        upper: Any = None
        sizes: Any = None
        parameters: Any = None

    @property
    def agent_sizes(self) -> tuple[int, ...]:
        """How many coordinates each agent owns."""
        return self.sizes or (self.size or 1,) * (self.agents or 0)

    @property
    def n(self) -> int:
        """The number of coordinates."""
        return self.agents * (self.size or 1) if self.agents else sum(self.agent_sizes)

    @property
    def box(self) -> Box:
        """The feasible actions."""
        return self.known_box(())

    @property
    def domain(self) -> Domain:
        """Whatever else a planner knows of this kind of game."""
        return USUAL_DOMAIN

    def action_names(self) -> list[str]:
        """What results call the coordinates, such as `x3`, `Shell`, or `Shell: 7` for that agent's seventh."""
        sizes, own = self.agent_sizes, self.action_labels
        if own and (not self.agents or self.agents == 1):
            return list(map(str, own))
        if not (self.labels or own):
            return self.domain.action_names(self.n)
        return [
            f"{agent}: {action}" if size > 1 else str(agent)
            for agent, size in zip(self.labels or range(1, len(sizes) + 1), sizes, strict=True)
            for action in own or range(1, size + 1)
        ]

    def by_action(self, given: Any) -> Any:
        """Values for the coordinates in their order, from any labels that they have."""
        if not isinstance(given, Labelled):
            return given
        agents = len(self.agent_sizes)
        numbers = self.labels or range(1, agents + 1) if agents == self.n else ()
        orders = [list(map(to_label, self.action_names())), numbers, self.action_labels or ()]
        order = max(orders, key=lambda labels: len(set(labels).intersection(given.labels)))
        if not (self.labels or self.action_labels) and set(order).isdisjoint(given.labels) and given.indexed:
            return given.values  # the game has no names of its own to match them with
        return given.arranged(order, "actions")

    @classmethod
    def in_context(cls, given: Any, context: Context | None) -> Self:
        """From a table or an instance, with formulas that may name the series of a context."""
        if isinstance(given, cls) and (given.context and given.context.names) == (context and context.names):
            object.__setattr__(given := copy.copy(given), "context", context)
            return given
        table = given.to_table() if isinstance(given, cls) else given
        return cls.from_table(table if context is None else entries(table, "game") | {"context": context})

    def to_table(self) -> dict[str, Any]:
        table = super().to_table()
        table.pop("context", None)
        if self.network is not None and self.network.labels == self.labels:  # so that another network brings its own
            table.pop("labels", None)
        return table

    def written(self, name: str, labelled: bool) -> Any:
        if name == "network" and self.network is not None:
            return self.network.plain(self.labels if labelled else None)
        return None if name == "context" else super().written(name, labelled)

    def scope(self, names: Collection[str] | None = None) -> Scope:
        """What formulas can speak of: all the parameters and types, or only those among some `names`."""
        parameters, types = (
            {name: value for name, value in (table or {}).items() if names is None or name in names}
            for table in (self.parameters, self.types)
        )
        if not self.agents:
            return Scope(parameters, context=self.context)
        rows = {name: in_rows(each, self.agents, name) for name, each in types.items()}
        return PopulationScope(parameters, rows, self.network, (self.agents, self.size or 1), context=self.context)

    def known_box(self, names: Collection[str]) -> Box:
        """The feasible actions as a planner knows them, whose formulas use these names. Traceable."""
        lower, upper = (self._bound(jnp.asarray(each)) for each in (self.lower, self.upper))
        return Box(
            lower, upper, self.agent_sizes, self._matrices(), self.scope(names), self.domain, has_fixed=self.has_fixed
        )

    def host_box(self, names: Collection[str] = ()) -> Box:
        """The same in NumPy's arrays, unless it is traced."""
        if self.constraints and traced(self):
            return self.known_box(names)
        rows = self.constraints and computed(Actions._matrices, self)
        return Box(
            self._bound(self.lower),
            self._bound(self.upper),
            self.agent_sizes,
            rows,
            self.scope(names),
            self.domain,
            has_fixed=self.has_fixed,
        )

    def _bound(self, bound: Any) -> Any:
        xp = namespace(bound)
        return (
            xp.tile(bound, self.agents)
            if self.agents and bound.shape == (self.size,)
            else xp.broadcast_to(bound, self.n)
        )

    def _matrices(self) -> Constraints | None:
        if not self.constraints:
            return None
        scope = self.scope(words(*self.constraints))
        return matrices(named(self.constraints, "game.constraints"), scope, self.n, jnp.asarray(self.lower).dtype)

    def settle_population(self) -> None:
        """Find out who a population's agents are, and check what describes them."""
        if self.sizes is not None:
            raise InputError("a population has game.size, which is the same for every agent, and no game.sizes")
        self._check_count(self.agents or 0)
        edges = None if self.network is None or traced(self.network) else Edges.read(self.network, "game.network")
        agents, labels, types, network = Roster.of(self.agents, self.labels, self.types or {}, edges)
        self._check_count(agents)
        settled = dict(agents=agents, labels=labels, types=self.types and types, network=network or self.network)
        for name, value in settled.items():
            object.__setattr__(self, name, value)
        self._settle_labels()
        size = self.size or 1
        series = self.context.names if self.context else ()
        for name in {*(self.types or ()), *(self.parameters or ()), *series} & {"x", "sum", *AGGREGATES}:
            raise InputError(
                f"{name} has a meaning in a population's formulas, so it can't name a type, a parameter or a series"
            )
        for name in {*(self.types or ())} & {*series}:
            raise InputError(f"{name} is in both game.types and context")
        for name in {*(self.types or ())} & {*(self.parameters or ())}:
            raise InputError(f"{name} is in both game.types and game.parameters")
        for name, value in (self.parameters or {}).items():
            if value.shape not in ((), (size,)):
                raise InputError(f"game.parameters.{name} must be a number, or {size}: one for each of game.size")
        for name, value in (self.types or {}).items():
            shape = (agents, *np.shape(value.low + value.high)) if isinstance(value, Drawn) else value.shape
            if shape[0] != agents:
                raise InputError(f"game.types.{name} has {shape[0]:,} entries, but there are {agents:,} agents")
            if shape[1:] not in ((), (size,)):
                raise InputError(f"game.types.{name} has rows of {shape[1]}, but game.size is {size}")

    def _check_count(self, agents: int) -> None:
        if (n := agents * (self.size or 1)) > MAX_POPULATION:
            raise InputError(f"a population may have {MAX_POPULATION:,} coordinates at most; got {n:,}")

    def _settle_labels(self) -> None:
        wanted = {"labels": len(self.agent_sizes), "action_labels": self.size or 1 if self.agents else self.n}
        for name, count in wanted.items():
            if len(getattr(self, name) or range(count)) != count:
                raise InputError(f"game.{name} has {len(getattr(self, name)):,} entries, and needs {count:,}")
        for name in ("lower", "upper"):
            object.__setattr__(self, name, self.by_action(getattr(self, name)))

    def settle_actions(self) -> None:
        """Check the bounds, and parse and check the constraints."""
        self._settle_labels()
        lower, upper = (self._bound(each) if each.shape == (self.size,) else each for each in (self.lower, self.upper))
        check_bounds(lower, upper, self.n)
        object.__setattr__(self, "has_fixed", not traced((lower, upper)) and bool(np.any(lower == upper)))
        parsed, scope = {}, self.scope()
        if self.constraints:
            parsed = parse_relations(self.constraints, scope.names(self.n), "game.constraints", bool(self.agents))
            check_linear(parsed, scope.variables(self.n), "action")
        object.__setattr__(self, "constraints", tuple(parsed.values()) or None)
        if parsed and not traced(self):
            box = self.host_box()
            check_feasible(box.constraints, box.lower, box.upper)  # type: ignore[arg-type]
