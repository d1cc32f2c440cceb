import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import raidjax as rx
from raidjax.numerics.sketch import ACCURACY, Sketch
from tests.support import ROOT, assert_same_study, compilations, quiet, raidjax

CUBIC = rx.load("cubic", {"run.runs": 64, "run.horizon": 1e4})


def test_each_point_is_its_own_study_and_numbers_compile_nothing(tmp_path, unsolved):
    grid = {"policy.gamma": np.array([0.6, 0.5]), "goal.target": [[0, 0, 0], [0.1, 0.2, 0.3]]}
    rx.simulate(CUBIC)
    with compilations() as seen:
        result = rx.sweep(CUBIC, grid, points=[{"policy.probe_mean": 1}, {"game.upper": 2}])
    assert not seen
    assert result.regret.dims == ("policy.gamma", "goal.target", "point", "run", "t")
    assert_array_equal(result["game.upper"], [np.nan, 2])
    rx.save_result(result, tmp_path / "result.nc")
    point = rx.open_result(tmp_path).sel({"policy.gamma": 0.6, "goal.target": "[0.1, 0.2, 0.3]", "point": 1})
    alone = rx.simulate(CUBIC.replace({"policy.gamma": 0.6, "goal.target": [0.1, 0.2, 0.3], "game.upper": 2}))
    assert_same_study(point, alone)
    assert point.spec.item() == alone.spec
    assert len(rx.plot_sweep(result).axes) == 2 * 2 * 2
    with pytest.raises(rx.InputError, match="pick one point"):
        rx.verify(result)


def test_an_axis_may_change_shapes():
    result = rx.sweep(CUBIC, {"policy.degree": [1, 2]}, summary=True).sel(statistic="mean")
    assert result.feature.values.tolist()[:5] == ["1", "x1", "x2", "x3", "x1^2"]
    assert_array_equal(result.theta.isel(action=0).notnull().sum("feature"), [4, 10])
    assert_array_equal(result.estimation_error.isel(t=-1).isnull(), [True, False])
    assert_allclose(result.regret.sel({"policy.degree": 2}), rx.simulate(CUBIC).regret.mean("run"))


def test_a_warning_is_given_once_and_names_its_point():
    with pytest.warns(rx.RaidWarning, match=r"at policy.threshold_scale = 1 and 1 more of 3 points.*burn-in") as seen:
        rx.sweep(CUBIC, {"policy.threshold_scale": [1e-3, 1, 2]})
    assert len(seen) == 1


@pytest.mark.slow
def test_the_command_reads_a_sweep_and_a_family_from_the_spec(tmp_path):
    extra = '[sweep]\npolicy.gamma = ["0.5", 0.6]\n[family]\nsize = 3\ngame.upper = { low = 1, high = 2 }\n'
    (tmp_path / "spec.toml").write_text((ROOT / "raidjax/spec/presets/cubic.toml").read_text() + extra)
    command = [
        "sweep",
        tmp_path / "spec.toml",
        "--runs",
        64,
        "--horizon",
        1e4,
        "--over",
        "policy.probe_mean=-1,0",
        "--out",
        tmp_path,
    ]
    done = raidjax(*command, "--json")
    assert json.loads(done.stdout)["axes"] == {
        "policy.gamma": [0.5, 0.6],
        "policy.probe_mean": [-1, 0],
        "member": [0, 1, 2],
    }
    table, result = pd.read_csv(tmp_path / "sweep.csv"), rx.open_result(tmp_path)
    last = table[(table.variable == "regret") & (table.t == 10_000)]
    assert_allclose(last["mean"], result.regret.isel(t=-1).mean("run").values.ravel())
    assert_allclose(last["game.upper"][:3], result["game.upper"])
    assert raidjax(*command, "--resume").exit_code == 0
    xr.testing.assert_identical(rx.open_result(tmp_path), result)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "nothing to sweep"),
        ({"grid": {"policy.gamma": 0.5}}, "must be a list"),
        ({"grid": {"policy.gamma": [0.5, 0.5]}}, "must differ"),
        ({"grid": {"policy.gamma": [0.5, 1.5]}}, "at policy.gamma = 1.5: policy.gamma must be"),
        ({"grid": {"policy.gama": [0.5]}}, "did you mean"),
        ({"grid": {"run.seed": [1, 2]}}, "can't be swept"),
        ({"grid": {"policy.gamma": [0.5]}, "points": [{"policy.gamma": 0.6}]}, "two axes"),
        ({"points": [0.5]}, "list of overrides"),
        ({"grid": {"policy.gamma": [0.5]}, "runs": 10**9}, r"GB of memory.*summary"),
    ],
)
def test_bad_sweeps(arguments, message):
    with pytest.raises(rx.InputError, match=message):
        rx.sweep(CUBIC, **arguments)


@pytest.mark.parametrize("seed", range(5))
def test_merged_sketches_agree_with_numpy(seed):
    rng = np.random.default_rng(seed)
    data = rng.standard_cauchy((3000, 2, 3)) * 10.0 ** rng.integers(-100, 100, (2, 3))
    data[:, 0, 0], data[::3, 0, 1], data[::2, 0, 2] = 1e9 + rng.normal(size=3000), np.nan, 0
    first, *others = map(Sketch, np.split(data, np.sort(rng.choice(np.arange(1, 3000), 7, replace=False))))
    others[0].quantile(0.5)
    for other in others:
        first.merge(other)
    expected = [
        np.isfinite(data).sum(0),
        np.nanmean(data, 0),
        np.nanvar(data, 0, ddof=1),
        np.nanmin(data, 0),
        np.nanmax(data, 0),
    ]
    assert_allclose(list(first.moments().values()), expected, rtol=1e-7)
    for share in (0, 0.01, 0.5, 0.95, 1):
        assert_allclose(first.quantile(share), np.nanquantile(data, share, 0, method="inverted_cdf"), rtol=ACCURACY)


def test_a_summary_is_that_of_the_runs():
    with quiet():
        whole, summary = (rx.simulate(CUBIC, 300, 60, summary=flag) for flag in (False, True))
    assert 0 < summary.first_exploitation.sel(statistic="count") == whole.first_exploitation.count() < 300
    assert summary.min_eigenvalue.sel(statistic="median").isnull().all()
    merged = rx.Summary(whole.isel(run=slice(100))).merge(rx.Summary(whole.isel(run=slice(100, None))))
    xr.testing.assert_allclose(merged.to_dataset(), summary)
    assert_allclose(summary.theta.sel(statistic="variance"), whole.theta.var("run", ddof=1))
    assert_allclose(rx.plot_result(summary).axes[1].lines[0].get_ydata()[-1], whole.regret[:, -1].median(), rtol=0.01)
    with pytest.raises(rx.InputError, match="same experiment"):
        merged.merge(rx.Summary(whole.isel(t=slice(5))))


def test_a_huge_sweep_gives_its_estimate_before_the_wait():
    with pytest.raises(rx.RaidWarning, match="100,000 points will take about 17 min"):
        rx.sweep(rx.load("cubic"), {"policy.gamma": np.linspace(0.5, 0.9, 1000), "goal.target": np.arange(100) / 200})


@pytest.mark.parametrize(
    "derive",
    [
        lambda result: result.mean("run", keep_attrs=True) / 3,
        lambda result: result.where(result.t > 10),
        lambda result: result.stack(cell=["run", "t"]),
        lambda result: result.groupby_bins("t", [0, 10, 1000]).mean(),
    ],
    ids=["mean", "where", "stack", "bins"],
)
def test_what_xarray_makes_of_a_stored_result_is_saved_unchanged(derive, tmp_path):
    derived = derive(rx.open_result(ROOT / "tests/data/format-1/cubic"))
    rx.save_result(derived, tmp_path / "derived.nc")
    for name, array in xr.load_dataset(tmp_path / "derived.nc").items():
        np.testing.assert_array_equal(array, derived[name])
