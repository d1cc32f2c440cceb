"""The one policy that learns costs: it probes while its information is short, and else posts its best prices."""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from raidjax.config.checks import reals, traced, wholes
from raidjax.config.settings import setting
from raidjax.errors import InputError
from raidjax.numerics.loops import select_tree, when
from raidjax.planner.estimators.base import Estimator
from raidjax.planner.estimators.blocks import BlockLeastSquares
from raidjax.planner.estimators.least_squares import LeastSquares
from raidjax.planner.estimators.readings import ReadingsFit
from raidjax.planner.estimators.repeated_sampling import RepeatedSampling
from raidjax.planner.parts import Parts
from raidjax.planner.policy import Policy
from raidjax.planner.pricers.base import Model, Pricer
from raidjax.planner.pricers.closed_form import ClosedForm
from raidjax.planner.pricers.readings import ReadingsSearch
from raidjax.planner.pricers.search import Search
from raidjax.planner.probes.base import Belief
from raidjax.planner.protocol import Observation, Report, Request, State, refuse_overrides
from raidjax.problem.circumstances import Circumstances
from raidjax.problem.feasible import Box
from raidjax.problem.features import Features, check_count
from raidjax.problem.task import Task

_CLOSED_FORM = ClosedForm()

_STOCK = LeastSquares, RepeatedSampling, BlockLeastSquares
"""The estimators whose place `ReadingsFit` takes, where the meters hide something."""
_TICKS = 16
"""Observations fade in so many steps over a memory, so that the rounds between those can be skipped."""


class LearnerState(NamedTuple):
    """The state of each part. It is None for one that keeps nothing."""

    learned: State
    """The estimator's."""
    probes: State = None
    pricer: State = None
    steady: State = None
    """The open hold of an `Adaptive` learner."""


def _settle(value: Any, name: str) -> Any:
    """It is kept as an array, so that a sweep over it compiles once. One round is the same as none."""
    if traced(value):
        return value
    return None if (rounds := wholes(1, 10**9)(value, name)) == 1 else reals()(rounds, name)


class Learner(Policy):
    """A policy that is nothing but its `parts`, which a subclass gives. Its steps can't be overridden.

    Attributes:
        settle: The rounds for which a probe is held, for agents who lag. Only the last response is used.
        memory: Observations fade over about so many rounds, for costs that drift, and a threshold stops growing
            there. By default they never do.

    Examples:
        >>> import raidjax as rx
        >>> from raidjax.extend import BlockLeastSquares, ScaledProbes, Threshold, cost_features
        >>> class Eager(Learner):
        ...     def parts(self, box):
        ...         return Parts(BlockLeastSquares(cost_features(box)), ScaledProbes(), Threshold(0.75, 0.1))
        >>> result = rx.simulate(rx.load("cubic", {"policy": Eager()}), runs=8, horizon=1e4)
        >>> bool(result.tracking_error[:, -1].max() < 0.01)
        True
    """

    skips = True

    settle: Array | None = setting(_settle, None)
    memory: Array | None = setting(reals(ge=10, le=1e15), None)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        steps = "init ask tell report request accepts exploit"
        refuse_overrides(cls, Learner, steps, "change one of its parts, or write a Policy that holds it as a field")

    @abc.abstractmethod
    def parts(self, box: Box) -> Parts:
        """Its estimator, its source of probes, its schedule and perhaps its pricer, for these actions."""

    def assembled(self, box: Box) -> Parts:
        estimator, probes, schedule, pricer = self.parts(box)
        if estimator is None or probes is None or schedule is None:
            raise InputError(f"the parts of {self.label} must have an estimator, a source of probes and a schedule")
        if box.obscured and type(estimator) in _STOCK:
            estimator = ReadingsFit(estimator.features)
        pricer = pricer or (ReadingsSearch() if estimator.fits_readings else box.domain.pricer())
        estimator, schedule = self._suited(box.domain.estimator(estimator), box), schedule.with_memory(self.memory)
        return Parts(estimator, probes, schedule, pricer or self._usual_pricer(box))

    def _suited(self, estimator: Estimator, box: Box) -> Estimator:
        return estimator

    def _usual_pricer(self, box: Box) -> Pricer:
        return Search() if box.searched else _CLOSED_FORM

    @property
    def settling(self) -> Array | None:
        return None if self.settle is None else self.settle.astype(int)

    @property
    def window(self) -> Array | None:
        return self.memory

    def reported_features(self, box: Box) -> Features:
        return self.assembled(box).estimator.features.reported

    def check(self, box: Box) -> None:
        estimator, probes, _, pricer = self.assembled(box)
        check_count(estimator.features.count, box.n, estimator.features.degree, "policy.degree")
        if box.obscured and not estimator.fits_readings:
            raise InputError(
                f"{type(estimator).__name__} needs every action, which the meters hide; ReadingsFit does not"
            )
        probes.check(box, estimator)
        estimator.check(box)
        pricer.check(box, estimator)
        if pricer.corrects and not self.adapts:
            raise InputError(f"{type(pricer).__name__} goes by steady responses, which only an Adaptive learner reads")
        if self.trials < estimator.trials:
            raise InputError(f"the estimator of {self.label} needs {estimator.trials} trials; set trials to that")
        if self.memory is not None and not estimator.fades:
            raise InputError(f"policy.memory needs an estimator that can fade, and that of {self.label} can't")

    def init(self, task: Task) -> LearnerState:
        estimator, probes, _, pricer = self.assembled(task.box)
        return LearnerState(estimator.init(), probes.init(estimator, task), pricer.init(task), self._first_hold(task))

    def _first_hold(self, task: Task) -> State:
        return None

    def ask(self, state: LearnerState, t: Array, key: Array, task: Task) -> tuple[LearnerState, Request]:
        return self._ask(state, t, key, task)

    def _ask(self, state: LearnerState, t: Array, key: Array, task: Task) -> tuple[LearnerState, Request]:
        return self._choose(self._replanned(state, task), t, key, task)

    def _replanned(self, state: LearnerState, task: Task) -> LearnerState:
        plan, learned = self.assembled(task.box).pricer.replan(state.pricer, self.model(state, task))
        return state._replace(learned=learned, pricer=plan)

    def _choose(
        self, state: LearnerState, t: Array, key: Array, task: Task, allowed: Callable[[Belief], Any] = lambda _: True
    ) -> tuple[LearnerState, Request]:
        """A probe if the information is short, and else the best prices."""
        (_, probes, schedule, _), belief = self.assembled(task.box), self._belief(state, t, task)
        probing, wait = probes.timing(state.probes, belief)
        probing = probing & allowed(belief)
        source, probe = probes.ask(state.probes, belief, probing, key)
        request = Request(
            incentive=jnp.where(probing, probe, belief.incentive),
            probing=probing,
            hold=jnp.where(probing, probes.rounds(source), wait),
            learns=probing | (schedule.watches or self.aggregates),
        )
        return state._replace(probes=source), request

    def tell(self, state: LearnerState, observation: Observation, task: Task) -> LearnerState:
        return self._tell(state, observation, task)

    def _tell(self, state: LearnerState, observation: Observation, task: Task) -> LearnerState:
        return self._learn(state, observation, task)

    def _learn(self, state: LearnerState, observation: Observation, task: Task, novel: Any = True) -> LearnerState:
        """Tell the parts. The estimator is not told again of a price that is not `novel`."""
        estimator, probes, _, pricer = self.assembled(task.box)
        update = functools.partial(estimator.update, state.learned, estimator.sample(observation.as_forces(task)))
        state = state._replace(learned=update() if novel is True else when(novel, update, state.learned))
        plan = pricer.tell(state.pricer, observation, self.model(state, task))
        return state._replace(
            probes=probes.tell(state.probes, observation, estimator, task),
            pricer=select_tree(observation.valid.all(), plan, state.pricer),
        )

    def after_log(
        self, observations: Observation, state: LearnerState, task: Task, circumstances: Circumstances | None
    ) -> LearnerState:
        """The state once it has learned from a log's rows, which are stacked, and at prices that were not its own."""
        estimator, probes, _, pricer = self.assembled(task.box)
        source = probes.after_log(state.probes, observations.posted, observations.response[:, 0], task)

        def learn(state: LearnerState, row: tuple[Observation, Any]) -> tuple[LearnerState, None]:
            then, fitter = Circumstances.applied(row[1], (task, estimator))
            seen, learned = row[0].with_directions(then, self.settling is not None), state.learned
            if estimator.fits_readings:
                scale = probes.scale(source, estimator, learned, task)
                learned = when(
                    estimator.is_full(learned),
                    lambda: estimator.refit(learned, scale, task),
                    learned,
                )
            elif not self.adapts:
                return self._learn(state, seen, then), None
            return state._replace(learned=fitter.update(learned, fitter.sample(seen.as_forces(then)))), None

        state = lax.scan(learn, state, (observations, circumstances))[0]
        state = state._replace(
            probes=probes.after_log(state.probes, observations.posted, observations.response[:, 0], task)
        )
        return state._replace(pricer=pricer.after_log(state.pricer, self.model(state, task)))

    def report(self, state: LearnerState, task: Task, eigenvalue: bool = False) -> Report:
        estimator, _, _, pricer = self.assembled(task.box)
        model = self.model(state._replace(learned=estimator.completed(state.learned)), task)
        incentive, information = pricer.guess(state.pricer, model)
        theta = estimator.features.to_reported(pricer.estimate(state.pricer, model))
        information = self._information(information, state, task)
        return Report(incentive, theta, information, estimator.min_eigenvalue(state.learned) if eigenvalue else jnp.nan)

    def request(self, state: LearnerState, t: Array, key: Array, task: Task) -> tuple[LearnerState, Request]:
        """With a `memory`, an observation's weight is exp(-2·age/memory).

        That gives an estimate the same variance and the same mean age as a plain window of so many rounds would.
        """
        state, request = super().request(state, t, key, task)
        if self.memory is None:
            return state, request
        tick = jnp.maximum(jnp.asarray(self.memory) / _TICKS, 1).astype(int)
        ticks = (t + self.span(request) - 1) // tick - (t - 1) // tick
        weight = jnp.exp(-2 * (ticks * tick).astype(float) / self.memory)
        hold = jnp.where(request.learns, request.hold, jnp.minimum(request.hold, jnp.maximum(-t % tick, 1)))
        return when(weight < 1, lambda: self._faded(state, weight, task), state), request._replace(hold=hold)

    def accepts(self, observation: Observation, task: Task) -> Array:
        return self.assembled(task.box).estimator.accepts(observation)

    def replans(self, state: LearnerState, t: Array, key: Array, task: Task) -> Any:
        return self.assembled(task.box).probes.replans(state.probes, self._belief(state, t, task), key)

    def exploit(self, state: LearnerState, task: Task) -> Array:
        """The prices that it posts when it does not probe, before any limits."""
        return self.assembled(task.box).pricer.guess(state.pricer, self.model(state, task)).incentive

    def model(self, state: LearnerState, task: Task) -> Model:
        """What its pricer goes by."""
        estimator, probes, *_ = self.assembled(task.box)
        return Model(estimator, state.learned, task, lambda: probes.scale(state.probes, estimator, state.learned, task))

    def _belief(self, state: LearnerState, t: Array, task: Task) -> Belief:
        (estimator, _, schedule, pricer), model = self.assembled(task.box), self.model(state, task)

        def best_prices(learned: State) -> Array:
            return pricer.best_prices(state.pricer, model._replace(learned=learned))

        incentive, information = pricer.guess(state.pricer, model)
        information = self._information(information, state, task)
        return Belief(t, task, estimator, state.learned, incentive, information, best_prices, schedule, self.aggregates)

    def _information(self, claimed: Array, state: LearnerState, task: Task) -> Array:
        return claimed

    def _faded(self, state: LearnerState, weight: Array, task: Task) -> LearnerState:
        estimator, probes, _, pricer = self.assembled(task.box)
        return state._replace(
            learned=estimator.fade(state.learned, weight),
            probes=probes.fade(state.probes, weight),
            pricer=pricer.fade(state.pricer, weight),
        )
