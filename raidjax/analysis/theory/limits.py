"""The constants of the rates, and the curves that they imply. All of it can be differentiated."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float

from raidjax.analysis.theory.integration import Rule, locate, node_keys, play, probes
from raidjax.engines.variables import root
from raidjax.numerics.compilation import jit
from raidjax.numerics.loops import over_columns
from raidjax.planner.estimators.base import Regression
from raidjax.planner.learner import Learner
from raidjax.planner.parts import Parts
from raidjax.world.environment import Environment

CURVES = (
    "estimation_error",
    "incentive_error",
    "tracking_error",
    "regret",
    "cost_gap",
    "probes",
    "information",
    "min_eigenvalue",
)
_GRID = 128
_NONE = 1e-30
"""Stands for no probes, so that an estimator with no prior has no division by zero."""


class Limits(NamedTuple):
    """The estimator after k probes, for large k."""

    informative_probability: Array
    probes_per_threshold: Array
    """C: the information is k/C."""
    spread: Float[Array, "D D"]
    """S·k, whose trace is C in least squares. In Algorithm 2 it is k·U⁻ᵀBU⁻¹, and C is its largest eigenvalue."""
    spectrum: Float[Array, " D"]
    """Its eigenvalues."""
    eigenvalue_per_probe: Array
    """The least eigenvalue of the Gram matrix, over k."""
    error_floor: Array
    error_per_probe: Array
    """The mean estimation error is `error_floor` plus this over k."""
    incentive_floor: Array
    theta: Float[Array, "n D"]
    """The estimate's limit, in the policy's features."""
    incentive_covariance: Float[Array, "n n"]
    """The estimate's incentive is normal, with this covariance over k."""


@jit
def limits(environment: Environment, policy: Learner, rule: Rule) -> tuple[Limits, Bool[Array, ""]]:
    """The limits under each of the rule's blends, along a leading axis, and whether every solve converged.

    Both estimators solve Σ δ(p̂ + Θ̂ξ)ζᵀ = 0, where the instrument ζ is ξ itself in least squares. With
    U = E[δξζᵀ] the estimate tends to -E[δpζᵀ]U⁻¹, and its covariance is the usual sandwich.
    """
    task, nodes = environment.task, len(rule.group)
    estimator = policy.assembled(task.box).estimator
    features = estimator.features
    x, incentive, log_density = locate(environment, policy, rule.unit, rule.seed)
    weight, responses, explained, converged = jnp.exp(rule.log_weight + log_density), [x, x], incentive, jnp.bool_(True)
    if estimator.trials > 1 and environment.noise.endogenous is not None:
        keys = jnp.stack([node_keys(rule.seed, trial, nodes) for trial in (1, 2)])
        trials = jax.vmap(over_columns(environment.retry), (None, 0))(incentive, keys)
        responses, converged = list(trials.x), trials.converged.all()
        # The first trial's noise is independent of δζ, so adding it changes no mean, and removes sampling error.
        explained = incentive + over_columns(environment.shock)(keys[0])
    regressor, instrument = map(over_columns(features), responses)
    # Monomials can be so nearly dependent that U has no digits left. Any fixed change of basis is exact.
    triangle = jnp.linalg.qr(lax.stop_gradient(instrument * jnp.sqrt(weight)[None]).T, "r")
    basis = solve_triangular(triangle, jnp.eye(features.count)).T
    regressor, instrument, at_target = basis @ regressor, basis @ instrument, basis @ features(task.target)
    to_reported, measurement = features.to_reported(basis), environment.noise.measurement
    noise = jnp.zeros((task.box.n,) * 2) if measurement is None else measurement.covariance(task.box.n)

    def blended(blend: Array) -> Limits:
        w = weight * blend[rule.group]
        weighted = (instrument * w[None]).T
        inverse, gram = jnp.linalg.inv(regressor @ weighted), instrument @ weighted
        theta = -explained @ weighted @ inverse
        residual, influence = incentive + theta @ regressor, inverse.T @ instrument
        spread = basis.T @ inverse.T @ gram @ inverse @ basis
        leverage, pull = w * ((to_reported.T @ influence) ** 2).sum(0), w * (at_target @ influence) ** 2
        bias = -theta @ at_target - environment.optimal_incentive
        spectrum = jnp.linalg.eigvalsh(spread)
        return Limits(
            informative_probability=w.sum(),
            probes_per_threshold=1 / estimator.information_of(spectrum),
            spread=spread,
            spectrum=spectrum,
            eigenvalue_per_probe=1 / jnp.linalg.eigvalsh(basis.T @ jnp.linalg.inv(gram) @ basis)[-1],
            error_floor=environment.estimation_error(theta @ to_reported),
            error_per_probe=leverage @ ((residual**2).sum(0) + jnp.trace(noise)),
            incentive_floor=root(bias @ bias),
            theta=theta @ basis,
            incentive_covariance=(residual * pull[None]) @ residual.T + pull.sum() * noise,
        )

    return lax.map(blended, rule.blends), converged


def _information(estimator: Regression, limit: Limits, made: Float[Array, " t"]) -> Float[Array, " t"]:
    """The information after so many probes. Where probes reach little of the box, the prior's share is not small."""
    spectrum = limit.spectrum[:, None]
    return estimator.information_of(spectrum / (jnp.maximum(made, _NONE)[None] + spectrum * estimator.prior_precision))


def expected_probes(parts: Parts, limit: Limits, t: Float[Array, " t"]) -> Float[Array, " t"]:
    """#(t): enough for information A(t), which is about C·A(t), if there are that many rounds."""
    if parts.threshold is None:
        return t
    level, fewest = parts.threshold(t), len(limit.spectrum) / limit.informative_probability

    def newton(_: Array, made: Array) -> Array:  # the information is concave, so this climbs to the root
        value, slope = jax.jvp(lambda made: _information(parts.estimator, limit, made), (made,), (jnp.ones_like(made),))
        return jnp.maximum(made + (level - value) / slope, fewest)

    return jnp.minimum(lax.fori_loop(0, 20, newton, fewest + 0 * t), t - 1)


def _mean_estimate(estimator: Any, limit: Limits, made: Array) -> Float[Array, "t n D"]:
    """The mean of Θ̂ after so many probes, which a prior pulls towards the initial estimate."""
    prior, identity = limit.spread * estimator.prior_precision, jnp.eye(len(limit.spread))
    pull = prior @ (estimator.initial - limit.theta).T
    shrunk = lax.map(lambda k: jnp.linalg.solve(prior + k * identity, pull), jnp.maximum(made, _NONE))
    return limit.theta[None] + shrunk.mT


@jit
def _held(
    environment: Environment, policy: Learner, limit: Limits, normals: Array, horizon: Array
) -> tuple[Array, ...]:
    """A grid of rounds, the exploiting rounds up to each, and a sample of the incentives held there."""
    n = environment.game.n
    t = jnp.exp(jnp.linspace(0, 1, _GRID) * jnp.log(horizon))
    made = expected_probes(policy.assembled(environment.task.box), limit, t)
    jitter = 1e-12 * jnp.trace(limit.incentive_covariance) + 1e-40
    scatter = (jnp.linalg.cholesky(limit.incentive_covariance + jitter * jnp.eye(n)) @ normals).reshape(n, _GRID, -1)
    estimator = policy.assembled(environment.task.box).estimator
    centre = -(_mean_estimate(estimator, limit, made) @ estimator.features(environment.task.target)).T
    held = centre[..., None] + scatter / jnp.sqrt(jnp.maximum(made, 1))[None, :, None]
    return t, jnp.maximum(t - made - 1, 0), held.reshape(n, -1)


@jit
def _curves(
    environment: Environment,
    policy: Learner,
    limit: Limits,
    gaps: tuple[Array, Array],
    grid: tuple[Array, Array],
    t: Array,
) -> dict[str, Array]:
    made, (rounds, idle) = expected_probes(policy.assembled(environment.task.box), limit, t), grid

    def accumulated(power: int) -> Array:
        each = (gaps[1] ** power).reshape(_GRID, -1).mean(1)
        steps = (each[1:] + each[:-1]) / 2 * jnp.maximum(jnp.diff(idle), 0)
        return made * (gaps[0] ** power).mean() + jnp.interp(t, rounds[1:], jnp.cumsum(steps))

    # Before there are as many informative probes as features, an estimate has no finite variance.
    determined = jnp.where(made * limit.informative_probability >= 0.999 * environment.theta.shape[1], 0, jnp.nan)
    estimator = policy.assembled(environment.task.box).estimator
    inverse, theta = 1 / jnp.maximum(made, 1), _mean_estimate(estimator, limit, made)
    bias = -(theta @ estimator.features(environment.task.target)).T - environment.optimal_incentive[:, None]
    error = jax.vmap(lambda each: environment.estimation_error(estimator.features.to_reported(each)))(theta)
    slope = jnp.linalg.inv(environment.game.linearise(environment.task.target)[1])
    scatter = jnp.trace(slope @ limit.incentive_covariance @ slope.T)
    return {
        "tracking_error": root(((slope @ bias) ** 2).sum(0) + scatter * inverse) + determined,
        "estimation_error": error + limit.error_per_probe * inverse + determined,
        "incentive_error": root((bias**2).sum(0) + jnp.trace(limit.incentive_covariance) * inverse) + determined,
        "regret": accumulated(2),
        "cost_gap": accumulated(1),
        "probes": made,
        "information": _information(estimator, limit, made),
        "min_eigenvalue": made * limit.eigenvalue_per_probe,
        "probe_regret": (gaps[0] ** 2).mean(),
    }


def curves(
    environment: Environment, policy: Learner, rule: Rule, limit: Limits, times: Float[Array, " t"]
) -> tuple[dict[str, Array], Bool[Array, ""]]:
    """The means of a result's variables at `times`, with `probe_regret`, and whether every solve converged.

    `incentive_error` and `tracking_error` are root mean squares. Regret and the cost gap count exploiting rounds too.
    """
    rounds, idle, held = _held(environment, policy, limit, rule.normals, times[-1])
    probing, holding = (
        play(environment, incentive, rule.seed)[1] for incentive in (probes(environment, policy, rule.normals), held)
    )
    values = _curves(environment, policy, limit, (probing.gap, holding.gap), (rounds, idle), times)
    return values, ~(probing.failed | holding.failed).any()
