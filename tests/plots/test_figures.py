"""The figures hold the numbers, and are fit to print."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import raidjax as rx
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
