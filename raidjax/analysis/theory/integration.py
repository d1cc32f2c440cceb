"""Rules for the mean of δ·f over one probe.

δ jumps at the edge of the informative region. After the change of variables p + v = -G₀(x), that region
is a box of responses x, and a probe has the density N(-G₀(x) - v; mean, covariance)·|det ∇G₀(x)| on it.
Every rule here is a set of fixed responses that are weighted by this density. So the mean is smooth in
every setting, and autodiff gives its true derivative.
"""

import itertools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float, Int, Key

from raidjax.games.equilibrium import Equilibrium
from raidjax.numerics.compilation import jit
from raidjax.numerics.loops import over_columns
from raidjax.numerics.random import run_keys
from raidjax.planner.learner import Learner
from raidjax.problem.feasible import Box, informative
from raidjax.world.environment import Environment
from raidjax.world.scoring import Score

REPLICATES = 8
"""Independent scramblings of the Sobol points, whose differences give the error."""

QUADRATURE_DIMENSIONS = 4
_HIGHEST_ORDER = 192


class Rule(eqx.Module):
    """Nodes and weights. The nodes fall into groups, and each row of `blends` is a way to combine them."""

    unit: Float[Any, "n nodes"]
    """The response to a probe's last trial, in coordinates that make the informative box the unit cube."""
    log_weight: Float[Any, " nodes"]
    group: Int[Any, " nodes"]
    blends: Float[Any, "blends groups"]
    """The first gives the answer, and the others show its error."""
    normals: Any
    """Standard normal points, for the means that have no δ in them."""
    seed: Any = 0
    """Of the endogenous noise at the nodes."""

    def blended(self) -> "Rule":
        """The same rule with only its answer, and so in one shape whatever its kind."""
        with np.errstate(divide="ignore"):
            log_weight = self.log_weight + np.log(self.blends[0, self.group])
        return Rule(self.unit, log_weight, 0 * self.group, np.ones((1, 1)), self.normals, self.seed)

    @property
    def method(self) -> str:
        """The kind of rule, in words."""
        return "quadrature" if len(self.blends) == 2 else "quasi-Monte Carlo"

    def error(self, values: np.ndarray) -> np.ndarray:
        """From a value for each blend: the change from a coarser quadrature, or the jackknife's error and bias."""
        changes = values[1:] - values[0]
        if len(changes) == 1:
            return abs(changes[0])
        return np.hypot((REPLICATES - 1) ** 0.5 * changes.std(0), (REPLICATES - 1) * changes.mean(0))


def node_keys(seed: Any, trial: int, nodes: int) -> Key[Array, " nodes"]:
    """The keys of a trial's endogenous noise at every node. The last trial is number 0."""
    return run_keys(3 * seed + trial, jnp.arange(nodes))


@jit
def play(environment: Environment, incentive: Float[Array, "n nodes"], seed: Any) -> tuple[Equilibrium, Score]:
    """The response to each incentive and its score, under the noise of the nodes."""
    return over_columns(environment.play)(incentive, node_keys(seed, 0, incentive.shape[1]))


@jit
def probes(environment: Environment, policy: Learner, normals: Float[Array, "n nodes"]) -> Float[Array, "n nodes"]:
    """The probes that standard normal points stand for."""
    mean, factor = policy.assembled(environment.task.box).probes.moments(len(normals))
    return mean[:, None] + factor @ normals


def _informative_box(environment: Environment, policy: Learner) -> Box:
    box = environment.task.box
    return box.inset(policy.assembled(box).estimator.least_clearance)


@jit
def locate(
    environment: Environment, policy: Learner, unit: Float[Array, "n nodes"], seed: Any
) -> tuple[Array, Array, Array]:
    """The responses at the nodes, the probes that lead to them, and the log density there on the unit cube."""
    game, box = environment.game, _informative_box(environment, policy)
    x = over_columns(box.from_unit)(unit)
    mean, factor = policy.assembled(environment.task.box).probes.moments(game.n)

    def at(x: Array) -> tuple[Array, Array]:
        value, jacobian = game.linearise(x)
        return -value, jnp.linalg.slogdet(jacobian)[1]

    felt, log_stretch = lax.map(at, x.T, batch_size=2 ** max(0, 22 - 2 * game.n.bit_length()))
    incentive = over_columns(lambda felt, key: felt - environment.shock(key))(felt.T, node_keys(seed, 0, x.shape[1]))
    standard = solve_triangular(factor, jnp.eye(game.n), lower=True) @ (incentive - mean[:, None])
    constant = jnp.log((box.upper - box.lower) / jnp.diag(factor)).sum() - game.n / 2 * math.log(2 * math.pi)
    return x, incentive, constant + log_stretch - (standard**2).sum(0) / 2


def choose_rule(environment: Environment, policy: Learner, nodes: int, seed: int = 0) -> tuple[Rule, Score]:
    """The best rule for this experiment, and the scores of a sample of probes. It needs 64-bit mode.

    Quadrature serves in few dimensions without endogenous noise. Otherwise Sobol points are spread over
    the box of responses or over the probes, whichever wastes fewer. Only the last is valid if the
    response is not unique, so the others must agree with it on the share of informative probes.
    """
    from scipy.special import ndtri

    n, cube = environment.game.n, _sobol(environment.game.n, nodes, seed)
    normals = ndtri(cube)
    trial, score = jax.device_get(play(environment, probes(environment, policy, normals), seed))
    box = jax.device_get(_informative_box(environment, policy))
    seen = (trial.x - box.lower[:, None]) / (box.upper - box.lower)[:, None]
    accepted = trial.interior & informative(np.minimum(seen, 1 - seen).min(0))
    seen, count = np.where(accepted, seen, 0.5), accepted.sum()

    def log_density(unit: np.ndarray) -> np.ndarray:
        return np.asarray(locate(environment, policy, unit, seed)[2])

    def sampled(unit: np.ndarray, log_weight: np.ndarray) -> Rule:
        blends = np.vstack([np.full(REPLICATES, 1 / REPLICATES), (1 - np.eye(REPLICATES)) / (REPLICATES - 1)])
        return Rule(
            unit, log_weight + np.log(REPLICATES / nodes), np.arange(nodes) * REPLICATES // nodes, blends, normals, seed
        )

    def agrees(share: float) -> bool:
        return bool(abs(share * nodes - count) < 5 * np.sqrt(count + 4))

    low, width = _reach(seen[:, accepted])
    if environment.noise.endogenous is None and n <= QUADRATURE_DIMENSIONS:
        whole = quadrature(n, nodes)
        rule = Rule(
            low + width * whole.unit, whole.log_weight + np.log(width).sum(), whole.group, whole.blends, normals, seed
        )
        fine, coarse = np.bincount(rule.group, np.exp(rule.log_weight + log_density(rule.unit)))
        if abs(fine - coarse) < 1e-4 * fine and agrees(fine):
            return rule, score
    weights = np.exp(log_density(low + width * cube)) * width.prod()
    if weights.sum() ** 2 > count * (weights**2).sum() and agrees(weights.mean()):
        return sampled(low + width * cube, np.full(nodes, np.log(width).sum())), score
    return sampled(seen, np.where(accepted, -log_density(seen), -np.inf)), score


def _reach(responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corner and the sides of a part of the unit cube that holds all but a trace of the responses."""
    if responses.shape[1] < 1000:
        return np.zeros((len(responses), 1)), np.ones((len(responses), 1))
    low, high = responses.min(1, keepdims=True), responses.max(1, keepdims=True)
    low, high = np.maximum(low - (high - low) / 2, 0), np.minimum(high + (high - low) / 2, 1)
    return low, high - low


def _sobol(n: int, nodes: int, seed: int) -> np.ndarray:
    from scipy.stats import qmc

    scrambled = (qmc.Sobol(n, rng=REPLICATES * seed + i) for i in range(REPLICATES))
    return np.vstack([points.random(nodes // REPLICATES) for points in scrambled]).T + 2.0**-31


def quadrature(n: int, nodes: int) -> Rule:
    """A fine and a coarse Gauss-Legendre rule on the whole box, padded to `nodes` so that every rule has one shape."""
    fine = min(_HIGHEST_ORDER, int((nodes / (1 + 0.75**n)) ** (1 / n)))
    unit, log_weight, group, used = np.full((n, nodes), 0.5), np.full(nodes, -np.inf), np.zeros(nodes, int), 0
    for index, order in enumerate((fine, 3 * fine // 4)):
        points, weights = np.polynomial.legendre.leggauss(order)
        grid, own = np.array(list(itertools.product(range(order), repeat=n))).T, slice(used, used + order**n)
        unit[:, own], log_weight[own], group[own] = (points[grid] + 1) / 2, np.log(weights[grid] / 2).sum(0), index
        used = own.stop
    return Rule(unit, log_weight, group, np.eye(2), None)
