"""Random damage to what users write gives a result or an `InputError`, and nothing else."""

import contextlib

import numpy as np
import pytest

import raidjax as rx
from raidjax.config.expressions import MAX_DEPTH, MAX_LENGTH, parse
from raidjax.spec.load import MAX_FILE_BYTES, read_tables
from raidjax.studies.provenance import to_toml
from tests.support import ROOT, SLOW, quiet

WORDS = "x1 x2 u1 lambda exp min e 1 0 .5 1e308 9 1j 0x1 if not True __import__ **"
TOKENS = [*WORDS.split(), *"(),.+-*/^−²𝐱_@' \0"]
ODD = [
    0,
    -1,
    1e308,
    2**70,
    np.nan,
    np.inf,
    True,
    "",
    "x",
    "1",
    [],
    [[]],
    [1, [2]],
    [1, 2],
    ["x1"],
    {},
    {"kind": 1},
    [{}],
]
SPECS = sorted([*ROOT.glob("raidjax/spec/presets/*.toml"), *ROOT.glob("examples/*.toml")])


@pytest.mark.parametrize("seed", range(3))
def test_expressions(seed):
    rng, accepted = np.random.default_rng(seed), 0
    for _ in range(5000):
        with contextlib.suppress(rx.InputError):
            expression = parse("".join(rng.choice(TOKENS, rng.integers(1, 7))), ["x1", "x2", "lambda"], "cost")
            assert {step for step in expression.steps if isinstance(step, str)} <= {"x1", "x2", "lambda"}
            accepted += 1
    assert 50 < accepted < 2500


def formula(rng, names, depth=3):
    """A random one, which now and then has a stray token."""
    if rng.random() < 0.02:
        return rng.choice([*TOKENS, "sum", "==", "<", "[", "x[0]"])
    if depth == 0 or rng.random() < 0.3:
        return rng.choice([*names, "0", "2", "0.5", "1e308"])
    form = rng.choice(["{} + {}", "{} - {}", "{}*{}", "{}/{}", "({})^{}", "sum({})", "log({})", "min({}, {})"])
    return form.format(formula(rng, names, depth - 1), formula(rng, names, depth - 1))


def constraint(rng, names):
    return (
        formula(rng, names, 2)
        + rng.choice([" <= "] * 4 + [">=", "==", "=", "<", "", "<= 1 <="])
        + formula(rng, names, 1)
    )


SHARED = ["x", "x", "total", "mean", "neighbours", "value", "hours"]
CROWD = {
    "cost": "sum(x^2 - value*x)",
    "size": 2,
    "types": {"value": [1, 2, 3]},
    "parameters": {"hours": [1, 2]},
    "network": [[1, 2], [2, 3]],
}
WRITTEN = {
    "cost": lambda rng: (CROWD | {"cost": f"sum({formula(rng, SHARED)})"}, {"target": 1}, {}),
    "social cost": lambda rng: (CROWD, {"social_cost": f"sum({formula(rng, SHARED)})"}, {}),
    "terms": lambda rng: (CROWD, {"target": 1}, {"terms": [formula(rng, SHARED)]}),
    "agents' constraint": lambda rng: (CROWD | {"constraints": [constraint(rng, SHARED)]}, {"target": 1}, {}),
    "planner's constraint": lambda rng: (CROWD, {"target": 1, "constraints": [constraint(rng, SHARED)]}, {}),
    "shared constraint": lambda rng: (
        {"costs": ["x1^2", "x2^2"], "constraints": [constraint(rng, ["x1", "x2"]) for _ in range(rng.integers(1, 3))]},
        {"target": 1},
        {},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("place", [pytest.param(place, marks=[SLOW] * (place == "terms")) for place in WRITTEN])
def test_formulas_of_populations_and_constraints(place):
    rng, accepted = np.random.default_rng(0), 0
    for _ in range(100):
        game, goal, policy = WRITTEN[place](rng)
        with quiet(), contextlib.suppress(rx.InputError):
            rx.Experiment(game | {"lower": 0, "upper": 2}, goal, policy=policy | {"kind": "raid-auto"})
            accepted += 1
    assert 0 < accepted < 100


def paths(table, prefix=""):
    for key, value in table.items():
        yield prefix + key
        yield from paths(value, f"{prefix}{key}.") if isinstance(value, dict) else ()


@pytest.mark.parametrize(
    "spec", [pytest.param(path, id=path.stem, marks=[SLOW] * (path.stem not in ("cubic", "braess"))) for path in SPECS]
)
def test_specs(spec, tmp_path):
    """Whatever is accepted can be written out, and reads back the same."""
    rng, file = np.random.default_rng(0), tmp_path / "spec.toml"
    known = [*paths(read_tables(spec)), "game.sizes", "game.theta", "goal.changes", "policy.max_incentive"]
    for _ in range(150):
        data, changes = bytearray(spec.read_bytes()), {}
        if rng.random() < 0.5:
            changes[rng.choice(known)] = ODD[rng.integers(len(ODD))]
        else:
            data[rng.integers(len(data))] = rng.choice([rng.integers(256), *b'"[]=,.\n-9'])
        file.write_bytes(data)
        with quiet():
            try:
                text = to_toml(rx.load(file, changes))
            except rx.InputError:
                continue
            file.write_text(text, "utf-8")
            assert to_toml(rx.load(file)) == text


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"goal.social_cost": "x1+" * MAX_LENGTH + "1"}, "50,000 characters"),
        ({"goal.social_cost": "(" * (MAX_DEPTH + 1) + "x1" + ")" * (MAX_DEPTH + 1)}, "100 brackets"),
        ({"policy.degree": 30}, "the most is 2,000"),
        ({"run.horizon": 1e16}, "run.horizon"),
    ],
)
def test_the_stated_limits(changes, message):
    with pytest.raises(rx.InputError, match=message):
        rx.load("cubic", changes)


def test_the_limit_on_a_files_size(tmp_path):
    (tmp_path / "large.toml").write_bytes(b"#" * (MAX_FILE_BYTES + 1))
    with pytest.raises(rx.InputError, match="16 MiB"):
        rx.load(tmp_path / "large.toml")
