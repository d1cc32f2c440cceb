"""The planner that knows the answer."""

from typing import ClassVar

from jax import Array

from raidjax.planner.goal import Task
from raidjax.planner.policy import Observation, Policy, Report, Request, State, forever


class Oracle(Policy):  # type: ignore[misc]
    """Posts p* in every round. It is handed p*, and observes nothing."""

    kind = "oracle"
    degree: ClassVar[int] = 1  # type: ignore[misc]
    skips = clairvoyant = True

    def init(self, task: Task) -> State:
        return ()

    def ask(self, state: State, t: Array, key: Array, task: Task) -> tuple[State, Request]:
        return state, Request(self.report(state, task).incentive, hold=forever())

    def tell(self, state: State, observation: Observation, task: Task) -> State:
        return state

    def report(self, state: State, task: Task, eigenvalue: bool = False) -> Report:
        assert task.optimal_incentive is not None
        return Report(task.optimal_incentive)
