"""Policies that keep an estimate of the type matrix."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from raidjax.config.checks import one_of, reals, texts, wholes
from raidjax.config.expressions import words
from raidjax.config.settings import setting
from raidjax.errors import InputError
from raidjax.numerics.loops import batchable
from raidjax.numerics.precision import namespace
from raidjax.planner.estimator import Estimator
from raidjax.planner.parts import Parts
from raidjax.planner.policy import Curable
from raidjax.planner.protocol import Observation, Report, State
from raidjax.problem.feasible import Box
from raidjax.problem.features import FEATURES, MAX_DEGREE, Features, check_count
from raidjax.problem.goal import Task
from raidjax.problem.terms import Terms

_NEARLY = 0.02
"""With `settle`, a response that has this share of the way from the target to a bound left to go counts as on it."""


class Learning(Curable):
    """A policy built on an estimator, whose state is its own. A subclass says which one, and what to `ask`.

    Attributes:
        degree: The highest total degree d of the features.
        features: `"monomial"`, as in the paper, `"legendre"`, for games in real units, or the `kind` of your own.
        initial_estimate: Θ̂ before any observation, in monomials for either of the first two. Zero by default.
        terms: Formulas in `x1`, `x2`, …, such as `"sin(x1 - x2)"`, to use in place of the polynomials.
    """

    degree: int = setting(wholes(1, MAX_DEGREE), 2, static=True)
    features: str = setting(one_of(FEATURES), "monomial", static=True)
    initial_estimate: Array | None = setting(reals(0, 2), None)
    terms: tuple[str, ...] | None = setting(texts, None, static=True)

    @property
    def _terms(self) -> tuple[str, ...] | None:
        """`terms`, unless a subclass has something of its own by that name."""
        return None if self._redefines("terms") else self.terms

    @property
    def names_used(self) -> set[str]:
        return words(*self._terms or ())

    def _features(self, box: Box) -> Features:
        return FEATURES[self.features](box, self.degree) if self._terms is None else Terms.of(box, self._terms)

    @abc.abstractmethod
    def estimator(self, box: Box) -> Estimator:
        """How it learns."""

    def basis(self, box: Box) -> tuple[Features, Float[Array, "n D"]]:
        """The features, and the initial estimate in them: the first two arguments of any estimator."""
        features = self._features(box)
        initial = namespace(box).zeros((box.n, features.count), box.lower.dtype)
        if self.initial_estimate is not None:
            initial = features.from_reported(initial + self.initial_estimate)
        return features, initial

    def parts(self, box: Box) -> Parts:
        return Parts(self.estimator(box))

    def reported_features(self, box: Box) -> Features:
        return self.estimator(box).features.reported

    @batchable(2)
    def exploit(self, theta: Float[Array, "n D"], task: Task) -> Float[Array, " n"]:
        """-Θ̂Φ(x†): the optimal incentive, were the estimate right."""
        return -(theta @ self.estimator(task.box).features(task.target))

    def learned(self, state: State) -> State:
        """The estimator's part of the state."""
        return state

    def init(self, task: Task) -> State:
        return self.estimator(task.box).init()

    def tell(self, state: State, observation: Observation, task: Task) -> State:
        estimator = self.estimator(task.box)
        return estimator.update(state, estimator.sample(observation))

    def accepts(self, observation: Observation, task: Task) -> Array:
        return self.estimator(task.box).accepts(observation)

    def fade(self, state: State, weight: Array, task: Task) -> State:
        faded = self.estimator(task.box).fade(self.learned(state), weight)
        return faded if self.learned(state) is state else eqx.tree_at(self.learned, state, faded)

    def wary(self, observation: Observation, task: Task) -> Observation:
        """Agents who lag only creep up on a bound, so a response that is still on its way there is not interior."""
        if self.cures.settle is None:
            return observation
        low, high = (bound + _NEARLY * (task.target - bound) for bound in (task.box.lower, task.box.upper))
        clear = ((observation.response > low[None]) & (observation.response < high[None])).all(1)
        return observation._replace(interior=observation.interior & clear)

    def report(self, state: State, task: Task, eigenvalue: bool = False) -> Report:
        estimator, state = self.estimator(task.box), self.learned(state)
        theta = estimator.estimate(state)
        least = estimator.min_eigenvalue(state) if eigenvalue else jnp.nan
        return Report(self.exploit(theta, task), estimator.features.to_reported(theta), state.information, least)

    def check(self, box: Box) -> None:
        if self._terms is not None:
            if box.scope.crowd:
                raise InputError('in a population each agent has its own terms, which takes policy.kind = "raid-auto"')
            Terms.of(box, self._terms).check()
        if self.cures.memory is not None and type(self.estimator(box)).fade is Estimator.fade:
            raise InputError(
                f"policy.memory needs an estimator that can fade, and that of {self.label} has no such method"
            )
        count = self._features(box).count
        self.check_shapes(initial_estimate=[(box.n, check_count(count, box.n, self.degree, "policy.degree"))])
