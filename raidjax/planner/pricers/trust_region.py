"""A search on the fitted game that is corrected by what is seen, for prices that can't bring the target about.

The planner can work out the social cost of any response that it sees. So it keeps the best prices that it has tried,
makes the model pass through the response to those, and trusts it only so far from there as it has proved right.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from raidjax.errors import InputError
from raidjax.numerics.loops import rare_cond, select_tree
from raidjax.planner.estimators.base import Estimator
from raidjax.planner.pricers.base import Guess, Model, Pricer
from raidjax.planner.pricers.search import Search, SearchState, linearised, stiffness
from raidjax.planner.protocol import Observation, State
from raidjax.planner.scale import REACH
from raidjax.problem.directions import Contact
from raidjax.problem.feasible import Box
from raidjax.problem.price_range import Posted
from raidjax.problem.task import Task

_SAME, _LEAST_RADIUS, _FIRST_RADIUS, _ANYWHERE = 1e-8, 0.02, 5.0, 1e9
"""Distances between prices, in spreads."""
_COUPLING_PRIOR, _SLOPE_PRIOR = 3e-3, 3e-9
"""Shares of an observation. What the data leave open is put down to an agent's own slope, and not to the others."""
_GOLDEN = 0.618034
"""Its multiples, less their whole parts, spread evenly between zero and one."""
_MOST_ROAMS = 40
"""The most plans in a row that may go beyond the trust region to find where an action leaves its bound."""


class Anchor(NamedTuple):
    """A steady response that the model is made to pass through."""

    incentive: Posted
    response: Float[Array, " n"]
    error: Float[Array, " n"]


class Brackets(NamedTuple):
    """On the push by which the prices hold an action on its lower bound, in the first row, or on its upper one."""

    enough: Float[Array, "2 n"]
    """The least that has been seen to hold it there."""
    too_little: Float[Array, "2 n"]
    """The greatest that has been seen not to."""
    action: Float[Array, "2 n"]
    """The one that was taken under that."""

    def after(self, force: Float[Array, " n"], x: Float[Array, " n"], sides: Float[Array, " n"]) -> "Brackets":
        """With a response counted. An end that it refutes is dropped, since costs change and agents interact."""
        push, held = jnp.stack([force, -force]), jnp.stack([sides < 0, sides > 0])
        enough = jnp.where(held, jnp.minimum(self.enough, push), jnp.where(self.enough > push, self.enough, jnp.inf))
        refuted = jnp.where(self.too_little < push, self.too_little, -jnp.inf)
        too_little = jnp.where(held, refuted, jnp.maximum(self.too_little, push))
        return Brackets(enough, too_little, jnp.where(too_little == push, x[None], self.action))


class CorrectedSearchState(NamedTuple):
    """The latest plan, and the best prices that have been tried."""

    search: SearchState
    anchor: Anchor
    brackets: Brackets
    tried: Bool[Array, ""]
    """Whether there is an anchor yet."""
    untried: Bool[Array, ""]
    """Whether the plan differs from it, and has yet to be tried."""
    radius: Float[Array, ""]
    """How far from it to trust the model, in spreads."""
    stale: Bool[Array, ""]
    """Whether something has been seen that the plan did not expect."""
    roams: Float[Array, ""]
    """Counts the plans in a row that go beyond the trust region. It is zero while they stay within it."""
    roamed: Float[Array, ""]
    """The observations that there were when those last began."""


class CorrectedSearch(Pricer):
    """A `Search` within a trust region. A plan that turns out worse is taken back, and the region shrinks.

    Each time that the observations have grown by a quarter, it also tries the model's best prices anywhere. An action
    that has never left its bound is then taken to do so not far beyond the prices tried, which leads off a plateau.
    """

    search: Search = Search(patience=8)

    needs_blocks = corrects = True

    def init(self, task: Task) -> CorrectedSearchState:
        search, no = self.search.init(task), jnp.bool_(False)
        anchor, zero = Anchor(task.unpriced, search.response, 0 * search.response), search.planned
        unknown = jnp.stack([anchor.error + jnp.inf] * 2)
        brackets = Brackets(unknown, -unknown, jnp.zeros_like(unknown))
        return CorrectedSearchState(search, anchor, brackets, no, no, zero + _FIRST_RADIUS, no, zero, zero)

    def check(self, box: Box, estimator: Estimator) -> None:
        super().check(box, estimator)
        self.search.check(box, estimator)
        check_steady(self, box)

    def guess(self, state: CorrectedSearchState, model: Model) -> Guess:
        incentive, response, _ = state.anchor
        return self.search.guess(state.search._replace(incentive=incentive, response=response), model)

    def trial(self, state: CorrectedSearchState) -> tuple[Array, Posted]:
        return state.untried, state.search.incentive

    def best_prices(self, state: CorrectedSearchState, model: Model) -> Posted:
        return self._plan(state, model).search.incentive

    def replan(self, state: CorrectedSearchState, model: Model, wanted: Any = True) -> tuple[Any, State]:
        search, task = state.search, model.task
        ready = (search.planned > 0) | (model.scale().found & self.search.ready(search, task))
        roam = (state.roams == 0) & (search.observations > 1.25 * state.roamed + 8 + task.box.price_count)
        due = wanted & ready & state.tried & (state.stale | roam | self.search.outdated(search, task))
        roam |= (search.aim != task.target).any()
        roaming = state._replace(roams=1 + 0 * state.roams, roamed=search.observations)
        return rare_cond(due, lambda: self._plan(select_tree(roam, roaming, state), model), state), model.learned

    def _plan(self, state: CorrectedSearchState, model: Model) -> CorrectedSearchState:
        (estimator, learned, task, _), scale, (start, x, _) = model, model.scale(), state.anchor
        side, force, slopes = task.box.side, task.prices.force(start), stiffness(task, scale)
        width = ((scale.reach / side).mean() / REACH) ** 2
        learned = estimator.with_prior(learned, lambda y: slopes * (y - x) - force, width * _SLOPE_PRIOR)
        model = model._replace(learned=estimator.with_little_coupling(learned, x, width * _COUPLING_PRIOR))
        stuck = 0 * x if task.box.constraints is None else state.search.stuck
        game = linearised(model, x, stuck, *_corrections(state, model))

        (low, high), room = task.price_range.bounds, jnp.where(state.roams > 0, _ANYWHERE, state.radius) * scale.spread
        region = task.price_range._replace(low=jnp.maximum(start - room, low), high=jnp.minimum(start + room, high))
        model = model._replace(task=dataclasses.replace(task, price_range=region))
        search = self.search.searched(state.search, model, start, game, state.roams > 0)
        exactly = Anchor(search.incentive, search.response, 0 * x), state.anchor._replace(error=0 * x)
        promising, _ = _compare(*exactly, task, scale.spread)
        untried = promising & (abs(search.incentive - start) > 1e-7 * scale.spread).any()
        return state._replace(
            search=search, untried=untried, stale=jnp.bool_(False), roams=jnp.where(untried, state.roams, 0)
        )

    def tell(self, state: CorrectedSearchState, observation: Observation, model: Model) -> CorrectedSearchState:
        scale, task, old = model.scale(), model.task, state.anchor
        new = Anchor(observation.posted, observation.response[0], observation.error)
        step, verdict = (
            (abs(new.incentive - old.incentive) / scale.spread).max(),
            _compare(new, old, task, scale.spread),
        )
        tested = state.untried & (abs(new.incentive - state.search.incentive) <= 1e-9 * scale.spread).all()
        expected = jnp.where(tested, state.search.response, old.response)
        unexpected = (abs(new.response - expected) > 4 * jnp.hypot(new.error, old.error) + scale.reach / 100).any()

        brackets = state.brackets.after(task.prices.force(new.incentive), new.response, observation.sides(task.box))
        narrowed = (jnp.stack(brackets[:2]) != jnp.stack(state.brackets[:2])).any()
        seen = state._replace(search=self.search.tell(state.search, observation, model), brackets=brackets)
        outcome = _Outcome(new, step, *verdict, unexpected, narrowed)
        after = select_tree(tested, _after_trial(seen, outcome), _after_other(seen, outcome))._replace(
            tried=jnp.bool_(True)
        )
        # Another response to the same prices shows that the costs have changed.
        first = self.init(task)
        afresh = after._replace(brackets=first.brackets, radius=first.radius, roams=first.roams + 1)
        return select_tree(state.tried & (step < _SAME) & unexpected, afresh, after)

    def after_log(self, state: CorrectedSearchState, model: Model) -> CorrectedSearchState:
        seen = jnp.ones_like(state.search.seen_free)
        return state._replace(search=state.search._replace(observations=model.learned.observations, seen_free=seen))

    def fade(self, state: CorrectedSearchState, weight: Array) -> CorrectedSearchState:
        return state._replace(search=self.search.fade(state.search, weight), roamed=weight * state.roamed)


def check_steady(pricer: Pricer, box: Box) -> None:
    """Refuse a context, under which no two responses can be compared."""
    if box.context:
        raise InputError(f"{type(pricer).__name__} needs steady responses, which a context moves; leave the pricer out")


class _Outcome(NamedTuple):
    """A steady response, as it compares with the anchor."""

    seen: Anchor
    step: Float[Array, ""]
    """The distance between their prices, in spreads."""
    better: Bool[Array, ""]
    no_worse: Bool[Array, ""]
    unexpected: Bool[Array, ""]
    narrowed: Bool[Array, ""]
    """Whether it has shown more of where actions leave their bounds."""


def _after_trial(state: CorrectedSearchState, outcome: _Outcome) -> CorrectedSearchState:
    """A plan within the trust region widens or shrinks it. One beyond it must be clearly better to be taken."""
    seen, step, better, no_worse, unexpected, narrowed = outcome
    roamed = (state.roams > 0) & (step > state.radius)
    taken = jnp.where(roamed, better, no_worse)
    radius = jnp.where(taken, jnp.maximum(state.radius, 2.5 * step), jnp.maximum(step / 3, _LEAST_RADIUS))
    again = roamed & ~taken & (narrowed | (state.roams < 3)) & (state.roams < _MOST_ROAMS)
    return state._replace(
        anchor=select_tree(taken, seen, state.anchor),
        untried=jnp.bool_(False),
        radius=jnp.where(roamed, jnp.where(taken, _FIRST_RADIUS, state.radius), radius),
        stale=state.stale | again | jnp.where(taken, better & (unexpected | (step > 0.1)), step > 0.5),
        roams=jnp.where(again, state.roams + 1, 0),
    )


def _after_other(state: CorrectedSearchState, outcome: _Outcome) -> CorrectedSearchState:
    """The usual probes are too near to be worth a move, and a plan makes better use of them."""
    found = outcome.better & ((state.search.planned == 0) | (outcome.step > 3))
    taken = found | (outcome.step < _SAME)
    anchor = select_tree(taken | ~state.tried, outcome.seen, state.anchor)
    return state._replace(anchor=anchor, stale=state.stale | (taken & outcome.unexpected))


def _corrections(state: CorrectedSearchState, model: Model) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The model's error at the anchor, and slopes to take the place of some of its own, as `linearised` takes them.

    Where it lets an action leave its bound outside the bracket, a straight line through the bracket does instead.
    """
    (estimator, learned, task, _), (incentive, x, error) = model, state.anchor
    contact, force = Contact.at(task.box, x, jnp.maximum(3 * error, task.rounding)), task.prices.force(incentive)
    marginal = estimator.predict(learned, x, estimator.free(jax.tree.map(jnp.zeros_like, contact)))
    offset = estimator.free(contact)(marginal + force)
    if task.box.constraints is not None:  # their multipliers push too, unseen
        return offset, 0 * x
    side, spread = jnp.sign(x - task.box.centre), model.scale().forces(task)
    enough, too_little, action = (jnp.where(side < 0, rows[0], rows[1]) for rows in state.brackets)
    enough, fitted, seen = jnp.minimum(enough, -side * force), side * marginal, state.search.seen_free
    beyond = jnp.where(seen, jnp.minimum(fitted, enough - spread / 5), enough - 2 * (spread - side * force - enough))
    # Each plan supposes another place in the bracket, and more often a near one.
    share = (state.search.observations * _GOLDEN % 1) ** 2
    within = jnp.where(too_little > -jnp.inf, enough - share * jnp.maximum(enough - too_little, 0), beyond)
    right = seen & (too_little <= fitted) & (fitted <= enough)
    threshold, redrawn = jnp.where(right, fitted, within), contact.bounds & ~right & (too_little > -jnp.inf)
    slopes = jnp.where(redrawn, (threshold - too_little) / jnp.maximum(abs(action - x), task.rounding), 0)
    return jnp.where(contact.bounds, marginal - side * threshold, offset), slopes


def _compare(new: Anchor, old: Anchor, task: Task, spread: Posted) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether an outcome is clearly better than another, and whether it is not clearly worse.

    A step along a constraint may break it by a little, which the next step mends.
    """
    sizes = task.constraint_sizes(spread)

    def measures(x: Array, incentive: Array) -> Array:
        return jnp.stack([task.cost(x, incentive), jnp.max(task.excess(x, incentive) / sizes, initial=0)])

    def measured(each: Anchor) -> tuple[Array, Array]:
        slopes = jnp.nan_to_num(jax.jacrev(measures)(each.response, each.incentive), posinf=0, neginf=0)
        return measures(each.response, each.incentive), ((slopes * each.error[None]) ** 2).sum(1)

    values, variances = jax.vmap(measured)(jax.tree.map(lambda *each: jnp.stack(each), new, old))
    (dearer, broken), (cost_noise, noise) = values[0] - values[1], 3 * jnp.sqrt(variances.sum(0))
    allowed, mends = noise + (abs(new.response - old.response) / task.lengths).mean() / 5, broken < -noise
    return mends | ((dearer < -cost_noise) & (broken <= allowed)), mends | (
        (dearer <= cost_noise) & (broken <= allowed)
    )
