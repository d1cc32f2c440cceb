"""What a release promises: its programs keep working, and its files keep opening.

The files in data/format-1 must never be written again. A new format gets a folder of its own, and a migration.
A line of data/interface.txt may gain an optional argument, and may never go.
"""

import inspect
import re
import shutil

import pytest
import typer.main
from numpy.testing import assert_allclose

import raidjax as rx
from raidjax.cli.main import app
from raidjax.simulation.result import VARIABLES
from raidjax.spec.recall import experiment_of
from tests.support import BUILT_IN, LINE, ROOT, assert_same_study, quiet

STORED = ROOT / "tests/data/format-1"
KINDS = ["raid", "raid-repeated", "raid-designed"]


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = inspect.Signature([each.replace(annotation=each.empty) for each in parameters])
    return re.sub(r"<.*?>", "...", str(bare))


def python_lines(module, prefix):
    for name in sorted(module.__all__):
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from python_lines(value, f"{name}.")
        elif not inspect.isclass(value):
            yield f"{prefix}{name}{signature(value)}"
        else:
            yield f"{prefix}{name}{'' if issubclass(value, Exception) else signature(value)}"
            for key in sorted(vars(value).keys() - set(getattr(value, "_fields", ()))):
                member = getattr(value, key, None)
                if not key.startswith("_") and (inspect.isroutine(member) or isinstance(member, property)):
                    yield f"{prefix}{name}.{key}{signature(member) if callable(member) else ''}"


def command_lines(command, name):
    yield " ".join([name, *(option for each in command.params for option in each.opts + each.secondary_opts)])
    for key, each in getattr(command, "commands", {}).items():
        yield from command_lines(each, f"{name} {key}")


def interface():
    settings = [f"policy {kind}: {' '.join(sorted(rx.extend.Policy.kinds[kind].names()))}" for kind in sorted(BUILT_IN)]
    variables = [f"result {name}: {' '.join(dims)}" for name, (dims, *_) in VARIABLES.items()]
    presets = [f"preset {name}" for name in rx.presets()]
    return [
        *python_lines(rx, ""),
        *command_lines(typer.main.get_command(app), "raidjax"),
        *settings,
        *variables,
        *presets,
    ]


def test_the_public_names_and_signatures():
    assert interface() == (ROOT / "tests/data/interface.txt").read_text("utf-8").splitlines()


@pytest.mark.parametrize("kind", KINDS)
def test_a_stored_result_is_run_again_and_its_checkpoint_extended(kind, tmp_path):
    stored = rx.open_result(STORED / kind)
    experiment = experiment_of(stored, experiment_of(stored))
    shutil.copytree(STORED / kind / "checkpoint", tmp_path, dirs_exist_ok=True)
    with quiet():
        assert_same_study(rx.simulate(experiment), stored)
        assert_same_study(
            rx.simulate(experiment, horizon=400, checkpoint=tmp_path), rx.simulate(experiment, horizon=400)
        )


@pytest.mark.parametrize("kind", KINDS)
def test_a_stored_planner_goes_on_as_if_it_had_never_stopped(kind):
    experiment, agents = LINE.replace({"policy.kind": kind}), rx.SimulatedAgents(LINE)
    planners = rx.Planner.load(STORED / kind / "planner.json"), rx.Planner(experiment)
    assert planners[0].status().waiting
    for planner in planners:
        while planner.round <= 60:
            planner.tell(*agents.answer(planner))
    assert_allclose(*(planner.history.to_numpy(float) for planner in planners), rtol=1e-7, atol=1e-10)
