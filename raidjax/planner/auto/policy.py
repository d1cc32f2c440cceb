"""The policy that needs no setting."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from raidjax.config.checks import reals, refuse, texts, wholes
from raidjax.config.expressions import words
from raidjax.config.settings import setting
from raidjax.errors import InputError
from raidjax.numerics import random
from raidjax.numerics.loops import rare_cond, select_tree
from raidjax.planner.auto import planning
from raidjax.planner.auto.planning import Plan
from raidjax.planner.auto.regression import MAX_JOINED, BlockRegression, BlockState
from raidjax.planner.auto.scale import Scale, adapt, signal
from raidjax.planner.parts import Parts
from raidjax.planner.policy import Curable
from raidjax.planner.protocol import Observation, Report, Request
from raidjax.planner.raid import WithThreshold
from raidjax.problem.directions import Contact, Free
from raidjax.problem.feasible import Box
from raidjax.problem.features import MAX_DEGREE, Features, Legendre, check_count
from raidjax.problem.goal import Task
from raidjax.problem.prices import Posted, Prices
from raidjax.problem.terms import LinkTerms, Terms

_QUADRATIC_UP_TO = 10
_COMMON_SHARE = 0.2
"""Of the variance of a population's probes, the part that all agents share. Without it the total would hardly move."""
REPLAN_AFTER = 1.15
_UNSEEN = 2.0
_NEARLY = 0.01
"""With `settle`, a response within this share of the box from a bound or a constraint counts as on it."""


class Planned(NamedTuple):
    """The latest plan, for prices that are not personal."""

    plan: Plan
    target: Float[Array, " n"]
    probes: Float[Array, ""]
    """Those that it was made from. Zero until there is one."""


class AutoState(NamedTuple):
    learned: BlockState
    scale: Scale
    probes: Float[Array, ""]
    draw: Posted
    """The open probe's distance from its centre, in spreads."""
    stuck: Float[Array, " n"]
    """The sign of the bound on which a coordinate has stayed, whatever the prices could do. Zero if it has left it."""
    jitter: Float[Array, " n"] | None
    """With several trials, the mean square difference between two responses to one incentive."""
    planned: Planned | None
    usual: Float[Array, " n"] | None
    """The running mean of the responses, where limits on personal prices may keep them from the target."""


class Belief(NamedTuple):
    """The best guess at the optimal prices."""

    incentive: Posted
    trusted: Bool[Array, " prices"]
    """Whether that comes from the model. The rest come from the search."""
    information: Float[Array, ""]


def _trials(value: Any, name: str) -> int:
    if (trials := wholes(1, 3)(value, name)) == 2:
        raise refuse(name, "1 or 3", value)
    return int(trials)


class RaidAuto(WithThreshold, Curable):
    """RAID with nothing to guess, for games in any units, populations, constraints and common prices.

    It is not in the paper, and the paper's theorems don't cover it. It finds the prices' scale from the responses,
    and then probes about its own best guess. With P the projector on the directions that are free at a response x,
    it fits the marginal costs Φ(x)θ by least squares on

        P(Φ(x)θ + Bp̂) = 0,

    for each agent apart. With v the mean variance of the fitted marginal costs at the response that it plans, for
    noise of unit variance, it probes while 1/v < A(t - 1). So 1/v is how many observations of that very response
    its data are worth, and the prices' error is about the noise's deviation over √A(t).

    Attributes:
        terms: Formulas whose weighted sum is a marginal cost, with an unknown for each coordinate.
        agent_terms: More, in a population, with one unknown for all of an agent's coordinates.
        degree: Without those, the degree of the default model.
        trials: 3 for Algorithm 2's instrumental estimate, which it takes by itself where responses are noisy.

    Examples:
        >>> import raidjax as rx
        >>> game = rx.Game.from_costs(["x1^2 - 900*x1 + x1*x2", "x2^2 - 700*x2"], lower=0, upper=500)
        >>> goal = {"social_cost": "(x1 - 200)^2 + (x2 - 250)^2"}
        >>> experiment = rx.Experiment(game, goal, {"measurement": {"variance": 25}}, RaidAuto())
        >>> rx.simulate(experiment, runs=8).final_incentive.mean("run").values.round(-1).tolist()
        [250.0, 200.0]
    """

    kind = "raid-auto"
    skips = general = own_defaults = True

    threshold_scale: Array = setting(reals(gt=0), 0.1)
    terms: tuple[str, ...] | None = setting(texts, None, static=True)
    agent_terms: tuple[str, ...] | None = setting(texts, None, static=True)
    degree: int | None = setting(wholes(1, MAX_DEGREE), None, static=True)  # type: ignore[assignment]
    trials: int = setting(_trials, 1, static=True)

    @property
    def names_used(self) -> set[str]:
        return words(*self.terms or (), *self.agent_terms or ())

    def for_noisy_responses(self, box: Box) -> Self:
        return self if self.trials > 1 else dataclasses.replace(self, trials=3)

    def for_problem(self, box: Box, prices: Prices) -> "RaidAuto":
        from raidjax.planner.auto.tolls import AutoTolls

        if box.scope.roads:
            return AutoTolls.of(self)
        # Few prices move the responses in few directions, and curvature across those could never be learned.
        default = self.degree is None and self.terms is None and self.agent_terms is None
        return dataclasses.replace(self, degree=1) if default and not prices.personal else self

    def parts(self, box: Box) -> Parts:
        return Parts(schedule=self.schedule)

    def features(self, box: Box) -> Features:
        """Its model: the user's terms, or else a polynomial in all actions, or in a population a few terms."""
        if box.scope.roads:
            return LinkTerms(box, 1)
        if self.terms is not None or self.agent_terms is not None:
            return Terms.of(box, ("1",) if self.terms is None else self.terms, self.agent_terms or ())
        if (crowd := box.scope.crowd) is None:
            return Legendre(box, self.degree or (2 if box.n <= _QUADRATIC_UP_TO else 1))
        moving = ["x", *(f"x^{k}" for k in range(2, (self.degree or 2) + 1))]
        moving += ["total"] * (crowd.shape[0] > 1) + ["neighbours"] * (crowd.network is not None)
        return Terms.of(box, ["1"], moving) if crowd.shape[1] > 1 else Terms.of(box, ["1", *moving])

    def regression(self, box: Box) -> BlockRegression:
        """Its estimator."""
        return BlockRegression(self.features(box), self.trials > 1)

    def reported_features(self, box: Box) -> Features:
        return self.features(box).reported

    def check(self, box: Box) -> None:
        features = self.features(box)
        if self.terms is not None or self.agent_terms is not None:
            features.check()  # type: ignore[attr-defined]
        check_count(features.count, box.n, features.degree, "policy.degree")
        regression = self.regression(box)
        apart = regression.width < box.n and any(group.shared and group.equal for group in box.rows.groups)
        if apart or (regression.width > 1 and regression.unknowns > 5 * MAX_JOINED):
            raise InputError(
                "the constraints join more unknowns than raid-auto can estimate together; give fewer policy.terms"
            )

    def init(self, task: Task) -> AutoState:
        start, zero, side = self.limit(task.unpriced), task.unpriced[0], task.box.upper - task.box.lower
        target, personal = jnp.asarray(task.target), task.prices.personal
        return AutoState(
            self.regression(task.box).init(),
            Scale.unknown(start),
            zero,
            task.unpriced,
            jnp.full_like(target, 0 if personal else _UNSEEN),
            (side / 10) ** 2 if self.trials > 1 else None,
            None if personal else Planned(Plan(start, target), target, zero),
            target if personal and self.limited else None,
        )

    def believe(self, state: AutoState, task: Task) -> Belief:
        """What the state says of this task."""
        box, regression, (anchor, spread, *_) = task.box, self.regression(task.box), state.scale
        if state.planned is None:  # what a limit keeps on a bound is taken to stay there
            x = jnp.where(state.stuck == 0, task.target, jnp.where(state.stuck < 0, box.lower, box.upper))
            free = regression.free(Contact.always(box)._replace(bounds=state.stuck != 0))
            marginal, variances = regression.predict(state.learned, x, free)
            known = regression.noise_variance(state.learned) < spread**2 / (variances + 1e-30)
            guess, trusted = anchor - marginal - free(anchor), known & (variances < 100)
            if state.usual is not None:  # there is no need to know a response that no allowed price brings about
                variances = regression.predict(
                    state.learned, jnp.where(self.limit(guess) == guess, x, state.usual), free
                )[1]
        else:
            guess, x = state.planned.plan
            free = regression.free(Contact.at(box, x, _rounding(task)))
            variances = regression.predict(state.learned, x, free)[1]
            trusted = jnp.broadcast_to(state.planned.probes > 0, guess.shape)
        information = jnp.where(trusted.any(), worth(variances, free, state.probes), 0)
        return Belief(self.limit(jnp.where(trusted, guess, anchor)), trusted, information)

    def ask(self, state: AutoState, t: Array, key: Array, task: Task) -> tuple[AutoState, Request]:
        if state.planned is not None:
            state = self._replanned(state, state.planned, task)
        (guess, _, information), scale = self.believe(state, task), state.scale
        probing, draw = self.schedule.probes(information, t), jnp.where(scale.searching, 0, draw_probe(key, task))
        probe = jnp.where(scale.searching, scale.anchor, guess + scale.spread * draw)
        request = Request(jnp.where(probing, probe, guess), probing, self.schedule.due(information) - t)
        centred = scale._replace(anchor=jnp.where(probing & ~scale.searching, guess, scale.anchor))
        return state._replace(draw=draw, scale=centred), request

    def _replanned(self, state: AutoState, planned: Planned, task: Task) -> AutoState:
        regression, (anchor, spread, searching, *_) = self.regression(task.box), state.scale

        def replan() -> tuple[BlockState, Planned]:
            first = planned.probes == 0
            last = planned.plan._replace(incentive=jnp.where(first, anchor, planned.plan.incentive))
            faded = 0 if self.cures.memory is None else REPLAN_AFTER - 1  # about the share lost since the last plan
            weight = planning.PRIOR_WEIGHT * jnp.where(first, 1, faded).astype(anchor.dtype)
            learned = planning.with_prior(regression, state.learned, task, last, spread, weight)
            stuck = jnp.where(state.stuck == _UNSEEN, 0, state.stuck)
            plan = planning.replan(regression, learned, task, last, spread, stuck, self.limits)
            return learned, Planned(plan, jnp.asarray(task.target), state.probes)

        due = (state.probes > REPLAN_AFTER * planned.probes) | (planned.target != task.target).any()
        ready = ~searching.any() & ((state.probes > len(anchor)) | (planned.probes > 0))
        learned, planned = rare_cond(due & ready, replan, (state.learned, planned))
        return state._replace(learned=learned, planned=planned)

    def contact(self, responses: Float[Array, "trials n"], jitter: Any, task: Task) -> Contact:
        """What a response touches. Of three trials the last decides, by a margin that the first seldom crosses."""
        box, contact = task.box, Contact.at(task.box, responses[0], self.nearness(task))
        if self.trials == 1:
            return contact
        return contact | Contact.at(
            box, responses[2], jnp.clip(2.5 * jnp.sqrt(jitter), self.nearness(task), (box.upper - box.lower) / 4)
        )

    def accepts(self, observation: Observation, task: Task) -> Array:
        contact = Contact.at(task.box, observation.response[0], self.nearness(task))
        return observation.valid.all() & (self.regression(task.box).free(contact).shares.sum() > 0.5)

    def tell(self, state: AutoState, observation: Observation, task: Task) -> AutoState:
        box, prices, regression, x = task.box, task.prices, self.regression(task.box), observation.response[0]
        free = regression.free(self.contact(observation.response, state.jitter, task))
        learned = regression.update(state.learned, observation.response, prices.force(observation.incentive[0]), free)
        touching = Contact.at(box, x, self.nearness(task))
        side, shares = jnp.where(touching.bounds, jnp.sign(x - box.centre), 0), Free.of(box, touching).shares
        planned, (low, high) = state.planned, self.limits
        if planned is None:
            issued = state.scale.anchor + state.scale.spread * state.draw
            stuck = jnp.where(jnp.where(side > 0, issued >= high, issued <= low), side, abs(side) * state.stuck)
        else:
            stuck = jnp.where(state.stuck == 0, 0, side)
            latest = jnp.where(planned.probes == 0, x, planned.plan.response)
            planned = planned._replace(plan=planned.plan._replace(response=latest))
        lost = side if planned is None else task.unpriced
        scale = adapt(state.scale, signal(task, x), state.draw, prices.average(shares), lost, self.limits, state.probes)
        jitter = state.jitter
        if jitter is not None:
            jitter += jnp.where(touching.bounds, 0, (x - observation.response[1]) ** 2 - jitter) / 20
        usual = None if state.usual is None else state.usual + (x - state.usual) / 20
        told = AutoState(learned, scale, state.probes + 1, state.draw, stuck, jitter, planned, usual)
        return select_tree(observation.valid.all(), told, state)

    def fade(self, state: AutoState, weight: Array, task: Task) -> AutoState:
        planned = state.planned and state.planned._replace(probes=weight * state.planned.probes)
        learned = self.regression(task.box).fade(state.learned, weight)
        return state._replace(learned=learned, probes=weight * state.probes, planned=planned)

    def nearness(self, task: Task) -> Float[Array, " n"]:
        """How near to a bound or a constraint a response counts as on it. Agents who lag only creep up on one."""
        return _rounding(task) if self.cures.settle is None else _NEARLY * (task.box.upper - task.box.lower)

    def report(self, state: AutoState, task: Task, eigenvalue: bool = False) -> Report:
        regression, belief = self.regression(task.box), self.believe(state, task)
        return Report(
            belief.incentive, regression.features.to_reported(regression.estimate(state.learned)), belief.information
        )


def worth(variances: Float[Array, " n"], free: Free, probes: Array) -> Float[Array, ""]:
    """1/v, for the mean variance v along the free directions. It is never more than the probes could have given."""
    variance = variances.sum() / jnp.maximum(free.shares.sum(), 1)
    return jnp.where(variance < 1, probes / jnp.maximum(probes * variance, 1), 0)


def _rounding(task: Task) -> Float[Array, " n"]:
    """How far rounding may leave a response from a bound or a constraint that it is on."""
    box, eps = task.box, float(jnp.finfo(task.precision or task.target.dtype).eps)
    return max(1e-7, 100 * eps) * (box.upper - box.lower) + 4 * eps * jnp.maximum(abs(box.lower), abs(box.upper))


def draw_probe(key: Array, task: Task) -> Posted:
    """Standard normal for each price, but cut off at two, since the regret of a probe grows steeply with its size."""
    count, dtype, crowd = len(task.unpriced), task.target.dtype, task.box.scope.crowd
    shared = crowd.shape[1] if crowd and task.prices.personal else 0
    draws = jnp.clip(random.normal(key, count + shared, task.precision or dtype).astype(dtype), -2, 2)
    if not shared:
        return draws
    return (1 - _COMMON_SHARE) ** 0.5 * draws[:count] + _COMMON_SHARE**0.5 * task.box.filled(draws[count:])
