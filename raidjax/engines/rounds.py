"""A round, written once for every engine and for the live planner: ask, respond, score, observe, tell."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Key

from raidjax.games.equilibrium import Equilibrium
from raidjax.numerics import random
from raidjax.numerics.loops import map_rows, when
from raidjax.planner.parts import Parts
from raidjax.planner.policy import Policy
from raidjax.planner.protocol import Observation, Request, State
from raidjax.problem.task import Task
from raidjax.world.agents import Agents
from raidjax.world.environment import Environment, Posed
from raidjax.world.scoring import Score, Tally

SAMPLED_ROUNDS = 4
"""Under endogenous noise, this many rounds at the start of a hold are played, and stand for the rest."""
_READINGS = 2**20
"""The number of the first stream of response noise, far beyond those of any policy's trials."""


class Draws(NamedTuple):
    """A run's random streams. All are indexed by how often the policy has been told, but for `holding`."""

    policy: random.Stream
    holding: random.Stream
    """The endogenous noise of rounds that the policy is not told of, indexed by the round."""
    measurement: list[random.Stream]
    """One for each trial."""
    endogenous: list[random.Stream]
    """One for each trial."""
    response: list[random.Stream]
    """One for each trial, or none."""

    @classmethod
    def of(cls, key: Key[Array, ""], trials: int, readings: bool = False) -> "Draws":
        """The streams of the run that has this key. Those of the response noise are only for noisy `readings`."""
        policy, holding, *others = random.streams(key, 2 + 2 * trials)
        response = random.streams(key, trials, _READINGS) if readings else []
        return cls(policy, holding, others[0::2], others[1::2], response)


class Mean(NamedTuple):
    """Of the responses in some rounds. A flag is set if it was in all of them."""

    x: Float[Array, " n"]
    interior: Bool[Array, ""]
    converged: Bool[Array, ""]


class Hold(NamedTuple):
    """An open request that the policy will learn from, for an engine that plays it round by round."""

    request: Request
    rounds: Int[Array, ""]
    """Those at its end that the policy will be told of. Any before them let the agents settle."""
    last: Int[Array, ""]
    mean: Mean | None = None
    """Over those so far, if the policy aggregates and the responses can vary."""

    def seeing(self, response: Equilibrium, t: Int[Array, ""], rounds: Int[Array, ""]) -> "Hold":
        """The hold once so many rounds, which end with round `t`, have had this response."""
        if self.mean is None:
            return self
        seen = self.rounds - (self.last - t)
        share = jnp.minimum(rounds.astype(float) / jnp.maximum(seen, 1).astype(float), 1)
        (x, interior, converged), afresh = self.mean, seen <= rounds
        x = response.x + (1 - share) * (x - response.x)
        mean = Mean(x, response.interior & (afresh | interior), response.converged & (afresh | converged))
        return self._replace(mean=mean)


class Position(NamedTuple):
    """Where a run stands at the end of round `t`."""

    state: State
    t: Int[Array, ""]
    probes: Int[Array, ""]
    told: Int[Array, ""]
    """How many observations the policy has had."""
    tally: Tally
    first_exploitation: Int[Array, ""]
    """Zero until there is one."""
    hold: Hold | None = None
    agents: Agents | None = None
    """If they lag."""

    def after(self, rounds: Int[Array, ""], probing: Any, tally: Tally) -> "Position":
        """The position once so many more rounds have passed, whose scores sum to `tally`."""
        exploits = ~jnp.asarray(probing) & (rounds > 0) & (self.probes > 0) & (self.first_exploitation == 0)
        return self._replace(
            t=self.t + rounds,
            probes=self.probes + jnp.where(probing, rounds, 0),
            tally=self.tally.plus(tally),
            first_exploitation=jnp.where(exploits, self.t + 1, self.first_exploitation),
        )


def ask(policy: Policy, task: Task, draws: Draws, state: State, t: Array, told: Array) -> tuple[State, Request]:
    """The request of round `t`, after so many observations. It needs no game, so the live planner calls it too."""
    return policy.request(state, t, draws.policy.key(told), task)


class Run(NamedTuple):
    """A policy that faces simulated agents, with one run's random numbers."""

    environment: Environment
    policy: Policy
    draws: Draws
    agents: Agents | None = None
    """As they stand before the round, if they lag."""

    @classmethod
    def of(cls, environment: Environment, policy: Policy, key: Key[Array, ""]) -> "Run":
        """The run that has this key."""
        draws = Draws.of(key, policy.trials, environment.noise.response is not None)
        return cls(environment.of_run(key), policy, draws)

    @property
    def task(self) -> Task:
        """What the policy knows."""
        return self.environment.task.public

    @property
    def parts(self) -> Parts:
        """The policy's."""
        return self.policy.assembled(self.task.box)

    def following(self, position: Position) -> "Run":
        """The run with the game, the target and the agents of the round that follows a position."""
        return self._replace(environment=self.environment.at(position.t + 1), agents=position.agents)

    def ask(self, position: Position) -> tuple[State, Request]:
        """The request that follows a position. Its hold ends, at the latest, at the next change that it is told of."""
        t = position.t + 1
        state, request = ask(self.policy, self.task, self.draws, position.state, t, position.told)
        return state, request._replace(hold=self.environment.steady(t, request.hold, announced=True))

    def pose(self, incentive: Float[Array, " n"], told: Array, t: Array, telling: Array) -> Posed:
        """Post the first trial of round `t`. Its noise depends on whether the policy will be told of it."""
        key = lax.select(telling, self.draws.endogenous[0].key(told), self.draws.holding.key(t))
        return self.environment.pose(incentive, key)

    def play(self, incentive: Float[Array, " n"], told: Array) -> tuple[Equilibrium, Score]:
        """For agents who don't lag, the first trial of a round that the policy will be told of, and its score."""
        return self.environment.play(incentive, self.draws.endogenous[0].key(told))

    def observe(
        self, incentive: Float[Array, " n"], first: Equilibrium, told: Array, rounds: Int[Array, ""] | None = None
    ) -> Observation:
        """Play the trials after the `first`, and return what the planner sees. It may be the mean of so many `rounds`.

        The noise of such a mean is one draw over √rounds: exact for normal noise, and of the right variance
        for any.
        """
        environment, repeats, handed = self.environment, self.policy.trials - 1, None
        metered = self.task.box.meters is not None
        if environment.noise.endogenous is not None and repeats:
            keys = jnp.stack([stream.key(told) for stream in self.draws.endogenous[1:]])
            later = map_rows(lambda key: environment.retry(incentive, key, first.x, self.agents), keys)
        else:
            later = jax.tree.map(lambda array: lax.broadcast(array, (repeats,)), first)
        trials = jax.tree.map(lambda array, rest: jnp.concatenate([array[None], rest]), first, later)
        errors = jnp.stack([environment.error(stream.key(told)) for stream in self.draws.measurement])
        root: Any = 1
        if rounds is not None:
            errors = errors / (root := jnp.sqrt(rounds.astype(errors.dtype)))
        if self.policy.reads_externality:
            handed = map_rows(lambda x: environment.externality(x, incentive), trials.x)
        if self.draws.response or metered:
            misread = jnp.stack([stream.key(told) for stream in self.draws.response]) if self.draws.response else None
            trials = map_rows(lambda trial, key: environment.reading(trial, key, 1 / root), trials, misread)
        seen = Observation(
            trials.x, incentive[None] + errors, trials.interior, trials.converged, rounds, incentive, None, handed
        )
        if self.policy.reads_social_cost and self.task.hidden:
            cost, slope = environment.task.cost(first.x, incentive), environment.task.social_slope(first.x, incentive)
            seen = seen._replace(social_cost=cost, social_slope=slope)
        return seen.with_directions(self.task, self.policy.settling is not None, None if metered else first.routes)

    def tally(self, observation: Observation, probes: Any = 1) -> Tally:
        """What an observation of so many probing rounds adds to a run's sums."""
        used = jnp.where(self.policy.accepts(observation, self.task), probes, 0).astype(float)
        return Tally(
            informative_probes=used,
            boundary_contacts=jnp.where(observation.interior.all(), 0, used),
            solver_failures=(~observation.valid[1:]).sum(dtype=float),
        )

    def learn(self, position: Position, request: Request, first: Equilibrium, rounds: Int[Array, ""]) -> Position:
        """Tell the policy the outcome of a request of so many rounds, whose last has had its `first` trial."""
        seen = self.observe(request.incentive, first, position.told, rounds if self.policy.aggregates else None)
        tally = position.tally.plus(self.tally(seen, jnp.where(request.probing, rounds, 0)))
        return position._replace(
            state=self.policy.tell(position.state, seen, self.task), told=position.told + 1, tally=tally
        )

    def watch(self, incentive: Array, after: Array, rounds: Array, last: Equilibrium) -> tuple[Equilibrium, Tally]:
        """Play so many rounds in turn, each under its own noise. It returns their mean with the `last`, and sums."""

        def play(done: Array, carry: tuple[Mean, Tally]) -> tuple[Mean, Tally]:
            (x, interior, converged), tally = carry
            one, score = self.environment.play(incentive, self.draws.holding.key(after + 1 + done), held=True)
            x = x + (one.x - x) / (done + 2).astype(x.dtype)
            return Mean(x, interior & one.interior, converged & one.converged), tally.plus(score.tally())

        start = Mean(last.x, last.interior, last.converged), jax.tree.map(lambda _: jnp.zeros(()), Tally())
        mean, tally = lax.fori_loop(0 * rounds, rounds, play, start)
        return last._replace(**mean._asdict()), tally

    def hold(self, incentive: Float[Array, " n"], after: Array, rounds: Array, known: Score | None = None) -> Tally:
        """The sum of the scores of so many rounds, following round `after`, of which the policy is not told.

        Without endogenous noise they are all the same, and one may be `known` already.
        """
        sampled = 1 if self.environment.noise.endogenous is None else SAMPLED_ROUNDS

        def play() -> Score:
            times = after + 1 + jnp.arange(sampled)
            return map_rows(lambda t: self.environment.play(incentive, self.draws.holding.key(t), held=True)[1], times)

        if known is not None and sampled == 1:
            scores = jax.tree.map(lambda value: value[None], known)
        else:
            scores = when(rounds > 0, play, Score(jnp.zeros(sampled, incentive.dtype), jnp.zeros(sampled, bool)))
        sample = scores.tally()
        regret, regret_variance = _extrapolate(sample.regret, rounds)
        cost_gap, cost_gap_variance = _extrapolate(sample.cost_gap, rounds)
        failures, _ = _extrapolate(sample.solver_failures, rounds)
        return Tally(regret, cost_gap, regret_variance, cost_gap_variance, solver_failures=failures)


def _extrapolate(sample: Float[Array, " sampled"], rounds: Int[Array, ""]) -> tuple[Array, Array | float]:
    """Sum a quantity over so many rounds, from its values in the first few. Returns the error's variance too.

    The rounds of a hold are independent and alike. With q of m known, the mean of those is an unbiased
    stand-in for the others, and the error of the sum has the variance σ²·(m - q)·m/q.
    """
    q, m = len(sample), rounds.astype(sample.dtype)
    if q == 1:
        return jnp.where(m > 0, m * sample[0], 0), 0.0
    seen, unseen = jnp.where(jnp.arange(q) < rounds, sample, 0).sum(), m - q
    variance = sample.var(ddof=1) * unseen * m / q
    return seen + jnp.where(unseen > 0, unseen * sample.mean(), 0), jnp.where(unseen > 0, variance, 0)
