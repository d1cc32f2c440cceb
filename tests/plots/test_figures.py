"""The figures hold the numbers, and are fit to print."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import raidjax as rx
from raidjax.analysis.parameters import parameters
from tests.support import LINE, MOVES

RAID = LINE.replace({"policy": {"kind": "raid", "degree": 1, "threshold_scale": 0.05}, **MOVES})


def test_a_path_that_is_played_again_is_the_one_that_the_study_took():
    size = {"runs": 3, "horizon": 400, "seed": 7, "engine": "stepwise"}
    traced = rx.simulate(RAID, **size, trace=True).sel(run=2)
    figure = rx.plot_paths(rx.simulate(RAID, **size), 2, experiment=RAID)
    targets = np.array([0.3, -0.5, 0.8])
    for axes, name, optimal in zip(figure.axes, ("incentive", "response"), (-0.5 - 4 * targets, targets), strict=True):
        dots, line = (each.get_ydata() for each in axes.lines[:2])
        assert_allclose(dots, traced[name][traced.probing, 0])
        assert_allclose(line, traced[name][:, 0].where(~traced.probing))
        assert_allclose(axes.patches[0].get_data().values, optimal)
        assert_allclose(axes.patches[0].get_data().edges, [0.5, 119.5, 300.5, 400.5])
    with pytest.raises(rx.InputError, match="run"):
        rx.plot_paths(rx.simulate(RAID, **size), 3)


def test_a_tornado_names_its_settings_in_words_and_symbols():
    paths = ["policy.gamma", "goal.target[1]", "noise.measurement.variance", "game.parameters.a$b"]
    numbers = {"gradient": [4.0, -3, 2, 1], "standard_error": [0.1] * 4, "value": [1.0, 1, 1, 0]}
    variables = {name: ("parameter", values) for name, values in numbers.items()} | {"mean": 2.0}
    figure = rx.plot_sensitivity(xr.Dataset(variables, {"parameter": paths}, {"of": "regret"}))
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == [
        r"a\$b (for a unit)",
        "measurement noise variance",
        r"target $x_{2}^\dagger$",
        r"threshold exponent $\gamma$",
    ]
    assert [bar.get_width() for bar in figure.axes[0].patches] == [0.5, 1, -1.5, 2]
    assert figure._repr_png_()


UNITS = {"action": "t", "price": "$/t^$", "cost": "minutes", "round": "days since 2020"}


def duopoly(**tables):
    game = {"costs": ["x1*(x1 + x2 - 16)", "x2*(x1 + x2 - 13)"], "lower": 0, "upper": 10, "labels": ["_Esso", "$a^$"]}
    return rx.Experiment(game, {"target": [3, 4]}, policy={"kind": "oracle"}, **tables)


def test_the_outcome_has_the_equilibrium_under_no_prices_and_the_users_names_and_units(tmp_path):
    rx.save_result(rx.simulate(duopoly(units=UNITS), 2, 5), tmp_path / "result.nc")
    result = rx.open_result(tmp_path / "result.nc")
    figures = rx.plot_outcome(result), rx.plot_result(result), rx.plot_paths(result)
    (prices, actions), (error, regret), paths = (figure.axes for figure in figures)
    drawn = {line.get_label().partition(":")[0]: line.get_ydata() for line in actions.lines}
    assert_allclose([drawn["no prices"], drawn["learned"], drawn["best"]], [[19 / 3, 10 / 3], [3, 4], [3, 4]])
    assert [text.get_text() for text in prices.get_xticklabels()] == ["_Esso", "$a^$"]
    assert [text.get_text() for text in paths[0].get_legend().get_texts()] == [" _Esso", r" \$a^\$"]
    assert [each.get_ylabel() for each in (prices, actions, regret)] == [
        r"price [\$/t^\$]",
        "action [t]",
        "regret [minutes²]",
    ]
    assert error.get_xlabel() == "time $t$ [days since 2020]"
    assert all(figure._repr_png_() for figure in figures)


def test_units_change_no_number_so_a_checkpoint_goes_on_with_others(tmp_path):
    first = rx.simulate(duopoly(), 2, 5, checkpoint=tmp_path)
    again = rx.simulate(duopoly(units=UNITS), 2, 5, checkpoint=tmp_path)
    xr.testing.assert_equal(first, again)
    assert again.price_unit == UNITS["price"]
    for unit in (5, "", "k" * 31, "a\0"):
        with pytest.raises(rx.InputError, match=r"units\.price"):
            duopoly(units={"price": unit})


def test_a_tornado_names_the_entries_and_keeps_to_the_largest():
    assert [each.label for each in parameters(duopoly(), ["goal.target", "game.upper"])] == ["_Esso", "$a^$", ""]
    assert parameters(rx.load("nine-node"), "game.roads[1,2]")[0].label == "1→6: capacity"
    numbers = {"gradient": np.arange(300.0), "standard_error": np.ones(300), "value": np.ones(300)}
    variables = {name: ("parameter", values) for name, values in numbers.items()} | {"mean": 1.0}
    names = {"parameter": [f"goal.target[{i}]" for i in range(300)], "label": ("parameter", list("abc") * 100)}
    (axes,) = rx.plot_sensitivity(xr.Dataset(variables, names, {"of": "regret"})).axes
    assert [bar.get_width() for bar in axes.patches] == list(range(270, 300))
    assert axes.get_yticklabels()[-1].get_text() == "target, c"
