import json

import jax
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import raidjax as rx
from raidjax.analysis.differences import Variants
from raidjax.analysis.parameters import parameters
from raidjax.config.overrides import lookup
from tests.support import assert_unit_squares, quiet, raidjax

KINDS = {
    "policy.probe_variance": "differences",
    "policy.gamma": "differences",
    "game.upper": "differences",
    "goal.target[1]": "pathwise",
    "noise.measurement.variance": "pathwise",
}


def test_the_known_derivatives_of_the_probes():
    found = rx.sensitivity(rx.load("cubic"), "probes", ["policy.probe_variance", "policy.gamma"], runs=128)
    miss = abs(found.gradient / found["mean"] - [-0.1153, np.log(1e6)])
    # The mean at 1e6 rounds is itself 0.5% above its limit.
    assert (miss < 3 * found.standard_error / found["mean"] + 0.005 * np.array([0.1153, 13.8])).all()
    assert_allclose(found.elasticity, found.gradient * [10, 0.5] / found["mean"])
    assert found.left_out == "policy.probe_mean, policy.threshold_scale, policy.prior_variance"


def independent_difference(experiment, of, path, step, runs):
    """A plain central difference, on other seeds."""
    value = lookup(experiment, path)
    up, down = (
        rx.simulate(experiment.replace({path: value + change}), runs, seed=99, times=[experiment.run.horizon])[
            of
        ].values[:, 0]
        for change in (step, -step)
    )
    slopes = (up - down) / (2 * step)
    return slopes.mean(), slopes.std() / runs**0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "changes", "of", "kinds"),
    [
        ("cubic", {"run.horizon": 1e4, "run.runs": 256}, "cost_gap", KINDS),
        ("cubic", {"run.horizon": 1e4, "run.runs": 4096}, "estimation_error", KINDS),
        ("oscillator", {"run.horizon": 3e4}, "regret", {"game.parameters.a1": "differences"}),
        (
            "cubic-endogenous",
            {"run.horizon": 1e5, "run.runs": 128},
            "regret",
            {
                "policy.probe_variance": "differences",
                "policy.margin": "differences",
                "policy.gamma": "differences",
                "game.upper": "differences",
                "goal.target[0]": "pathwise",
            },
        ),
    ],
)
@pytest.mark.costly(2)
def test_each_kind_of_setting_agrees_with_an_independent_difference(preset, changes, of, kinds):
    experiment = rx.load(preset, changes)
    found = rx.sensitivity(experiment, of, list(kinds))
    assert found.method.values.tolist() == list(kinds.values())
    for path, row in found.to_dataframe().iterrows():
        short = 0.005 if path in ("policy.gamma", "policy.margin") or preset == "cubic-endogenous" else 0.02
        with quiet():  # γ goes below 0.5
            slope, error = independent_difference(experiment, of, path, short * row.value, 8 * experiment.run.runs)
        assert abs(row.gradient - slope) < 3 * np.hypot(row.standard_error, error), path


@pytest.mark.slow
@pytest.mark.costly
def test_the_standard_errors_are_neither_too_small_nor_too_large():
    experiment, wrt = rx.load("cubic", {"run.horizon": 1e4}), list(KINDS)[:4]
    truth = rx.sensitivity(experiment, "regret", wrt, runs=8192, seed=1000).gradient
    found = [rx.sensitivity(experiment, "regret", wrt, runs=128, seed=seed) for seed in range(150)]
    for misses in np.transpose([(each.gradient - truth) / each.standard_error for each in found]):
        assert_unit_squares(misses)


def test_a_setting_at_the_edge_of_its_range_is_moved_one_way():
    """The error is linear in the noise's variance, with slope 3/A(t)."""
    found = rx.sensitivity(
        rx.load("cubic", {"noise.measurement.variance": 0}), "estimation_error", "noise.measurement.variance", 64
    )
    assert abs(found.gradient - 3 / np.log(1e6)) < 3 * found.standard_error


@pytest.mark.parametrize("side", [0, -1])
@pytest.mark.parametrize("ceiling", np.linspace(3, 9, 13))
def test_a_kink_that_hides_the_curvature_is_noticed(ceiling, side):
    """Steep growth that levels off. At a ceiling near 7.5, two long differences agree, and are out by a third."""
    experiment = rx.load("cubic")

    def outcome(variant):
        return xr.Dataset({"y": ("run", [min(np.exp(-14 * (variant.game.upper - 1)), ceiling)] * 2)})

    variants = Variants(experiment, *parameters(experiment, "game.upper"), "y", outcome, outcome(experiment))
    assert_allclose(variants.extrapolate(0.1, side).samples, -14, rtol=0.01)


def test_rare_jumps_are_warned_of():
    with pytest.warns(rx.RaidWarning, match="so few runs"):
        rx.sensitivity(
            rx.load("cubic", {"policy.prior_variance": 1e6}), wrt="policy.prior_variance", runs=64, horizon=1e4
        )


@pytest.mark.parametrize(
    ("preset", "path", "names"),
    [
        (
            "oscillator",
            "game.parameters.a1",
            ["probes_per_threshold", "burn_in", "incentive_floor", "probe_regret", "cost_gap"],
        ),
        ("cubic-endogenous", "policy.margin", ["probes_per_threshold", "burn_in", "estimation_error"]),
    ],
)
@pytest.mark.slow
def test_predictions_have_exact_derivatives(x64, preset, path, names):
    experiment = rx.load(preset)
    value, predictor = float(lookup(experiment, path)), rx.Predictor(experiment, [10**6])
    values, slopes = jax.jvp(lambda value: predictor(experiment.replace({path: value})), (value,), (1.0,))
    here, up, down = (
        rx.predict(experiment.replace({path: value * factor}), times=[10**6]) for factor in (1, 1.001, 0.999)
    )
    for name in names:
        assert_allclose(values[name], here[name], rtol=1e-9, err_msg=name)
        assert_allclose(slopes[name], (up[name] - down[name]) / (0.002 * value), rtol=1e-3, err_msg=name)


@pytest.mark.slow
def test_the_command_differentiates_a_constant(tmp_path):
    wrt = "policy.probe_variance, goal.target"
    done = raidjax("sensitivity", "cubic", "--of", "probes_per_threshold", "--wrt", wrt, "--json", "--out", tmp_path)
    found = json.loads(done.stdout)
    assert found["parameter"] == ["policy.probe_variance", "goal.target[0]", "goal.target[1]", "goal.target[2]"]
    assert_allclose(found["elasticity"], [-1.153, 0, 0, 0], atol=5e-4)
    assert sorted(file.name for file in tmp_path.iterdir()) == ["sensitivity.csv", "sensitivity.pdf", "sensitivity.png"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"wrt": ["policy.degree"]}, "whole number"),
        ({"wrt": ["run.horizon"]}, "whole number"),
        ({"wrt": ["policy.gama"]}, "did you mean policy.gamma"),
        ({"wrt": ["policy.features"]}, "not a number"),
        ({"wrt": ["noise.endogenous.bound"]}, "not set"),
        ({"wrt": ["goal.target[3]"]}, "indices start at 0"),
        ({"wrt": []}, "wrt"),
        ({"of": "happiness"}, "of must be one of"),
        ({"runs": 1}, "2 runs"),
        ({"of": "first_exploitation", "horizon": 5, "runs": 64}, "no value"),
    ],
)
def test_what_has_no_derivative_is_refused(arguments, message):
    with quiet(), pytest.raises(rx.InputError, match=message):
        rx.sensitivity(rx.load("cubic"), **arguments)


def test_an_entry_of_a_covariance_moves_with_its_mirror():
    experiment = rx.load("cubic", {"policy.probe_variance": np.eye(3), "policy.probe_variance[0,2]": 0.5})
    assert experiment.policy.probe_variance[2, 0] == experiment.policy.probe_variance[0, 2] == 0.5
