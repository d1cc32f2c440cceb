"""Policies that are put together from an estimator, a source of probes and a schedule."""

import abc
from typing import Any

from jax import Array

from raidjax.errors import InputError
from raidjax.planner.estimator import Estimator
from raidjax.planner.learning import Learning
from raidjax.planner.parts import Parts
from raidjax.planner.probes import IndependentProbes
from raidjax.planner.probing import Probing
from raidjax.planner.protocol import Observation, Request, State
from raidjax.planner.schedule import Schedule
from raidjax.problem.feasible import Box
from raidjax.problem.goal import Task


class FollowsParts(Learning):
    """A policy whose steps are those of its `parts`."""

    skips = True

    def learned(self, state: State) -> State:
        return getattr(state, "learned", state)

    def init(self, task: Task) -> State:
        return self.parts(task.box).probes.init(self, super().init(task), task)

    def ask(self, state: State, t: Array, key: Array, task: Task) -> tuple[State, Request]:
        return self.parts(task.box).probes.ask(self, state, t, key, task)

    def tell(self, state: State, observation: Observation, task: Task) -> State:
        # A subclass may wrap this state in its own, and then `learned` is about the wrapper.
        learned = super().tell(FollowsParts.learned(self, state), observation, task)
        return self.parts(task.box).probes.tell(self, state, learned, observation, task)

    def replans(self, state: State, t: Array, key: Array, task: Task) -> Any:
        return self.parts(task.box).probes.replans(self, state, t, key, task)

    def switches(self, box: Box) -> bool:
        stock = all(each is None for each in self.cures) and not self._redefines("ask", "tell", "request")
        return stock and isinstance(self.parts(box).probes, IndependentProbes)

    def margin_in(self, box: Box) -> Any:
        """How far inside the box a response must be for the estimator to accept it."""
        regression = self.parts(box).regression
        return 0.0 if regression is None else regression.least_clearance

    def informative_box(self, box: Box) -> Box:
        """The responses that the estimator accepts."""
        return box.inset(self.margin_in(box))


class Composed(FollowsParts):
    """A policy that is nothing but its `parts`, which a subclass gives. It probes whenever the schedule says so.

    Examples:
        >>> import raidjax as rx
        >>> from raidjax.extend import Gaussian, LeastSquares, Threshold
        >>> class Wide(Composed):
        ...     def parts(self, box):
        ...         return Parts(LeastSquares(*self.basis(box), 1e3), Gaussian(0.0, 20.0), Threshold(0.5, 1e-3))
        >>> Wide().switches(rx.load("cubic").game.box)
        True
    """

    @abc.abstractmethod
    def parts(self, box: Box) -> Parts:
        """All three of them."""

    def estimator(self, box: Box) -> Estimator:
        return self.parts(box).estimator

    def check(self, box: Box) -> None:
        super().check(box)
        if any(part is None for part in self.parts(box)):
            raise InputError(f"the parts of {self.label} must be an estimator, a source of probes and a schedule")
        if (regression := self.parts(box).regression) and self.trials < regression.trials:
            raise InputError(f"the estimator of {self.label} needs {regression.trials} trials; set trials to that")


class Switching(Probing, FollowsParts):
    """Gaussian probes, with an `estimator` and a `schedule` that a subclass gives.

    Its probes do not depend on its state, and its state changes only when it probes. That is what lets
    the skipping engine draw its probes in bulk.
    """

    @property
    @abc.abstractmethod
    def schedule(self) -> Schedule:
        """When it probes."""

    def parts(self, box: Box) -> Parts:
        return super().parts(box)._replace(schedule=self.schedule)

    def margin_in(self, box: Box) -> Any:
        # The estimator of a subclass may well be built from this.
        return 0.0
