"""Warnings about agents who lag and readings that are noisy, from a short trial before a study starts."""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from raidjax.errors import Concern, InputError
from raidjax.games.equilibrium import Equilibrium
from raidjax.numerics.compilation import computed
from raidjax.numerics.precision import float64
from raidjax.numerics.random import run_keys
from raidjax.planner.learner import Learner
from raidjax.problem.features import Features
from raidjax.problem.terms import samples
from raidjax.studies.experiment import Experiment
from raidjax.world.agents import Agents
from raidjax.world.environment import Environment

_ROUNDS = 400
_AT_REST = 1e-7
"""As a share of the box, a distance that is only the solvers' error."""
_SETTLED = 0.01
"""The share of the way that agents may have left to go when a probe ends."""


def _paths(environment: Environment) -> tuple[Array, Array, Array]:
    """Hold p*, and prices on either side of it. For each, round by round: the way left, the move, and any failure."""
    task, optimal = environment.task, environment.optimal_incentive
    assert environment.start is not None
    side, nudge = task.box.side, (samples(task.box, 1)[0] - task.target) / 4
    change = task.prices.posting(environment.game.jacobian(task.target)(nudge.reshape(task.box.rows.shape)).ravel())
    prices = jnp.stack([optimal, optimal + change, optimal - change][: 3 if task.box.domain.least_price is None else 1])
    forces = jax.vmap(task.prices.force)(prices)
    equilibria = jax.vmap(environment.equilibrium)(forces)

    def path(price: Array, equilibrium: Equilibrium, start: Array) -> tuple[Array, Array, Array]:
        def move(agents: Agents, _: None) -> tuple[Agents, tuple[Array, Array, Array]]:
            response, moved = environment.answer(price, equilibrium, agents)
            assert moved is not None
            left, step = (jnp.sqrt((((agents.x - each) / side) ** 2).mean()) for each in (equilibrium.x, moved.x))
            return moved, (left, step, ~response.converged)

        return lax.scan(move, Agents.at(start, environment.dynamics), length=_ROUNDS)[1]

    # Each starts where the one before would end, as a probe does.
    return jax.vmap(path)(forces, equilibria, jnp.vstack([environment.start[None], equilibria.x[:-1]]))


def of_dynamics(experiment: Experiment, environment: Environment) -> Iterator[Concern]:
    """Whether the agents come to rest at the equilibrium, and whether the policy waits for that."""
    left, moves, failed = computed(_paths, environment)
    if failed.any() or np.isnan(left).any():
        yield Concern("diverging", "the agents' dynamics lead to actions that are not finite, or to a solve that fails")
        return
    earlier, late, travelled = (
        each.max(1)
        for each in (left[:, _ROUNDS // 2 : -_ROUNDS // 4], left[:, -_ROUNDS // 4 :], moves[:, -_ROUNDS // 4 :])
    )
    # Slow agents make little progress too, but all of their motion goes into it.
    restless = (late > _AT_REST) & (earlier - late <= np.minimum(earlier / 10, travelled))
    if restless.any():
        how = (
            "stop short of it"
            if travelled[restless].max() < _AT_REST**2
            else "move away from it"
            if (late > 1.1 * earlier)[restless].any()
            else "cycle about it"
        )
        yield Concern(
            "unsettled",
            f"held at one price for {_ROUNDS} rounds, the agents don't settle at the equilibrium: they {how}, up to "
            f"{late[restless].max():.2g} of the box's side away. Lower dynamics.step or dynamics.rate, and see lag in "
            "the result",
        )
        return
    policy, moved = experiment.policy, left[:, 0] > _AT_REST
    if not isinstance(policy, Learner) or policy.adapts or not moved.any():
        return
    share = np.maximum.accumulate((left[moved] / left[moved, :1]).max(0)[::-1])[::-1]
    needed = int((share > _SETTLED).sum())
    if needed > (held := 1 if policy.settling is None else int(policy.settling)) and (
        share[min(held, _ROUNDS - 1)] > 2 * _SETTLED and held < _ROUNDS
    ):
        yield Concern(
            "lag",
            f"when a probe ends the agents may still have {share[held]:.0%} of the way to go, which biases the "
            f"estimate; policy.settle = {needed}{' or more' * (needed == _ROUNDS)} lets them settle",
        )
    if needed > 1 and experiment.noise.endogenous is not None and experiment.acting_policy.trials > 1:
        yield Concern(
            "bias",
            "agents who lag carry the endogenous noise of earlier rounds into every trial of a probe, so repeated "
            "trials remove only a part of its bias",
        )


def _curvature(environment: Environment, features: Features) -> tuple[Array, Array]:
    """E[G₀(x† + w)] - G₀(x†) to second order, and whether the features have values just outside the box."""
    box, target = environment.task.box, environment.task.target

    def bend(key: Array) -> Array:
        w = environment.task.imputed(environment.task.read(target) + environment.misreading(target, key)) - target
        slope = functools.partial(jax.jvp, environment.game.pseudo_gradient, tangents=(w,))
        return jax.jvp(lambda x: slope(primals=(x,))[1], (target,), (w,))[1] / 2

    beyond = jnp.stack([box.lower, box.upper]) + jnp.array([[-0.01], [0.01]]) * box.side[None]
    return jax.vmap(bend)(run_keys(0, jnp.arange(64))).mean(0), jnp.isfinite(jax.vmap(features)(beyond)).all()


def of_readings(experiment: Experiment, environment: Environment) -> Iterator[Concern]:
    """The bias that noise on the responses leaves."""
    policy = experiment.acting_policy
    if not isinstance(policy, Learner) or environment.task.box.obscured:  # a fit of the readings has no such bias
        return
    with float64():
        features = policy.reported_features(environment.task.box)
    bias, defined = computed(_curvature, environment, features)
    if not defined:
        raise InputError("policy.terms have no value just outside the box, where noise.response can put a reading")
    if policy.adapts:  # it reads means over ever more rounds
        return
    if policy.trials == 1:
        yield Concern(
            "bias",
            'noise.response biases this estimate towards a flat slope; policy.kind = "raid-auto" and "raid-repeated" '
            "have no such bias",
        )
    elif (size := np.nanmax(abs(bias), initial=0)) > 1e-9 * abs(environment.optimal_incentive).max():
        yield Concern(
            "bias",
            f"the marginal costs are curved, so noise.response leaves the prices a bias of about {size:.1g}, which "
            "repeated trials don't remove",
        )
