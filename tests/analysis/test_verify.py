import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import raidjax as rx
from tests.support import UNIFORM_SHOCKS, quiet, raidjax


@pytest.fixture(scope="module")
def cubic():
    return rx.simulate(rx.load("cubic"), runs=256)


def verdict(preset, changes, runs=64, horizon=None):
    with quiet():
        return rx.verify(rx.simulate(rx.load(preset, changes), runs, horizon))


@pytest.mark.slow
def test_the_presets_are_consistent(cubic):
    found = rx.verify(cubic)
    assert (found.attrs["verdict"], found.window.tolist()) == ("consistent", [1e5, 1e6])
    assert_allclose(found.exponent.sel(claim="probes"), 0.492, atol=0.006)
    assert_allclose(found.constant, found.predicted_constant, rtol=0.1)
    assert ((found.lower < found.exponent) & (found.exponent < found.upper)).all()
    assert verdict("cubic-endogenous", {}).attrs["verdict"] == "consistent"


def test_the_burn_in_is_inconclusive():
    early = verdict("cubic", {"policy.threshold_scale": 1}, horizon=1e5)
    assert (early["verdict"] == "inconclusive").all()
    assert "threshold_scale" in early.advice[0].item()


@pytest.mark.slow
def test_a_bias_is_inconsistent():
    biased = verdict("cubic", UNIFORM_SHOCKS, horizon=1e8)
    assert biased.attrs["verdict"] == biased["verdict"].sel(claim="error") == "inconsistent"


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "horizon"), [(1e-6, 1e6), (1e-3, 3000), (1e-3, 1), (1e-3, 5)])
def test_a_transient_is_not_called_inconsistent(scale, horizon):
    assert verdict("cubic", {"policy.threshold_scale": scale}, horizon=horizon).attrs["verdict"] == "inconclusive"


@pytest.mark.slow
@pytest.mark.costly
def test_a_true_case_is_seldom_called_inconsistent():
    result = rx.simulate(rx.load("cubic"), runs=50 * 16)
    verdicts = [rx.verify(result.isel(run=slice(i, None, 50))).attrs["verdict"] for i in range(50)]
    assert verdicts.count("inconsistent") <= 2
    assert verdicts.count("consistent") >= 25


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variable", "extra", "expected"),
    [
        ("regret", 0.1, "inconsistent"),
        ("regret", -0.3, "consistent"),
        ("probes", -0.1, "inconsistent"),
        ("regret", 0.058, "inconclusive"),
    ],
)
def test_a_planted_exponent_is_found(cubic, variable, extra, expected):
    found = rx.verify(cubic.assign({variable: cubic[variable] * cubic.t**extra})).sel(claim=variable)
    assert found["verdict"] == expected
    assert_allclose(found.exponent, 0.492 + extra, atol=0.006)


def test_the_worst_run_is_named(cubic):
    found = rx.verify(cubic.assign(regret=cubic.regret * cubic.t ** (0.4 * (cubic.run == 17)))).sel(claim="regret")
    assert found.worst_run == 17
    assert found.worst_exponent > 0.75


def test_few_runs_or_times_are_inconclusive(cubic):
    assert "8 runs" in rx.verify(cubic.isel(run=[0])).advice[0].item()
    assert "recorded" in rx.verify(cubic.isel(t=[0, 20, 40, -1])).advice[0].item()


def test_a_result_of_python_functions_needs_its_experiment(cubic):
    del (bare := cubic.copy()).attrs["spec"]
    with pytest.raises(rx.InputError, match="experiment="):
        rx.verify(bare)
    with pytest.raises(rx.InputError, match="another experiment"):
        rx.verify(bare, rx.load("cubic", {"policy.gamma": 0.6}))
    assert rx.verify(bare, rx.load("cubic")).attrs["verdict"] == "consistent"


@pytest.mark.slow
def test_exit_statuses(cubic, tmp_path):
    rx.save_result(cubic, tmp_path / "result.nc")
    done = raidjax("verify", tmp_path, "--json", "--out", tmp_path)
    assert (done.exit_code, json.loads(done.stdout)["claims"]["regret"]["verdict"]) == (0, "consistent")
    assert (tmp_path / "rates.png").exists()
    rx.save_result(cubic.assign(regret=cubic.regret * cubic.t), tmp_path / "wrong.nc")
    assert raidjax("verify", tmp_path / "wrong.nc").exit_code == 1
    assert raidjax("verify", "cubic", "--runs", 64, "--horizon", 1000).exit_code == 3
    assert raidjax("verify", tmp_path, "--runs", 3).exit_code == 2


def test_damaged_and_later_files_are_refused(cubic, tmp_path):
    rx.save_result(cubic.assign_attrs(format_version=99), tmp_path / "later.nc")
    rx.save_result(cubic.drop_vars("regret"), tmp_path / "part.nc")
    rx.save_result(cubic, tmp_path / "whole.nc")
    data = (tmp_path / "whole.nc").read_bytes()
    (tmp_path / "short.nc").write_bytes(data[: len(data) // 2])
    (tmp_path / "flipped.nc").write_bytes(data[:500_000] + b"\x5a" * 64 + data[500_064:])
    for name, message in [("later", "upgrade"), ("part", "no regret"), ("short", "damaged"), ("flipped", "damaged")]:
        done = raidjax("verify", tmp_path / f"{name}.nc")
        assert (done.exit_code, message in done.stderr) == (2, True)


def test_predict_prints_its_keys():
    found = json.loads(raidjax("predict", "cubic", "--json").stdout)
    assert found["probes_per_threshold"] == pytest.approx(612.37, abs=0.01)
    assert {"informative_probability", "burn_in", "probe_regret", "incentive_floor"} < found["numerical_error"].keys()
    assert "612.37" in raidjax("predict", "cubic").stdout


@pytest.mark.slow
def test_the_figures_hold_the_numbers(cubic):
    (axes,) = rx.plot_result(cubic, "probes", prediction=rx.predict(rx.load("cubic")), title=r"$\bad{").axes
    assert_allclose([line.get_ydata()[-1] for line in axes.lines], [np.median(cubic.probes[:, -1]), 8460], rtol=1e-3)
    assert axes.figure._repr_png_()
    (region,) = rx.plot_informative_region(cubic).axes[0].collections
    # The informative prices are -G₀ of the box: p = (-3, 3, 0) gives an interior response, and (9, 0, 0) none.
    assert region.get_paths()[0].contains_points([(-3, 3), (9, 0)]).tolist() == [True, False]


@pytest.mark.slow
def test_reproduce_as_printed(tmp_path):
    done = raidjax("reproduce", "--as-printed", "--runs", 64, "--horizon", 1e4, "--out", tmp_path)
    assert (done.exit_code, len(list(tmp_path.iterdir()))) == (0, 6)
    last = pd.read_csv(tmp_path / "2-excitation.csv").iloc[-1]
    assert (last.quantity, last["median"], last.predicted) == ("probes", 9998, 9999)
