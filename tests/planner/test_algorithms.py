"""The policies against the paper: its pseudo-code, and the constants that follow from it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import raidjax as rx
from raidjax.engines.rounds import Draws
from raidjax.planner.protocol import Observation
from raidjax.problem.features import exponents
from raidjax.studies.preparation import prepare
from tests import paper
from tests.support import ROOT, UNIFORM_SHOCKS, assert_mean, quiet

HORIZON, SEED = 3000, 11
GUESS = np.random.default_rng(0).normal(size=(3, 10))


def draw_probes(experiment, keys):
    task = prepare(experiment).task
    return np.asarray(jax.vmap(lambda key: experiment.policy.parts(task.box).probes.probe(key, task))(keys))


def same_draws(experiment, run):
    """The probes, the noise of each trial, and the endogenous noise of each exploiting round."""
    with jax.enable_x64(True):
        draws, index = Draws.of(jax.random.fold_in(jax.random.key(SEED), run), 3), jnp.arange(HORIZON)

        def sample(noise, keys):
            return np.array(jax.vmap(lambda key: noise.sample(key, 3, float) if noise else jnp.zeros(3))(keys))

        probes = draw_probes(experiment, draws.policy.key(index))
        e = np.stack([sample(experiment.noise.measurement, stream.key(index)) for stream in draws.measurement], 1)
        v = np.stack([sample(experiment.noise.endogenous, stream.key(index)) for stream in draws.endogenous], 1)
        return probes, e, v, sample(experiment.noise.endogenous, draws.holding.key(index + 1))


@pytest.mark.parametrize(
    ("preset", "changes", "algorithm", "settings"),
    [
        ("cubic", {}, paper.algorithm_1, (0.5, 1e-3, 1e3)),
        (
            "cubic",
            {"policy.gamma": 0.7, "policy.prior_variance": 2, **UNIFORM_SHOCKS},
            paper.algorithm_1,
            (0.7, 1e-3, 2),
        ),
        ("cubic-endogenous", {"policy.margin": 0.4}, paper.algorithm_2, (0.5, 1e-4, 0.4)),
    ],
)
def test_stepwise_follows_the_pseudo_code(preset, changes, algorithm, settings):
    experiment = rx.load(preset, {"policy.initial_estimate": GUESS, **changes})
    with quiet():
        result = rx.simulate(experiment, 2, HORIZON, SEED, "stepwise", trace=True)
    for run in range(2):
        probes, e, v, held = same_draws(experiment, run)
        probing, incentives, thetas, information = map(
            np.array, zip(*algorithm(HORIZON, probes, e, v, GUESS, *settings), strict=True)
        )
        held[probing] = v[: probing.sum(), 0]
        gaps, found, at = paper.gaps(incentives, held), result.sel(run=run), result.t.values - 1

        assert np.count_nonzero(np.diff(probing)) > 20, "the test needs switches to compare"
        assert_array_equal(found.probing, probing)
        assert_allclose(found.incentive, incentives, atol=1e-7)
        assert_allclose(found.response, paper.response(incentives + held), atol=1e-7)
        assert_allclose(found.theta, thetas[-1], atol=1e-9)
        assert_allclose(found.estimation_error, ((thetas - paper.THETA) ** 2).sum((1, 2))[at], rtol=1e-6)
        misses = np.linalg.norm(-thetas @ paper.phi(paper.TARGET) - paper.OPTIMAL, axis=1)
        assert_allclose(found.incentive_error, misses[at], rtol=1e-6)
        assert_allclose(found.information, information[at], rtol=1e-7)
        assert_allclose(found.regret, np.cumsum(gaps**2)[at], rtol=1e-8)
        assert_allclose(found.cost_gap, np.cumsum(gaps)[at], rtol=1e-8)
        assert_array_equal(found.probes, np.cumsum(probing)[at])
        assert_array_equal(found.trials, np.cumsum(1 + (experiment.policy.trials - 1) * probing)[at])
        assert found.first_exploitation == 1 + np.flatnonzero(~probing & (np.cumsum(probing) > 0))[0]


def test_the_constants_of_the_cubic_game():
    """By quadrature, C = 612.37 and a probe costs 2423. The error tends to nσ²/A(t), and 60.5% of probes inform."""
    final = rx.simulate(rx.load("cubic"), runs=256).isel(t=-1)
    assert_mean(final.probes, 8500, slack=0.005)
    assert_mean(final.estimation_error, 0.3 / paper.threshold(1e6, 0.5, 1e-3))
    assert_mean(final.regret, 2.06e7, slack=0.003)
    assert_mean(final.informative_probes / final.probes, 0.60545)


@pytest.mark.slow
def test_the_constants_of_the_endogenous_game():
    final = rx.simulate(rx.load("cubic-endogenous"), runs=64).isel(t=-1)
    assert_mean(final.probes, 61_500, slack=0.005)
    assert_mean(final.informative_probes / final.probes, 0.0404, slack=0.002)
    assert not final.boundary_contacts.any()


@pytest.mark.slow
@pytest.mark.costly
def test_only_algorithm_2_survives_strong_endogenous_noise():
    changes = {**UNIFORM_SHOCKS, "policy.threshold_scale": 1e-3, "run.runs": 64, "run.horizon": 1e7}
    with pytest.warns(rx.RaidWarning, match="least squares is biased"):
        biased = rx.simulate(rx.load("cubic", changes)).estimation_error[:, -1]
    with pytest.warns(rx.RaidWarning, match="policy.margin = 0.5 is not above 1.15"):
        repeated = rx.simulate(rx.load("cubic-endogenous", {**changes, "policy.margin": 0.5})).estimation_error[:, -1]
    assert biased.mean() > 0.2
    assert_mean(repeated, 0.115, slack=0.05)


def test_as_printed_the_cubic_game_is_still_in_the_burn_in():
    with pytest.warns(rx.RaidWarning, match=r"burn-in.*1\.3e\+08.*threshold_scale"):
        result = rx.simulate(rx.load("cubic", {"policy.threshold_scale": 1}), runs=64, horizon=10**5)
    assert (result.probes[:, -1] == 10**5 - 2).all()
    assert result.first_exploitation.isnull().all()


@pytest.mark.slow
def test_the_cournot_example_finds_the_tax():
    with pytest.warns(rx.RaidWarning, match="payments weigh"):
        result = rx.simulate(rx.load(ROOT / "examples/cournot.toml"))
    prices = -result.theta.values @ np.prod(result.target ** exponents(5, 2), 1)
    assert abs(prices - 27.92856).max() < 0.05
    assert result.estimation_error.isnull().all()


@pytest.mark.slow
def test_constant_probing_grows_the_least_eigenvalue_linearly():
    experiment = rx.load("cubic", {"policy.kind": "always-probe"})
    result = rx.simulate(experiment, runs=2, horizon=2000, trace=True, engine="skipping", min_eigenvalue=True)
    assert (result.probes == result.t).all()
    assert result.probing.all()
    x = result.response.values[0]
    xi = paper.phi(x[(abs(x) < 1).all(1)])
    assert_allclose(result.min_eigenvalue[0, -1], np.linalg.eigvalsh(xi.T @ xi + 1e-3 * np.eye(10))[0], rtol=1e-9)


@pytest.mark.slow
def test_algorithm_2_goes_on_probing_with_fewer_samples_than_features():
    with pytest.warns(rx.RaidWarning, match="burn-in"):
        result = rx.simulate(rx.load("cubic-endogenous"), runs=64, horizon=60)
    assert result.informative_probes.max() < 10
    assert (result.probes == result.t - 1).all()
    assert (result.information == 0).all()
    assert np.isfinite(result[["estimation_error", "regret", "incentive_error"]].to_dataarray()).all()


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
@pytest.mark.costly
def test_least_squares_stays_accurate_with_a_huge_prior_and_ten_million_updates():
    experiment = rx.load("cubic", {"policy.prior_variance": 1e8})
    policy, task, rng = experiment.policy, prepare(experiment).task, np.random.default_rng(0)

    @jax.jit
    def learn(state, x, p):
        def tell(state, row):
            return policy.tell(
                state, Observation(row[0][None], row[1][None], jnp.ones(1, bool), jnp.ones(1, bool)), task
            ), None

        return jax.lax.scan(tell, state, (x, p))[0]

    state, triangle = policy.init(task), np.hstack([1e-4 * np.eye(10), np.zeros((10, 3))])
    for _ in range(100):
        x = rng.uniform(-1, 1, (100_000, 3))
        p = -paper.phi(x) @ paper.THETA.T + rng.normal(size=x.shape)
        state = learn(state, x, p)
        triangle = np.linalg.qr(np.vstack([triangle, np.hstack([paper.phi(x), -p])]), "r")
    assert_allclose(state.learned.theta, np.linalg.solve(triangle[:10, :10], triangle[:10, 10:]).T, atol=1e-9)
    assert_allclose(np.linalg.eigvalsh(state.learned.covariance), np.linalg.svd(triangle[:10, :10])[1] ** -2, rtol=1e-8)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("variance", [[1.0, 4.0, 9.0], [[2.0, 1, 0], [1, 3, -1], [0, -1, 1]]])
def test_probes_have_the_stated_mean_and_covariance(variance):
    experiment = rx.load("cubic", {"policy.probe_mean": [1, -2, 3], "policy.probe_variance": variance})
    probes = draw_probes(experiment, jax.random.split(jax.random.key(0), 50_000)).T
    covariance = np.diag(variance) if np.ndim(variance) == 1 else np.array(variance)
    centred = probes - np.array([[1], [-2], [3]])
    for i in range(3):
        assert_mean(centred[i], 0)
        for j in range(3):
            assert_mean(centred[i] * centred[j], covariance[i, j])
