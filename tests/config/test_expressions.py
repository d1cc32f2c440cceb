import numpy as np
import pytest

import raidjax as rx
from raidjax.config.expressions import parse

VALUES = {"x1": 2.0, "x2": 3.0, "lambda": 0.5}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x1^2 + 1", 5),
        ("3*x1^2", 12),
        ("-x1^2", -4),
        ("x1^x2^2", 512),
        ("x1**-1", 0.5),
        ("1/2*x1", 1),
        ("x1² − 2·x2", -2),
        ("lambda * x1", 1),
        ("max(x1, x2) + min(1, x1) + abs(-x2)", 7),
        ("log(e) + cos(pi) + sqrt(x1 + 2)", 2),
        ("x1 +\n  x2", 5),
        ("+".join(["x1"] * 900), 1800),
    ],
    ids=lambda value: str(value)[:20],
)
def test_meaning(text, expected):
    assert float(parse(text, VALUES, "cost")(VALUES)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('__import__("os")', "not allowed"),
        ("__import__(x1)", "not one of the functions"),
        ("x1.real", "only numbers"),
        ("x1 if x2 else 1", "only numbers"),
        ("x1[0]", "not allowed"),
        ("x1 # + x2", "not allowed"),
        ("9**9**9**9", "not a finite number"),
        ("1e999 * x1", "not a finite number"),
        ("1" + "0" * 400, "not a finite number"),
        ("(-1)^0.5", "not a finite number"),
        ("x1/0", "division by zero"),
        ("x3", "x3 is not defined"),
        ("2x1", r"write products with \*"),
        ("0,5*x1", "decimals with a point"),
        ("sin(x1, x2)", "one argument"),
        ("1j", "only numbers"),
        ("", "not a formula"),
        ("(" * 5000 + "x1" + ")" * 5000, "nested"),
        ("-" * 20_000 + "x1", "nested"),
        ("x1+" * 20_000 + "1", "characters at most"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_the_setting_and_the_cause(text, cause):
    with pytest.raises(rx.InputError, match=f"^cost: .*{cause}"):
        parse(text, VALUES, "cost")


def test_random_formulas_agree_with_direct_arithmetic():
    rng = np.random.default_rng(0)
    operations = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}

    def grow(depth):
        if depth == 0:
            return [("x1", 2.0), ("x2", 3.0), ("1.25", 1.25), ("7", 7.0)][rng.integers(4)]
        (left, a), (right, b), symbol = grow(depth - 1), grow(rng.integers(depth)), rng.choice(list("+-*/^"))
        if symbol == "^" or (symbol == "/" and b == 0):
            return f"({left})^2", a * a
        return f"({left}) {symbol} ({right})", operations[symbol](a, b)

    for _ in range(300):
        text, value = grow(3)
        assert float(parse(text, VALUES, "cost")(VALUES)) == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize("form", ["{}", "max(2*({}), -1e-3 - x1)/2"])
def test_a_flat_sum_may_be_as_long_as_an_expression(form):
    text = form.format("x1" + "-1e-1*x1+x1*-2+3*x1" * 2600)
    assert parse(text, ["x1"], "cost")({"x1": 1.0}) == pytest.approx(1 + 0.9 * 2600)


def test_too_many_formulas_are_refused_before_any_is_parsed():
    with pytest.raises(rx.InputError, match="1,000 coordinates at most"):
        rx.Game.from_costs(["not a formula"] * 100_000, 0, 1)


def test_like_terms_of_a_long_sum_compile_as_one(x64):
    k = np.arange(1, 301)
    text = "x1^2" + "".join(f" - cos({i}*x1)/{i**3} + sqrt(x2 + {i})" for i in k) + " - x1*x2"
    game, (x1, x2) = rx.Game.from_costs([text, "x2^2"], 0, 1), (0.3, 0.7)
    assert game.costs[0].size < 40
    assert float(game.costs[0]({"x1": x1, "x2": x2})) == pytest.approx(
        x1**2 - (np.cos(k * x1) / k**3).sum() + np.sqrt(x2 + k).sum() - x1 * x2, rel=1e-13
    )
    assert game.pseudo_gradient([x1, x2])[0] == pytest.approx(2 * x1 + (np.sin(k * x1) / k**2).sum() - x2, rel=1e-13)


def test_formulas_that_will_be_slow_to_compile_are_announced_first():
    text = "x1^2" + "".join(f" + tanh(x1^{i % 60 + 1}*(1 + x1^{i // 60 + 1}))" for i in range(1000))
    with pytest.raises(rx.RaidWarning, match="will take about 4 min"):
        rx.simulate(rx.Experiment(rx.Game.from_costs([text], -1, 1), {"target": 0.2}))
