"""`raid-auto`'s estimator on a whole log: what the data identify, and how well."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from raidjax.field import steps
from raidjax.numerics import random
from raidjax.numerics.blocks import apply, orthonormalise, product
from raidjax.numerics.loops import select_tree
from raidjax.planner.auto import planning
from raidjax.planner.auto.planning import Plan
from raidjax.planner.auto.policy import AutoState, RaidAuto
from raidjax.planner.auto.regression import BlockState
from raidjax.planner.protocol import Observation
from raidjax.problem.directions import Contact, Free
from raidjax.problem.goal import Task

RESAMPLINGS = 32
"""Behind the standard error of prices that come from a search."""
_HIDDEN = 1e-8
"""A quantity with a larger share of itself along directions that the data say nothing of is not identified."""
_FREE = 0.1
"""The least share of a coordinate along the free directions for its residual to be tested."""
_REPLANS = 4
_PRIOR_WEIGHT = 1e-5
"""It only settles what the data leave open. The policy's own would bias a fit of a few precise rows."""

Responses = Float[Array, "rows trials n"]
Incentives = Float[Array, "rows prices"]


class Findings(NamedTuple):
    """Whatever the data don't identify is NaN. The errors allow for noise that is unequal, or shared within a row."""

    theta: Any
    standard_error: Any
    incentive: Any
    incentive_standard_error: Any
    residuals: Any
    free: Any
    """For each row, the coordinates that it says something of."""
    informative: Any
    """For each row."""
    noise_variance: Any
    unknowns: Any
    hidden: Any
    """How many combinations of those the data say nothing of."""
    idle_prices: Any
    """How many combinations of the prices have no effect, whatever the costs."""

    @property
    def identification(self) -> str:
        """What the data can and can't tell, in words."""
        unknowns, hidden, idle = (round(float(each)) for each in self[-3:])
        told = f"the data identify all {unknowns:,} unknowns"
        if hidden:
            told = (
                f"the data identify {unknowns - hidden:,} combinations of the {unknowns:,} unknowns, and leave "
                f"{np.isnan(self.theta).sum():,} entries of theta open"
            )
        if missing := int(np.isnan(self.incentive).sum()):
            told += f"; {missing:,} of the best prices can't be told yet"
        if idle:
            told += (
                f"; {idle:,} combinations of the prices, such as the level of a tariff, have no effect on the agents"
            )
        return told


def from_log(policy: RaidAuto, task: Task, responses: Responses, incentives: Incentives) -> AutoState:
    """The policy's state once it has learned from a log, with its probes spread like the logged prices."""
    state, yes = policy.init(task), jnp.ones(policy.trials, bool)

    def tell(state: AutoState, row: tuple[Array, Array]) -> tuple[AutoState, None]:
        observation = Observation(row[0], row[1][None], yes, yes)
        placed = state.scale._replace(anchor=row[1])
        return policy.tell(state._replace(scale=placed), observation, task)._replace(scale=scale), None

    spread = incentives.std(0)
    scale = state.scale._replace(
        anchor=incentives.mean(0), spread=jnp.where(spread > 0, spread, 1), searching=spread == 0
    )
    state = lax.scan(tell, state._replace(scale=scale, jitter=_jitter(policy, responses)), (responses, incentives))[0]
    return state._replace(jitter=_jitter(policy, responses))


def _jitter(policy: RaidAuto, responses: Responses) -> Array | None:
    return ((responses[:, 0] - responses[:, 1]) ** 2).mean(0) if policy.trials > 1 else None


def examine(policy: RaidAuto, task: Task, responses: np.ndarray, incentives: np.ndarray) -> Findings:
    """Fit some rows. Their number is rounded up with blanks, so that a longer log seldom compiles again."""
    order = _padded(rows := len(responses))
    found = steps.on_host(_examine, policy, task, responses[order], incentives[order], np.arange(len(order)) < rows)
    return Findings(*found)._replace(
        **{name: getattr(found, name)[:rows] for name in ("residuals", "free", "informative")}
    )


def _padded(rows: int) -> np.ndarray:
    return np.arange(max(64, 2 ** (rows - 1).bit_length())) % rows


def forces(task: Task, incentives: np.ndarray) -> np.ndarray:
    """Bp, for rows of prices."""
    if task.prices.personal:
        return incentives
    return steps.on_host(_forces, task, incentives[_padded(len(incentives))])[: len(incentives)]


def _forces(task: Task, incentives: Incentives) -> Array:
    return jax.vmap(task.prices.force)(incentives)


def surprises(policy: RaidAuto, task: Task, state: AutoState, responses: np.ndarray, felt: np.ndarray) -> np.ndarray:
    """The residuals of some responses to some forces, under a state's estimate. NaN where a coordinate is not free."""
    order = _padded(len(responses))
    return steps.on_host(_surprises, policy, task, state, responses[order], felt[order])[: len(responses)]


def _surprises(policy: RaidAuto, task: Task, state: AutoState, responses: Array, felt: Array) -> Array:
    regression = policy.regression(task.box)

    def surprise(row: tuple[Array, Array]) -> Array:
        free = regression.free(policy.contact(jnp.tile(row[0][None], (policy.trials, 1)), state.jitter, task))
        residual = regression.predict(state.learned, row[0], free)[0] + free(row[1])
        return jnp.where(free.shares > _FREE, residual, jnp.nan)

    return lax.map(surprise, (responses, felt))


def _examine(
    policy: RaidAuto, task: Task, responses: Responses, incentives: Incentives, real: Bool[Array, " rows"]
) -> Findings:
    regression, jitter, box = policy.regression(task.box), _jitter(policy, responses), task.box
    state = regression.init()

    def terms(x: Array, p: Array, used: Array) -> tuple[Any, Free]:
        contact = policy.contact(x, jitter, task)
        free = regression.free(contact._replace(bounds=contact.bounds | ~used))
        return regression.statistics(state.basis, x, task.prices.force(p), free), free

    def add(sums: Any, row: Any) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, sums, terms(*row)[0]), None

    rows = responses, incentives, real
    sums = lax.scan(add, (state.cross, state.cross, state.moment), rows)[0]
    learned = regression.absorb(state, *sums)
    learned = lax.fori_loop(0, 3, lambda _, each: regression.absorb(each, *jax.tree.map(jnp.zeros_like, sums)), learned)
    inverse, blind = regression.inverse(learned)

    def score(carry: tuple[Array, Array], row: Any) -> tuple[Any, Any]:
        """How far a row's residuals have moved θ. Summed with random signs, that is how far other noise would."""
        (cross, _, moment), free = terms(*row[:3])
        pull, force = apply(inverse, moment - apply(cross, learned.theta)), free(task.prices.force(row[1]))
        carry = carry[0] + pull[..., None] * pull[:, None], carry[1] + row[3][:, None, None] * pull[None]
        return carry, (regression.predict(learned, row[0][0], free)[0] + force, free.shares)

    draws = 0 if task.prices.personal else RESAMPLINGS
    signs = jnp.sign(random.uniform(random.run_keys(0, 0), len(real) * draws, float)).reshape(len(real), draws)
    start = jnp.zeros_like(inverse), jnp.zeros((draws, *learned.theta.shape))
    (covariance, shifts), (residuals, shares) = lax.scan(score, start, (*rows, signs))
    seen, hidden = shares.sum(0).reshape(len(inverse), -1).sum(1), jnp.trace(blind, axis1=1, axis2=2)
    spare = seen - (regression.unknowns - hidden)
    inflation = jnp.where(spare > 0.5, seen / spare, jnp.nan)

    def errors(weights: Float[Array, "blocks k U"]) -> Array:
        """Those of some combinations of θ, or NaN."""
        open_ = (product(weights, blind) ** 2).sum(2) >= _HIDDEN * (weights**2).sum(2)
        return jnp.where(
            open_, jnp.nan, jnp.sqrt(inflation[:, None] * abs((product(weights, covariance) * weights).sum(2)))
        )

    if task.prices.personal:
        free = regression.free(Contact.always(box))
        at_target, level = regression.rows(learned.basis, task.target, free), incentives.mean(0)
        incentive_error = jnp.where(free.shares > 1e-9, errors(at_target).ravel(), 0)
        incentive = level - free(level) - apply(at_target, learned.theta).ravel()
    else:
        stuck = jnp.where(shares.sum(0) > 0, 0, box.active(responses[0, 0]).astype(float))
        shifts = shifts * jnp.sqrt(jnp.nan_to_num(inflation))[None, :, None]
        incentive, incentive_error = _searched(policy, task, learned, shifts, stuck, responses, incentives)
    theta, theta_error = _reported(regression, learned, errors)
    squares = (residuals**2).sum(0).reshape(len(seen), -1).sum(1)
    return Findings(
        theta=theta + 0 * theta_error,
        standard_error=theta_error,
        incentive=incentive + 0 * incentive_error,
        incentive_standard_error=incentive_error,
        residuals=residuals,
        free=shares > _FREE,
        informative=shares.sum(1) > 0.5,
        noise_variance=jnp.repeat(squares / seen * inflation, regression.width),
        unknowns=learned.theta.size,
        hidden=hidden.sum(),
        idle_prices=_idle_prices(task),
    )


def _reported(regression: Any, learned: BlockState, errors: Any) -> tuple[Array, Array]:
    """Θ̂ and its errors. The features that are reported may be combinations of those that were fitted."""
    features, basis = regression.features, learned.basis
    if features.reported is not features:
        change = features.to_reported(jnp.eye(features.count))
        basis = product(jnp.kron(jnp.eye(regression.width), change.T)[None], basis)
    return regression.unpacked(apply(basis, learned.theta)), _unpacked(regression, errors(basis))


def _unpacked(regression: Any, errors: Array) -> Array:
    """A NaN must reach only its own entries."""
    return jnp.where(
        regression.unpacked(jnp.isnan(errors).astype(float)) > 0, jnp.nan, regression.unpacked(jnp.nan_to_num(errors))
    )


def _searched(
    policy: RaidAuto,
    task: Task,
    learned: BlockState,
    shifts: Array,
    stuck: Array,
    responses: Responses,
    incentives: Incentives,
) -> tuple[Array, Array]:
    """The best prices for the fitted game, and their spread over fits that other noise might have given."""
    regression, spread = policy.regression(task.box), incentives.std(0)
    spread = jnp.where(spread > 0, spread, spread.max())
    start = Plan(policy.limit(incentives.mean(0)), responses[:, 0].mean(0))
    learned = planning.with_prior(regression, learned, task, start, spread, _PRIOR_WEIGHT)

    def replan(best: Plan, turn: tuple[Array, Array]) -> tuple[Plan, Array]:
        moved = learned._replace(theta=learned.theta + turn[1])
        plan = planning.replan(regression, moved, task, best, spread, stuck, policy.limits)
        return select_tree(turn[0] < _REPLANS, plan, best), plan.incentive

    shifts = jnp.pad(shifts, ((_REPLANS, 0), (0, 0), (0, 0)))
    best, others = lax.scan(replan, start, (jnp.arange(len(shifts)), shifts))
    misses = jax.vmap(lambda other: task.effective(other - best.incentive))(others[_REPLANS:])
    return best.incentive, jnp.sqrt((misses**2).mean(0))


def _idle_prices(task: Task) -> Array:
    free = Free.of(task.box, Contact.always(task.box))
    if task.prices.personal:
        return task.box.n - free.shares.sum()
    forces = jax.vmap(task.prices.force, out_axes=1)(jnp.eye(len(task.unpriced)))
    felt = free(forces)
    felt = jnp.where(((felt**2).sum(0) > 1e-12 * (forces**2).sum(0))[None], felt, 0)
    return (~orthonormalise(felt, 1e-6)[0].any(0)).sum()
