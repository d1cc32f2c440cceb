"""What a release promises: its programs keep working, and its files keep opening.

The files in data/format-* must never be written again. A new format gets a folder of its own, and a migration.
data/interface.txt lists what was released. Its lines never change, and each release adds its own.
"""

import ast
import inspect
import json
import operator
import re
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import typer.main
import xarray as xr
from numpy.testing import assert_allclose

import raidjax as rx
from raidjax.cli.main import app
from raidjax.extend import Dynamics, Observation, Policy, reals, setting
from raidjax.spec.recall import experiment_of
from raidjax.storage import names, results
from raidjax.storage.migrations import Format
from raidjax.storage.variables import ADDED, VARIABLES
from raidjax.studies.preparation import prepare
from tests import custom
from tests.support import BUILT_IN, LINE, MARK, ROOT, SLOW, accuracy, assert_same_study, mark, quiet

STORED = ROOT / "tests/data/format-1"


def folders_with(pattern):
    """The folders of every format that hold such a file. The quick tests take a few of them."""
    quick = ("cubic", "cubic-stopped", "custom", "designed-stopped", "lagging", "raid", "stepwise-stopped", "summary")
    folders = sorted(file.parent for file in STORED.parent.glob(f"format-*/*/{pattern}"))
    return [
        pytest.param(each, id=f"{each.parent.name}/{each.name}", marks=[SLOW] * (each.name not in quick))
        for each in folders
    ]


def parameters(text):
    """The positional parameters of a signature in order, and all of them, each with its default."""
    arguments = ast.parse(f"def f{text}: pass").body[0].args
    defaults = [None] * (len(arguments.args) - len(arguments.defaults)) + arguments.defaults + arguments.kw_defaults
    each = [(a.arg, d and ast.unparse(d)) for a, d in zip(arguments.args + arguments.kwonlyargs, defaults, strict=True)]
    return each[: len(arguments.args)], {*each, *((a.arg, "*") for a in (arguments.vararg, arguments.kwarg) if a)}


def signature(function):
    bare = [each.replace(annotation=each.empty) for each in inspect.signature(function).parameters.values()]
    return re.sub(r"<.*?>", "...", str(inspect.Signature(bare)))


def serves(now, released):
    """Whether every call that fitted the released signature still fits, and means the same."""
    (order, every), (released_order, released_every) = parameters(now), parameters(released)
    required, released_required = (
        {name for name, default in each if default is None} for each in (every, released_every)
    )
    # An argument that had to be given may gain a default.
    kept = all(entry in every or entry[0] in released_required & dict(every).keys() for entry in released_every)
    in_order = [name for name, _ in order[: len(released_order)]] == [name for name, _ in released_order]
    return kept and in_order and required <= released_required


@pytest.mark.parametrize(
    ("now", "fits"),
    [
        ("(a, b=1, c=2, *, d=3)", True),
        ("(a=0, b=1)", True),
        ("(a, b)", False),
        ("(a, c=2, b=1)", False),
        ("(a, b=2)", False),
        ("(a, b=1, *, d)", False),
    ],
)
def test_a_signature_may_only_gain_optional_arguments(now, fits):
    assert serves(now, "(a, b=1)") == fits


def still_holds(line):
    match line.replace(":", "").split():
        case ["preset", name]:
            return name in rx.presets()
        case ["policy" | "dynamics" as table, kind, *settings]:
            return set(settings) <= set({"policy": Policy, "dynamics": Dynamics}[table].kinds[kind].names())
        case ["result", name, *dims]:
            return VARIABLES[name][0] == tuple(dims)
        case ["raidjax", *words]:
            command = typer.main.get_command(app)
            while words and words[0] in getattr(command, "commands", {}):
                command = command.commands[words.pop(0)]
            return set(words) <= {option for each in command.params for option in each.opts + each.secondary_opts}
    name, bracket, rest = line.partition("(")
    found = operator.attrgetter(name)(rx)
    return not bracket or serves(signature(found), bracket + rest)


def test_whatever_a_released_program_can_name_or_call_is_still_there():
    lines = (ROOT / "tests/data/interface.txt").read_text("utf-8").splitlines()
    assert [line for line in lines if not still_holds(line)] == []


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


@pytest.mark.parametrize("folder", folders_with("result.nc"))
def test_a_seed_gives_the_stored_result(folder):
    stored = rx.open_result(folder)
    later = [name for name, version in ADDED.items() if version > int(folder.parent.name.removeprefix("format-"))]
    assert all(stored[name].isnull().all() for name in later)
    found = again(stored)
    assert_same_study(found, stored.drop_vars(["spec", "fingerprint", *later], errors="ignore"), accuracy(stored))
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
    expected["incentive_error"] += MARK * (np.arange(len(times)) < done)
    expected["cost_gap"] += MARK * ((np.arange(len(times)) >= done) & (done > 0))
    for name in ("tracking_error", "excess_cost") * first_format:  # which its records did not have
        expected[name] = expected[name].where(np.arange(len(times)) >= done)
    assert_same_study(resumed, expected.drop_vars(["spec", "fingerprint"], errors="ignore"), accuracy(stored))
    xr.testing.assert_identical(again(stored, checkpoint=tmp_path, **longer), resumed)


@pytest.mark.parametrize("folder", folders_with("planner.json"))
def test_a_stored_planner_goes_on_as_if_it_had_never_stopped(folder, tmp_path):
    file, result = Path(shutil.copy(folder / "planner.json", tmp_path)), rx.open_result(folder)
    stored = rx.Planner.load(file)
    assert stored.status().waiting
    stored.save(file)
    written, released = (json.loads(each.read_text()) for each in (file, folder / "planner.json"))
    for content in (written, released):
        del content["format_version"], content["checksum"]
    assert written.pop("state").items() >= released.pop("state").items()
    assert written == released
    world = LINE if folder.parent == STORED and stored.experiment.game.n == 1 else experiment_of(result)
    unbroken, agents = rx.Planner(stored.experiment), rx.SimulatedAgents(world)
    planners, recorded, last = (stored, unbroken), len(stored.history), stored.round + 60
    while unbroken.round <= last:
        answer = agents.answer(unbroken)
        for planner in planners if len(unbroken.ledger.history) >= recorded else [unbroken]:
            planner.ask()
            planner.tell(*answer)
    assert_allclose(*(planner.history.to_numpy(float) for planner in planners), rtol=accuracy(result), atol=1e-10)


def test_a_result_opens_in_a_release_with_more_variables(monkeypatch):
    before = {name: rx.open_result(STORED / name) for name in ("cubic", "summary", "sweep")}
    monkeypatch.setattr(results, "RESULT", Format((*results.RESULT.steps, lambda result: result)))
    monkeypatch.setitem(VARIABLES, "novelty", (("run", "t"), float, "new"))
    monkeypatch.setitem(ADDED, "novelty", results.RESULT.version)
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


@pytest.mark.parametrize("kind", ["raid", pytest.param("raid-repeated", marks=pytest.mark.slow), "gradient-estimate"])
def test_public_methods_still_take_batch_axes_last(kind, x64):
    experiment, rng = rx.load("cubic", {"policy.kind": kind, "policy.max_incentive": 1}), np.random.default_rng(0)
    policy, task = experiment.policy, prepare(experiment).task
    estimator = policy.estimator(task.box)

    @jax.jit
    def everything(state, x, p):
        yes = jnp.ones_like(x[:, 0], bool)
        sample = estimator.sample(Observation(x, p, yes, yes))
        state = estimator.update(state, sample)
        more = estimator.absorb(state, estimator.statistics(sample)) if estimator.additive else None
        scores = task.social_cost(x[0], task.payments(x[0], incentive=p[0])), task.box.clearance(x[0])
        prices = policy.limit(policy.exploit(estimator.estimate(state), task))
        return (
            state,
            more,
            scores,
            prices,
            estimator.covariance(state),
            estimator.min_eigenvalue(state),
            task.box.from_unit(x[0]),
        )

    states = jax.tree.map(lambda leaf: np.multiply.outer(leaf, np.ones((2, 4))), estimator.init())
    arguments = states, *rng.uniform(-0.4, 0.4, (2, 3, 3, 2, 4))
    together, alone = everything(*arguments), everything(*jax.tree.map(lambda array: array[..., 1, 2], arguments))
    jax.tree.map(lambda a, b: assert_allclose(a[..., 1, 2], b, rtol=1e-7, atol=1e-9), together, alone)
