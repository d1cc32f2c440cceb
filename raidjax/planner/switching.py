"""Policies that switch between random probes and the incentive that their estimate suggests."""

import abc
from typing import Any

import jax.numpy as jnp
from jax import Array

from raidjax.numerics.box import Box
from raidjax.planner.goal import Task
from raidjax.planner.policy import Request, State
from raidjax.planner.probing import Probing
from raidjax.planner.schedule import Schedule


class Switching(Probing):
    """An estimator, a schedule and a distribution of probes, put together.

    Its probes do not depend on its state, and its state changes only when it probes. That is what lets
    the skipping engine draw its probes in bulk.
    """

    @property
    @abc.abstractmethod
    def schedule(self) -> Schedule:
        """When it probes."""

    def margin_in(self, box: Box) -> Any:
        """How far inside the box a response must be for the estimator to accept it."""
        return 0.0

    def informative_box(self, box: Box) -> Box:
        """The responses that the estimator accepts."""
        inset = self.margin_in(box)
        return Box(box.lower + inset, box.upper - inset, box.sizes)

    def ask(self, state: State, t: Array, key: Array, task: Task) -> tuple[State, Request]:
        probing = self.schedule.probes(state.information, t)
        incentive = jnp.where(probing, self.probe(key, task), self.exploit(state.theta, task))
        return state, Request(incentive, probing, self.schedule.due(state.information) - t)
