"""Fitting a log."""

import json
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose

import raidjax as rx
from benchmarks import accuracy
from raidjax.field import evidence
from tests.support import assert_unit_squares, quiet, raidjax

THETA = np.array([[1, 4, 1, 0.5, 0, 0], [-1, -1, 5, 0, 0, 0.5]])
ESTIMATES = ["theta", "standard_error", *(f"incentive{end}" for end in ("", "_standard_error", "_lower", "_upper"))]


def monomials(x):
    a, b = x.T
    return np.stack([a**0, a, b, a * a, a * b, b * b], 1)


def fit(*arguments, **options):
    with quiet():
        return rx.fit(*arguments, **options)


def measured(seed, rows=400):
    """Exact responses, and prices with noise that is larger on one side."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (rows, 2))
    return -monomials(x) @ THETA.T + 0.3 * (1 + x / 2) * rng.normal(size=x.shape), x


def repeated(seed, rows=600, trials=3):
    """Prices, and responses that carry their own noise."""
    rng = np.random.default_rng(seed)
    p = -monomials(rng.uniform(-1, 1, (rows, 2))) @ THETA.T
    felt = (p[:, None] + rng.uniform(-1, 1, (rows, trials, 2))).reshape(-1, 2)
    x = np.zeros_like(felt)
    for _ in range(60):
        x -= (monomials(x) @ THETA.T + felt) / 6
    return p, x.reshape(rows, trials, 2)


@pytest.mark.parametrize("make", [measured, repeated])
def test_estimates_and_errors_agree_with_linearmodels(make):
    p, x = make(0)
    fitted = fit(incentives=p, actions=x, target=[0.2, 0.1])
    parts = (monomials(x), None, None) if x.ndim == 2 else (None, monomials(x[:, 0]), monomials(x[:, 1]))
    at_target = monomials(np.array([[0.2, 0.1]]))[0]
    for i in range(2):
        reference = IV2SLS(-p[:, i], *parts).fit(cov_type="robust", debiased=True)
        assert_allclose(fitted.theta[i], reference.params, atol=1e-10)
        assert_allclose(fitted.standard_error[i], reference.std_errors, rtol=1e-8)
        assert_allclose(fitted.incentive_standard_error[i] ** 2, at_target @ reference.cov.values @ at_target)


@pytest.mark.parametrize("make", [measured, repeated])
@pytest.mark.slow
@pytest.mark.costly
def test_the_errors_are_neither_too_small_nor_too_large(make):
    """A miss over its standard error has a mean square of one, and the interval covers as it says."""
    truth = -THETA @ monomials(np.array([[0.2, 0.1]]))[0]
    fits = xr.concat([fit(*make(seed), degree=2, target=[0.2, 0.1])[ESTIMATES] for seed in range(400)], "seed")
    assert_unit_squares((fits.theta - THETA[None]) / fits.standard_error)
    assert_unit_squares((fits.incentive - truth[None]) / fits.incentive_standard_error)
    assert ((fits.incentive_lower < truth[None]) & (truth[None] < fits.incentive_upper)).mean() > 0.95 - 4 * 0.011


@pytest.mark.slow
def test_repeated_trials_remove_the_bias_that_least_squares_warns_of():
    p, x = repeated(1, 30_000)
    with pytest.warns(rx.RaidWarning, match="if the responses do"):
        plain = rx.fit(p, x[:, 0], degree=2, target=[0.5, 0.5])
    rows = {"day": np.tile(np.arange(len(p)), 3), "a": np.tile(p[:, 0], 3), "b": np.tile(p[:, 1], 3)}
    table = pd.DataFrame(rows | dict(zip("xy", x.clip(-1, 1).T.reshape(2, -1), strict=True)))
    instrumental = fit(table, "a,b", "x,y", rounds="day", degree=2, lower=-1, upper=1)
    assert instrumental.informative == (abs(x[:, 2]) <= 0.5).all(1).sum()
    assert abs((instrumental.theta - THETA) / instrumental.standard_error).max() < 4
    assert abs((plain.theta - THETA) / plain.standard_error).max() > 20


@pytest.mark.parametrize(("name", "least"), [("Pontius", 11), ("Filip", 11), ("Wampler5", 7)])
def test_the_certified_regressions_of_nist(name, least):
    with quiet():
        assert accuracy.digits(**accuracy.REGRESSIONS[name]) > least


def test_a_badly_conditioned_polynomial_keeps_its_digits():
    """Degree 10 far from the origin, against the normal equations in exact arithmetic."""
    rng = np.random.default_rng(0)
    x, y = rng.uniform(-9, -3, 80), rng.normal(size=80)
    design = np.array([[Fraction(value) ** k for k in range(11)] for value in x])
    table = design.T @ np.column_stack([design, [Fraction(value) for value in y]])
    for k in range(11):
        pivot = table[k] / table[k, k]
        table -= np.outer(table[:, k], pivot)
        table[k] = pivot
    assert_allclose(-fit(y, x, degree=10).theta[0], table[:, -1].astype(float), rtol=1e-12)


def test_rows_are_left_out_with_their_reasons():
    p, x = measured(2)
    p[:3, 0], x[3:5, 1], x[5, 0], x[6, 0] = np.nan, -0.9999999999999999, 1.5, 0.9995
    fitted = fit(p, x, lower=-1, upper=1)
    reasons = {"a missing value": 3, "a response outside the bounds": 1, "a response on a bound": 2}
    assert fitted.left_out.to_series().to_dict() == reasons
    assert_allclose(fitted.theta, fit(p[6:], x[6:]).theta)
    assert 6 not in fit(p, x, lower=-1, upper=1, tolerance=1e-3).row


def test_help_with_the_degree_and_monotonicity():
    p, x = measured(3)
    fitted = fit(p, x, degree=1)
    assert (fitted.suggested_degree, fitted.monotone, fit(-p, x).monotone) == (2, True, False)
    assert fit(p, x, degree=4).suggested_degree == 2
    design = monomials(x)[:, :3]
    misses = [p[i] - design[i] @ np.linalg.lstsq(np.delete(design, i, 0), np.delete(p, i, 0))[0] for i in range(len(p))]
    assert_allclose(fitted.left_one_out_error.sel(degree=1), np.sqrt(np.mean(np.square(misses))))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p, x: {"incentives": p[:3], "actions": x[:3]}, "too few rows"),
        (lambda p, x: {"incentives": p * [1, np.nan]}, "too few rows.*had a missing value"),
        (lambda p, x: {"incentives": p * [1, 0] + 3}, "price p2 never varied"),
        (lambda p, x: {"actions": x * [0, 1]}, "action x1 never varied"),
        (lambda p, x: {"actions": np.sign(x), "degree": 2}, "too few distinct values"),
        (lambda p, x: {"actions": x[1:]}, "same rows"),
        (lambda p, x: {"actions": "x1"}, "arrays of numbers"),
        (lambda p, x: {"degree": 0}, "degree"),
        (lambda p, x: {"target": [0, 0, 0]}, "3 entries"),
        (lambda p, x: {"target": 1, "upper": 1}, "strictly between"),
        (lambda p, x: {"lower": 1, "upper": 0}, "above upper"),
        (lambda p, x: {"margin": 0.1}, "three trials"),
    ],
)
def test_what_can_not_be_fitted(change, message):
    p, x = measured(4)
    with pytest.raises(rx.InputError, match=message):
        fit(**{"incentives": p, "actions": x} | change(p, x))


@pytest.mark.slow
def test_the_command_writes_a_game_to_rehearse_on(tmp_path):
    pd.DataFrame(np.hstack(measured(5)), columns=["p1", "p2", "=x1", "$x_{2$"]).to_csv(tmp_path / "log.csv")
    command = ["fit", tmp_path / "log.csv", "--incentives", "p1,p2", "--actions", "=x1,$x_{2$", "--target", "-0.2,0.1"]
    found = json.loads(raidjax(*command, "--out", tmp_path, "--json").stdout)
    assert_allclose(found["theta"], fit(*measured(5)).theta, rtol=1e-12)
    assert pd.read_csv(tmp_path / "theta.csv").action[0] == "'=x1"
    assert_allclose(rx.predict(rx.load(tmp_path / "fitted.toml"), nodes=4096).optimal_incentive, found["incentive"])
    assert "400 informative rows" in raidjax(*command).stdout
    assert raidjax(*command, "--out", tmp_path).exit_code == 2


def test_a_model_of_terms_has_the_errors_of_linearmodels_on_each_coordinates_free_rows(monkeypatch):
    monkeypatch.setattr(evidence, "_CHUNK", 500)  # so that the rows come in several chunks, and the last is short
    p, x = measured(6, 200)
    x[:70, 0] = 1
    fitted = fit(p, x, lower=-1, upper=1, terms=["1", "x1", "x2", "x1^2", "x1*x2", "x2^2"])
    for i, free in enumerate([slice(70, None), slice(None)]):
        reference = IV2SLS(-p[free, i], monomials(x[free]), None, None).fit(cov_type="robust", debiased=True)
        assert_allclose(fitted.theta[i], reference.params, atol=1e-10)
        assert_allclose(fitted.standard_error[i], reference.std_errors, rtol=1e-8)
