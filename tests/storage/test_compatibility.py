"""What a release promises: the files that it wrote keep opening, and their studies and campaigns go on.

The files in data/format-* must never be written again. A new format gets a folder of its own, and a migration.
"""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import raidjax as rx
from raidjax.engines.variables import CURVE, VARIABLES, Variable
from raidjax.extend import Policy, reals, setting
from raidjax.spec.recall import experiment_of
from raidjax.storage import names, results
from raidjax.storage.migrations import CHECKPOINT_RUNS, Format
from raidjax.studies.preparation import prepare
from tests import custom
from tests.support import BUILT_IN, LINE, MARK, ROOT, SLOW, accuracy, assert_same_study, mark, quiet, raidjax

STORED = ROOT / "tests/data/format-1"


def folders_with(pattern):
    """The folders of every format that hold such a file. The quick tests take a few of them."""
    quick = ("cubic", "cubic-stopped", "raid", "summary")
    folders = sorted(file.parent for file in STORED.parent.glob(f"format-*/*/{pattern}"))

    def marks(folder):
        present = folder.parent.name == f"format-{CHECKPOINT_RUNS.version}"  # which other tests write and read too
        return [] if folder.name in quick else [SLOW, pytest.mark.long] if present else [SLOW]

    return [pytest.param(each, id=f"{each.parent.name}/{each.name}", marks=marks(each)) for each in folders]


def again(stored, **options):
    """The study of a stored result."""
    size = {"runs": stored.attrs["runs"], "horizon": int(stored.t[-1]), "seed": stored.seed, "engine": stored.engine}
    options = (
        size
        | {"summary": "statistic" in stored.dims, "min_eigenvalue": bool(stored.min_eigenvalue.max() > 0)}
        | options
    )
    with quiet():
        if "policy.gamma" in stored.dims:
            experiment = experiment_of(stored.isel({"policy.gamma": 0}))
            return rx.sweep(experiment, {"policy.gamma": stored["policy.gamma"].values}, **options)
        # This compares the fingerprints too.
        return rx.simulate(
            experiment_of(stored, experiment_of(stored) if "spec" in stored.attrs else custom.EXPERIMENT), **options
        )


def plays_as_then(stored):
    """No release promises the path of `raid-auto`, which goes on from what was stored in its own way."""
    return stored.attrs.get("policy") != "raid-auto"


@pytest.mark.parametrize("folder", folders_with("result.nc"))
def test_a_seed_gives_the_stored_result(folder):
    stored = rx.open_result(folder)
    later = [name for name, each in VARIABLES.items() if each.since > int(folder.parent.name.removeprefix("format-"))]
    assert all(stored[name].isnull().all() for name in later)
    found = again(stored)
    if plays_as_then(stored):
        assert_same_study(found, stored.drop_vars(["spec", "fingerprint", *later], errors="ignore"), accuracy(stored))
    assert set(found) >= set(stored)
    assert found.attrs.get("spec") == stored.attrs.get("spec")


@pytest.mark.parametrize("folder", folders_with("checkpoint"))
def test_a_stored_checkpoint_is_finished_and_extended_from_where_it_stands(folder, tmp_path):
    stored, first_format = rx.open_result(folder), folder.parent == STORED
    shutil.copytree(folder / "checkpoint", tmp_path, dirs_exist_ok=True)
    # Only stored records can have the first mark, and only records that follow from stored positions the second.
    mark(tmp_path, *(("records.curves", (..., 1)) if first_format else ("curves.incentive_error",)))
    mark(tmp_path, "positions.tally.cost_gap" if first_format else "tally.cost_gap")
    count = "records.filled" if first_format else "recorded"
    points = [sorted(tmp_path.glob(f"tile-{point}-*")) for point in range(stored.sizes.get("policy.gamma", 1))]
    filled = [np.concatenate([np.load(file)[count] for file in files]) for files in points]

    times = np.append(stored.t, 2 * stored.t[-1])
    longer = {"horizon": times[-1], "times": times, "summary": False}
    resumed, expected = again(stored, checkpoint=tmp_path, **longer), again(stored, **longer)
    done = np.array([np.pad(each, (0, 4))[: stored.attrs["runs"], None] for each in filled]).reshape(
        *expected.regret.shape[:-1], 1
    )
    assert done.any()
    xr.testing.assert_identical(again(stored, checkpoint=tmp_path, **longer), resumed)
    if not plays_as_then(stored):
        kept = np.arange(len(stored.t)) < done
        assert_allclose(resumed.incentive_error[:, :-1].where(kept), (stored.incentive_error + MARK).where(kept))
        assert resumed.cost_gap[done[:, 0] > 0, -1].min() > MARK / 2
        assert abs(resumed.excess_cost[:, -1]).max() <= 2 * abs(stored.excess_cost[:, -3:]).max() + 1e-9
        return
    expected["incentive_error"] += MARK * (np.arange(len(times)) < done)
    expected["cost_gap"] += MARK * ((np.arange(len(times)) >= done) & (done > 0))
    for name in ("tracking_error", "excess_cost") * first_format:  # which its records did not have
        expected[name] = expected[name].where(np.arange(len(times)) >= done)
    assert_same_study(resumed, expected.drop_vars(["spec", "fingerprint"], errors="ignore"), accuracy(stored))


@pytest.mark.parametrize("folder", folders_with("planner.json"))
def test_a_stored_planner_goes_on_as_if_it_had_never_stopped(folder, tmp_path):
    file, result = Path(shutil.copy(folder / "planner.json", tmp_path)), rx.open_result(folder)
    stored = rx.Planner.load(file)
    assert stored.status().waiting
    stored.save(file)
    written, released = (json.loads(each.read_text()) for each in (file, folder / "planner.json"))
    for content in (written, released):
        del content["format_version"], content["checksum"]
    # A migration may rename a part of the state, but loses nothing that was learned.
    now, then = written.pop("state"), released.pop("state")
    learned = [name for name in then if plays_as_then(result) or name.startswith("learned.")]
    assert all(then[name] in now.values() for name in learned)
    assert written == released
    world = LINE if folder.parent == STORED and stored.campaign.game.n == 1 else experiment_of(result)
    unbroken, agents = rx.Planner(stored.campaign), rx.SimulatedAgents(world)
    if not plays_as_then(result):
        for _ in range(400):
            stored.tell(*agents.answer(stored))
        with jax.enable_x64(True):  # a tariff's level may be free, so it goes by the response
            last = prepare(world).at(stored.round - 1)
            reached, unpriced = last.outcome(stored.status().incentive).x, last.unpriced()
            assert_allclose(reached, last.reached, atol=0.05 * abs(unpriced - last.reached).max())
        return
    planners, recorded, last = (stored, unbroken), len(stored.history), stored.round + 60
    while unbroken.round <= last:
        answer = agents.answer(unbroken)
        for planner in planners if len(unbroken.ledger.history) >= recorded else [unbroken]:
            planner.ask()
            planner.tell(*answer)
    assert_allclose(*(planner.history.to_numpy(float) for planner in planners), rtol=accuracy(result), atol=1e-10)


def test_a_stored_planner_that_was_searching_for_the_scale_asks_for_what_its_release_did_and_goes_on(tmp_path):
    """The command answers from the request that the file holds ahead, and so migrates it with no policy at hand."""
    file = shutil.copy(ROOT / "tests/data/format-2/campaigns/ahead.json", tmp_path)
    assert raidjax("planner", "ask", file).exit_code == 0
    planner, prices = rx.Planner.load(file), []
    for _ in range(40):
        prices.append(planner.ask()[0])
        planner.tell((13 - prices[-1]) / 2)
    assert_allclose([prices[0], planner.status().incentive[0]], [6.380565325698223, 5], rtol=1e-9)


def test_a_stored_planner_that_kept_no_rows_of_its_log_still_has_standard_errors():
    """Its release pooled the log's 40 residuals with three more that were nearly zero."""
    now = rx.Planner.load(ROOT / "tests/data/format-2/campaigns/started.json").status()
    assert_allclose(now.theta, [[-12.99847719, 1.98833493]])
    assert_allclose(now.incentive_standard_error, 0.03812954, rtol=0.05)
    assert_allclose(now.standard_error, [[0.08114872, 0.01395537]], rtol=0.05)


def test_a_new_variable_takes_one_entry_and_is_missing_in_what_was_stored_before(monkeypatch, tmp_path):
    before = {name: rx.open_result(STORED / name) for name in ("cubic", "summary", "sweep")}
    oracle = LINE.replace({"policy": {"kind": "oracle"}})
    rx.simulate(oracle, 1, times=[1, 2], checkpoint=tmp_path)
    monkeypatch.setattr(results, "RESULT", Format((*results.RESULT.steps, lambda result: result)))
    monkeypatch.setitem(
        VARIABLES, "novelty", Variable(CURVE, "new", lambda now: 2 * now.t, since=results.RESULT.version)
    )
    assert_allclose(rx.simulate(oracle, 1, times=[1, 2, 3], checkpoint=tmp_path).novelty, [[np.nan, np.nan, 6]])
    for name, old in before.items():
        new = rx.open_result(STORED / name)
        xr.testing.assert_equal(new, old.assign(novelty=old.regret * np.nan))
        assert new.format_version == old.format_version + 1
        with pytest.raises(rx.InputError, match="it has no novelty"):
            results.check_result(new.drop_vars("novelty"))


def test_a_later_setting_changes_the_fingerprint_only_away_from_its_default():
    class Later(rx.Goal):
        __module__ = "raidjax.later"
        slack: float = setting(reals(), 1.0)

    stored = rx.open_result(STORED / "cubic")
    cubic = experiment_of(stored)
    experiment_of(stored, cubic.replace({"goal": Later(cubic.goal.target)}))
    with pytest.raises(rx.InputError, match="another experiment"):
        experiment_of(stored, cubic.replace({"goal": Later(cubic.goal.target, slack=2)}))


@pytest.mark.parametrize("kind", BUILT_IN)
def test_every_built_in_state_has_stored_names(kind):
    def records(tree):
        return {type(tree)}.union(*map(records, tree)) if hasattr(tree, "_fields") else set()

    state = jax.eval_shape(Policy.kinds[kind]().init, prepare(LINE).task)
    assert all(set(each._fields) == set(names.STORED[each]) for each in records(state))
