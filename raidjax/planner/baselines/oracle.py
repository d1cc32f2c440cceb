"""The planner that knows the answer."""

from jax import Array

from raidjax.planner.policy import Policy
from raidjax.planner.protocol import Observation, Report, Request, State, forever
from raidjax.problem.goal import Task


class Oracle(Policy):
    """Posts p* in every round. It is handed p*, and observes nothing."""

    kind = "oracle"
    skips = clairvoyant = general = _deterministic = True

    def init(self, task: Task) -> State:
        return ()

    def ask(self, state: State, t: Array, key: Array, task: Task) -> tuple[State, Request]:
        return state, Request(self.report(state, task).incentive, hold=forever())

    def tell(self, state: State, observation: Observation, task: Task) -> State:
        return state

    def report(self, state: State, task: Task, eigenvalue: bool = False) -> Report:
        assert task.optimal_incentive is not None
        return Report(task.optimal_incentive)
