import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import raidjax as rx
from raidjax.studies import outlook
from raidjax.studies.batch import dispatch
from raidjax.studies.preparation import prepare
from raidjax.studies.provenance import to_toml
from tests.support import LINE, PUBLISHED, assert_same_study, quiet, raidjax


@pytest.mark.slow
def test_each_policy_is_its_own_study_with_its_best_settings():
    entrants = {"tuned": "social-gradient", "$slow": {"kind": "social-gradient", "step_size": 0.1, "step_decay": 0}}
    found = rx.compare(LINE, entrants | {"commit": "explore-then-commit"}, runs=1, horizon=400)
    # The response moves by a quarter of the price, so a step of 4 would land on the target at once.
    assert list(map(json.loads, found.tuned.values[:2])) == [{"step_size": 3, "step_decay": 0}, {}]
    alone = rx.simulate(LINE.replace({"policy": entrants["$slow"]}), 1, 400)
    assert_same_study(found.sel(policy="$slow").isel(feature=slice(2)), alone)
    figure = rx.plot_comparison(found, title="$\\bad{")
    assert len(figure.axes[1].collections) == 3  # a band for each policy
    assert figure._repr_png_()


@pytest.mark.slow
def test_the_pilot_leaves_its_grid_in_real_units():
    stiff = LINE.replace({"game.theta": [[5e3, 4e4]], "goal": {"social_cost": "(x1 - 0.3)^2/2"}})
    found = rx.compare(stiff, ["dual-ascent"], runs=1, horizon=400)
    assert 2e4 < json.loads(found.tuned.item())["step_size"] < 8e4


def test_a_pilot_that_is_not_worth_the_wait_says_so(monkeypatch):
    monkeypatch.setattr(dispatch, "SLICE", 0)
    monkeypatch.setattr(outlook, "_WATCHED", 0)
    monkeypatch.setattr(outlook, "_HOUR", 1e-9)
    with pytest.raises(rx.RaidWarning, match="at this pace") as caught:
        rx.compare(LINE, ["social-gradient"], runs=1, horizon=400)
    assert "_tuned" in {entry.name for entry in caught.traceback}


@pytest.mark.parametrize("summary", [False, True])
def test_a_policy_that_meets_nothing_random_is_played_once_for_all_runs(summary, tmp_path):
    walking = LINE.replace({"policy.kind": "social-gradient"})
    once, each = (rx.simulate(walking, 1030, 20, summary=summary, checkpoint=saved) for saved in (None, tmp_path))
    assert_same_study(once, each)


def test_noise_on_the_responses_parts_its_runs():
    noisy = LINE.replace({"policy.kind": "social-gradient", "noise.response": {"variance": 0.01}})
    assert len(set(rx.simulate(noisy, 4, 20).regret.values[:, -1])) == 4


def test_the_command_gives_intervals_and_files(tmp_path):
    (tmp_path / "line.toml").write_text(to_toml(LINE.replace({"policy.kind": "explore-then-commit"})))
    size = ["--runs", 200, "--horizon", 2000, "--no-tune", "--out", tmp_path, "--json"]
    found = json.loads(raidjax("compare", tmp_path / "line.toml", "--policies", "explore-then-commit", *size).stdout)
    row, runs = found["policies"]["explore-then-commit"]["regret"], rx.open_result(tmp_path).regret[0, :, -1]
    assert_allclose([row["mean"], row["worst"]], [runs.mean(), runs.max()])
    # A thousand resamplings give each end of the interval to about 3% of its width.
    assert_allclose(row["upper"] - row["lower"], 2 * 1.96 * runs.std() / np.sqrt(200), rtol=0.12)
    assert (tmp_path / "compare.png").exists()


@pytest.mark.parametrize(
    ("policies", "message"),
    [("raid", "a list"), (["raid", "RAID"], "twice"), (["rade"], "one of"), ([{"gama": 1}], "did you mean")],
)
def test_bad_policies(policies, message):
    with pytest.raises(rx.InputError, match=message):
        rx.compare(LINE, policies)


@pytest.mark.slow
def test_the_river_basin_calls_for_the_published_taxes():
    environment, published = prepare(rx.load("river-basin")), PUBLISHED["river_basin_taxed"]
    assert_allclose(environment.task.target, published["equilibrium"], atol=published["accuracy"])
    assert_allclose(environment.optimal_incentive, published["incentive"], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["river-basin", "congestion", "demand-response"])
@pytest.mark.costly(1)
def test_the_presets_from_the_field_meet_the_assumptions_and_the_rates(preset):
    assert rx.predict(rx.load(preset)).holds.all()
    assert rx.verify(rx.simulate(rx.load(preset))).verdict.isin(["consistent"]).all()
    with quiet():
        assert rx.simulate(rx.load(preset, {"policy.kind": "raid-designed"}), 16).incentive_error[:, -1].max() < 0.05
