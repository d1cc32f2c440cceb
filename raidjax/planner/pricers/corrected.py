"""Prices that are corrected by what is seen under them, and so come to rest at the best ones whatever the model.

Process control calls this modifier adaptation. The model is shifted to pass through the last steady response, so that
only its slopes matter.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from raidjax.numerics.loops import select_tree, when
from raidjax.planner.estimators.base import Estimator
from raidjax.planner.pricers.base import Guess, Model, Pricer
from raidjax.planner.pricers.closed_form import ClosedForm
from raidjax.planner.pricers.trust_region import Anchor, CorrectedSearch, CorrectedSearchState, check_steady
from raidjax.planner.protocol import Observation, State
from raidjax.problem.directions import Contact, Free
from raidjax.problem.feasible import Box
from raidjax.problem.price_range import Posted
from raidjax.problem.prices import MAX_PRICES
from raidjax.problem.task import Task

_TRUSTED = 0.1
"""The largest mean square of a model's relative error in a change of price, at which it is relied on."""


class CorrectedState(NamedTuple):
    """The last steady response to the best guess, and how well the model has done about it."""

    anchor: Anchor
    offset: Float[Array, " n"]
    """The model's error there."""
    free: Bool[Array, " n"]
    """Whether a coordinate could move there."""
    misfit: Float[Array, " n"]
    """The recent mean square of the model's relative error in a change of price."""
    beyond: Bool[Array, ""]
    """Whether limits on the prices put the target out of reach."""
    limited: CorrectedSearchState | None
    """The search for the best prices in that case."""


class Corrected(Pricer):
    """Personal prices for a target: p ← p + Ĝ(x) - Ĝ(x†), where x is the steady response to p.

    Where the model has lately been poor, a price takes the step of the probes' own search, which needs none.
    """

    search: CorrectedSearch = CorrectedSearch()

    needs_blocks = corrects = True

    def init(self, task: Task) -> CorrectedState:
        x, limited = jnp.asarray(task.target), task.price_range.limited and 1 < task.box.n <= MAX_PRICES
        anchor = Anchor(task.unpriced, x, 0 * x)
        return CorrectedState(
            anchor, 0 * x, x != x, 1 + 0 * x, jnp.bool_(False), self.search.init(task) if limited else None
        )

    def guess(self, state: CorrectedState, model: Model) -> Guess:
        (estimator, learned, task, _), posted = model, state.anchor.incentive
        free = estimator.free(Contact.always(task.box))
        fitted = posted - free(posted) + state.offset - estimator.predict(learned, task.target, free)
        trusted = _trusted(state, fitted, model, free)
        incentive = task.price_range.clip(jnp.where(trusted, fitted, _without_model(state, model)))
        # It does not ask to know a response that no allowed price brings about.
        x = jnp.where(state.beyond, state.anchor.response, task.target)
        free = estimator.free(Contact.always(task.box)._replace(bounds=(state.beyond & ~state.free) | task.box.fixed))
        guess = Guess(incentive, estimator.information(learned, x, free))
        if state.limited is None:
            return guess
        planned = state.beyond & (state.limited.search.planned > 0)
        return guess._replace(incentive=jnp.where(planned, state.limited.anchor.incentive, incentive))

    def trial(self, state: CorrectedState) -> tuple[Array, Posted] | None:
        if state.limited is None:
            return None
        wanted, incentive = self.search.trial(state.limited)
        return wanted & state.beyond, incentive

    def replan(self, state: CorrectedState, model: Model) -> tuple[CorrectedState, State]:
        if state.limited is not None:
            state = state._replace(limited=self.search.replan(state.limited, model, state.beyond)[0])
        return state, model.learned

    def tell(self, state: CorrectedState, observation: Observation, model: Model) -> CorrectedState:
        (estimator, learned, task, _), x, error = model, observation.response[0], observation.error
        always, miss = estimator.free(Contact.always(task.box)), x - task.target
        moving = observation.free.shares > always.shares / 2
        # A miss that may be noise is only half corrected, which averages the noise over several holds.
        new = Anchor(observation.posted, jnp.where(abs(miss) > 3 * error, x, task.target + miss / 2), error)
        anchor, free = select_tree(observation.probing, (state.anchor, state.free), (new, moving))
        # A bound hides how far the price is off, so there the model can't say.
        pinned = ~observation.probing & (abs(miss - observation.free(miss)) > 4 * error + task.rounding)
        misfit = jnp.where(moving & state.free, _misfit(state, observation, model), state.misfit)
        offset = always(anchor.incentive) + estimator.predict(learned, anchor.response, always)
        wanted = anchor.incentive - always(anchor.incentive) + offset - estimator.predict(learned, task.target, always)
        low, high = task.price_range.bounds
        return CorrectedState(
            anchor,
            offset,
            free,
            jnp.where(pinned | _failed(state, observation, model), jnp.maximum(misfit, 2 * _TRUSTED), misfit),
            _blocked(anchor, task).any() | (state.beyond & ((wanted < low) | (wanted > high)).any()),
            None if state.limited is None else self.search.tell(state.limited, observation, model),
        )

    def after_log(self, state: CorrectedState, model: Model) -> CorrectedState:
        """The model is taken as it is, until a response shows otherwise."""
        (estimator, learned, task, _), centre = model, model.scale().centre
        free = estimator.free(Contact.always(task.box))
        fitted = centre - free(centre) - estimator.predict(learned, task.target, free)
        known = estimator.variances(learned, task.target, free) < 100
        anchor = state.anchor._replace(incentive=jnp.where(known, fitted, centre))
        return state._replace(anchor=anchor, misfit=jnp.where(known, 0, state.misfit))

    def fade(self, state: CorrectedState, weight: Array) -> CorrectedState:
        return state._replace(limited=None if state.limited is None else self.search.fade(state.limited, weight))

    def best_prices(self, state: CorrectedState, model: Model) -> Posted:
        estimator, learned, task, _ = model
        free = estimator.free(Contact.always(task.box))
        offset = free(state.anchor.incentive) + estimator.predict(learned, state.anchor.response, free)
        return self.guess(state._replace(offset=offset), model).incentive

    def check(self, box: Box, estimator: Estimator) -> None:
        super().check(box, estimator)
        ClosedForm().check(box, estimator)
        check_steady(self, box)


def _trusted(state: CorrectedState, fitted: Posted, model: Model, free: Free) -> Bool[Array, " n"]:
    """The longer a step, the better the model must have done, and the more its noise counts."""
    (estimator, learned, task, _), scale, anchor = model, model.scale(), state.anchor
    way, noise = (((each / scale.reach) ** 2).mean() for each in (anchor.response - task.target, anchor.error))
    way = jnp.maximum(way, 1)
    anyway = jnp.ones(task.box.n, bool)
    known = when(way > 1, lambda: noise * estimator.variances(learned, task.target, free) < _TRUSTED * way, anyway)
    modest = (fitted - anchor.incentive) ** 2 < 1e3 * way * scale.spread**2
    return (state.misfit * way < _TRUSTED) & known & modest


def _failed(state: CorrectedState, observation: Observation, model: Model) -> Bool[Array, " n"]:
    """Where a trusted guess clearly misses, by half of the last miss or more. The costs have then changed, or the model
    rests on data from before they did. The same response to the same price shows only that the target has moved."""
    (incentive, before, error), x, target = state.anchor, observation.response[0], model.task.target
    scale = model.scale()
    way, left, move, noise = (
        ((each / scale.reach) ** 2).mean()
        for each in (before - target, x - target, x - before, error + observation.error)
    )
    clear, fresh = 9 * noise + 1e-8, (abs(observation.posted - incentive) > 1e-3 * scale.spread).any()
    missed = ~observation.probing & ~state.beyond & (left > jnp.maximum(clear, way / 4)) & (fresh | (move > clear))
    return missed & (state.misfit * jnp.maximum(way, 1) < _TRUSTED)


def _without_model(state: CorrectedState, model: Model) -> Posted:
    """The search's next step. If that is at rest far from the target, which has then moved, a step along its slope."""
    scale, anchor = model.scale(), state.anchor
    way = (anchor.response - model.task.target) / scale.reach
    moved = (
        scale.found
        & ~state.beyond
        & (abs(way) > 4).any()
        & (abs(scale.centre - anchor.incentive) < 3 * scale.spread).all()
    )
    return jnp.where(moved, anchor.incentive + scale.spread * way, scale.centre)


def _blocked(anchor: Anchor, task: Task) -> Bool[Array, " n"]:
    """The prices that are on a limit, and would have to pass it."""
    (low, high), miss = task.price_range.bounds, anchor.response - task.target
    return (abs(miss) > 3 * anchor.error) & jnp.where(miss > 0, anchor.incentive >= high, anchor.incentive <= low)


def _misfit(state: CorrectedState, observation: Observation, model: Model) -> Float[Array, " n"]:
    """With this reading's error counted, unless the move from the anchor was too small to show any."""
    scale, anchor = model.scale(), state.anchor
    move, noise = (
        jnp.sqrt(((each / scale.reach) ** 2).mean())
        for each in (observation.response[0] - anchor.response, jnp.hypot(observation.error, anchor.error))
    )
    errors = jnp.maximum(abs(observation.surprise - observation.free(state.offset)) / scale.spread - 2 * noise, 0)
    squares = jnp.minimum((errors / jnp.maximum(move, 1e-30)) ** 2, 1)
    # A prediction that is right to many digits is no chance, so one such counts for more than one that is poor.
    bound = jnp.sqrt(state.misfit * (squares + (2 * noise / jnp.maximum(move, 1e-30)) ** 2))
    misfit = jnp.where(bound < state.misfit / 10, bound, state.misfit + (squares - state.misfit) / 2)
    return jnp.where(move > 4 * noise + 1e-4, misfit, state.misfit)
