"""Series that the planner sees before it posts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import raidjax as rx
from raidjax.extend import Policy, Report, Request
from raidjax.studies.provenance import to_toml
from tests.support import SLOW, assert_same_study, compilations, quiet, raidjax

# One agent, who takes x = (4 + temperature/2 - p)/2.
GAME = {"costs": ["x1^2 - (4 + temperature/2)*x1"], "lower": -20, "upper": 20}
WEEK = [3.0, 8, -2, 11, 6]
SEASONS = 15 + 10 * np.sin(2 * np.pi * np.arange(365) / 365)
DRAWS = {"kind": "normal", "mean": 15, "variance": 25}


def weather(temperature, **changes):
    return rx.Experiment(GAME, {"target": 1}, context={"temperature": temperature}).replace(changes)


class Thermostat(Policy):
    """It posts the temperature."""

    def init(self, task):
        return ()

    def ask(self, state, t, key, task):
        return state, Request(self.report(state, task).incentive, hold=10**6)

    def tell(self, state, observation, task):
        return state

    def report(self, state, task, eigenvalue=False):
        return Report(task.context["temperature"] + task.unpriced)


@pytest.mark.slow
def test_the_regret_follows_each_rounds_context_and_a_list_repeats():
    experiment = weather(WEEK, policy=Thermostat(), **{"goal": {"social_cost": "(x1 - temperature/4)^2"}})
    result, c = rx.simulate(experiment, 1, 12, trace=True), np.resize(WEEK, 12)
    assert_array_equal(result.context[0, :, 0], c)
    assert_allclose(result.response[0, :, 0], 2 - c / 4, atol=1e-12)
    assert_allclose(result.regret[0, -1], ((2 - c / 2) ** 4).sum())
    assert_allclose(result.incentive_error[0, -1], abs(c[-1] - 4))
    assert result.final_context.sel(series="temperature") == c[-1]


def test_draws_have_their_distribution_and_differ_between_rounds_and_runs():
    c = rx.simulate(weather(DRAWS, policy=Thermostat()), 4, 1000, trace=True).incentive.values[..., 0]
    assert stats.kstest(c.ravel(), stats.norm(15, 5).cdf).pvalue > 1e-3
    assert abs(np.corrcoef(np.vstack([c[:, 1:], c[:, :-1]])) - np.eye(8)).max() < 4 / 1000**0.5


@pytest.mark.slow
def test_a_year_compiles_no_more_than_a_day():
    counts = []
    for series in ([9.0], [9.0, 4], SEASONS):  # the first compiles whatever has nothing to do with the series
        with compilations() as seen:
            rx.best_prices(weather(series))
        counts.append(len(seen))
    assert counts[2] <= counts[1] <= counts[0]
    assert_allclose(rx.best_prices(weather(SEASONS), t=400).incentive, 2 + SEASONS[34] / 2)


@SLOW
def test_the_best_tariff_follows_a_constraint_that_names_the_context():
    game = {"marginal_costs": ["x1 - 9", "2*x2 - 8"], "lower": 0, "upper": 10, "constraints": ["x1 <= wind"]}
    goal, wind = {"social_cost": "(x1 - 6)^2 + (x2 - 1)^2"}, np.linspace(1, 9, 70)
    experiment = rx.Experiment(game, goal, {}, {"kind": "oracle"}, prices={"kind": "common"}, context={"wind": wind})
    x, p = rx.simulate(experiment, 1, 70, trace=True).response.values[0], np.linspace(-5, 15, 200_001)[:, None]
    least = ((np.clip(9 - p, 0, wind) - 6) ** 2 + (np.clip(4 - p / 2, 0, 10) - 1) ** 2).min(0)
    assert_allclose(((x - [6, 1]) ** 2).sum(1), least, atol=1e-3)


@SLOW
def test_algorithm_1_learns_the_term_of_the_context():
    changes = {"policy": {"kind": "raid", "degree": 1, "threshold_scale": 0.1}, "noise.measurement": {"variance": 0.1}}
    result = rx.simulate(weather(DRAWS, **changes), 64, 10**4)
    assert result.feature.values.tolist() == ["1", "x1", "temperature"]
    theta = result.theta.values[:, 0]
    assert (abs(theta.mean(0) - [-4, 2, -0.5]) < 4 * theta.std(0) / 8).all()
    assert_allclose(result.estimation_error[:, -1], ((theta - [-4, 2, -0.5]) ** 2).sum(1), rtol=1e-6)
    assert_same_study(
        rx.simulate(weather(DRAWS, **changes), 4, 300),
        rx.simulate(weather(DRAWS, **changes), 4, 300, engine="stepwise"),
    )


@SLOW
@pytest.mark.costly(1)
@pytest.mark.parametrize("series", [DRAWS, SEASONS], ids=["draws", "seasons"])
def test_a_linear_context_does_not_double_the_default_planners_error(series):
    noise, times = {"response": {"variance": 0.25}}, np.linspace(5000, 10**4, 20).astype(int)
    plain = rx.Experiment(GAME | {"parameters": {"temperature": 15}}, {"target": 1}, noise)
    errors = [
        rx.simulate(each, 64, times=times).tracking_error.mean() for each in (plain, weather(series, noise=noise))
    ]
    assert errors[1] < 2 * errors[0]
    assert rx.simulate(weather(series), 8, 365).tracking_error[:, -1].max() < 1e-9


@SLOW
@pytest.mark.costly(1)
@pytest.mark.parametrize(
    "changes",
    [
        {"dynamics": {"kind": "inertial", "rate": 0.3}},
        {"game.costs": ["1e5*(x1^2 - (4 + temperature/2)*x1)"]},
        {"game.costs": ["x1^2 - (2000 + temperature/2)*x1"]},
        {"game.costs": ["exp(x1/4) + x1^2 - (4 + 0.03*(temperature - 15)^2)*x1"]},
        {
            "game.parameters": {"a": 4},
            "game.costs": ["x1^2 - (a + temperature/2)*x1"],
            "game.changes": [{"at": 900, "parameters": {"a": 9}}],
        },
    ],
    ids=["lag", "units", "plateau", "curved", "shift"],
)
def test_the_default_planner_follows_a_context_where_its_model_is_wrong(changes):
    result = rx.simulate(
        weather(DRAWS, goal={"social_cost": "(x1 - 1)^2"}, **changes), 8, times=np.arange(2800, 3000, 10)
    )
    assert result.tracking_error.mean("t").max() < 0.05  # the context alone moves the response by 1.25


@SLOW
@pytest.mark.costly(1)
@pytest.mark.parametrize(("rate", "settle"), [(0.1, None), (0.03, None), (0.01, None), (0.03, 100)])
def test_slow_agents_do_not_make_the_prices_run_away(rate, settle):
    changes = {"dynamics": {"kind": "inertial", "rate": rate}, "noise.response.variance": 0.25, "policy.settle": settle}
    for series in (DRAWS, SEASONS):
        result = rx.simulate(weather(series, **changes), 64, times=np.arange(3800, 4000, 10))
        errors = result.tracking_error.mean("t")
        assert errors.max() < 4.75  # which is the mean with no prices
        assert errors.median() < 1  # and this is what the best constant price would leave


@SLOW
@pytest.mark.costly(1)
@pytest.mark.parametrize("rate", [0.2, 0.05])
def test_a_common_price_follows_the_context_though_the_agents_lag_and_are_misread(rate):
    stiffness, need, temperature = np.linspace(1, 4, 8), np.linspace(8, 4, 8), SEASONS[::3]
    game = {"cost": "stiffness/2*(x - need + temperature/10)^2", "types": {"stiffness": stiffness, "need": need}}
    experiment = rx.Experiment(
        game | {"lower": -2, "upper": 10},
        {"social_cost": "sum((x - 3)^2)"},
        {"response": {"variance": 0.03}},
        context={"temperature": temperature},
        prices={"kind": "common"},
        dynamics={"kind": "inertial", "rate": rate},
    )
    excess = need - temperature[:, None] / 10 - 3
    possible = ((excess @ (1 / stiffness)) ** 2 / (stiffness**-2).sum()).mean()
    gap = rx.simulate(experiment, 8, times=[1500, 2000]).cost_gap.diff("t") / 500
    assert gap.max() < 0.1 * possible


def test_the_outcome_is_drawn_against_the_best_price_of_the_last_round():
    result = rx.simulate(weather(DRAWS, policy={"kind": "oracle"}), 3, 7)
    best = 2 + result.final_context[0, 0] / 2
    assert_allclose(rx.plot_outcome(result).axes[0].lines[0].get_ydata(), best)


@SLOW
def test_a_context_goes_with_sweeps_checkpoints_and_derivatives(tmp_path):
    experiment = weather(DRAWS, **{"noise.response": {"variance": 0.25}})
    whole = rx.simulate(experiment, 4, 200)
    rx.simulate(experiment, 2, 100, checkpoint=tmp_path)
    resumed = rx.simulate(experiment, 4, 200, checkpoint=tmp_path)
    # With no more rounds than unknowns, only a tiny ridge holds the estimate, and that magnifies rounding.
    determined = whole.t > whole.sizes["feature"]
    assert_same_study(resumed, whole.drop_vars("estimation_error"))
    assert_same_study(resumed.sel(t=determined), whole.sel(t=determined))
    swept = rx.sweep(experiment, {"context.temperature.mean": [15, 20]}, runs=4, horizon=200)
    assert_allclose(swept.regret[0], whole.regret)
    assert_allclose(swept.final_context[1] - swept.final_context[0], 5)
    found = rx.sensitivity(experiment, "final_incentive", "context.temperature.mean", 32, 200)
    assert abs(found.gradient - 0.5) < 4 * found.standard_error + 1e-6


def test_a_series_is_read_from_beside_its_spec_and_stored_with_the_result(tmp_path):
    pd.DataFrame({"date": pd.date_range("2024-02-27", periods=5), "Celsius": WEEK}).to_csv(
        tmp_path / "w.csv", index=False
    )
    (tmp_path / "spec.toml").write_text(
        '[game]\ncosts = ["x1^2 - Temp*x1"]\nlower = 0\nupper = 9\n[goal]\ntarget = 1\n'
        '[context]\nTemp = { file = "w.csv", column = "celsius" }'
    )
    experiment = rx.load(tmp_path / "spec.toml")
    assert experiment.context["Temp"].tolist() == WEEK
    assert experiment.replace({"context.Temp": [1, 2]}).context["Temp"].tolist() == [1, 2]

    assert "Temp = [3.0, 8.0, -2.0, 11.0, 6.0]" in to_toml(experiment)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("day,celsius\n1,3\n2,\n3,5\n", "row 3, column celsius has no value"),
        ("celsius\n3\n4\n\n5\n6\n", "has a gap"),
        (
            "date,celsius\n2024-01-01,3\n2024-01-02,3\n2024-01-04,1\n2024-01-05,2\n2024-01-06,2\n",
            "2024-01-04 comes after",
        ),
        ("date,celsius\n2024-01-03,3\n2024-01-02,3\n2024-01-01,1\n", "latest date first"),
        ("day,kelvin\n1,3\n", "celsius"),
    ],
)
def test_a_file_with_a_gap_is_refused(tmp_path, text, message):
    (tmp_path / "w.csv").write_text(text)
    with pytest.raises(rx.InputError, match=message):
        weather({"file": tmp_path / "w.csv", "column": "celsius"})


def test_months_and_working_days_have_no_gaps():
    for dates in (pd.date_range("2024-01-01", periods=30, freq="MS"), pd.bdate_range("2024-01-03", periods=30)):
        assert len(weather(pd.Series(np.arange(30.0), dates)).context["temperature"]) == 30


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"context.temperature": [1, np.nan, 3]}, "context.temperature has a gap: entry 2"),
        ({"context.temperature": pd.Series(range(5), pd.date_range("2024-01-01", periods=6).delete(2))}, "has a gap"),
        ({"context.temperature": []}, "context.temperature must be"),
        ({"context.temperature": {"kind": "normal", "mean": 1}}, "context.temperature.variance is missing"),
        ({"context.temperature": {"low": 1}}, "context.temperature.high"),
        ({"context.temprature": [1]}, "did you mean context.temperature"),
        ({"context": None}, "temperature"),
        ({"context": {"temperature": np.ones(1009), "wind": np.ones(1013)}}, "must repeat within 100,000"),
        ({"context": {"temperature": 1, "x1": 2}}, "can't name a series"),
        ({"policy.kind": "raid-designed"}, "no context"),
    ],
)
def test_a_bad_context_is_refused(changes, message):
    with pytest.raises(rx.InputError, match=message):
        weather(WEEK, **changes)


def test_a_day_on_which_the_target_is_not_feasible_is_named():
    experiment = weather(WEEK, **{"game.constraints": ["x1 <= temperature"]})
    with pytest.raises(rx.InputError, match=r"in round 3, with temperature = -2, goal\.target"):
        rx.best_prices(experiment)


@SLOW
def test_a_live_planner_takes_the_context_as_the_simulator_does(tmp_path):
    experiment = weather(DRAWS, **{"noise.response": {"variance": 0.01}})
    planner, agents = rx.Planner(experiment), rx.SimulatedAgents(experiment)
    for _ in range(80):
        planner.tell(*agents.answer(planner))
    run, history = rx.simulate(experiment, 1, 80, trace=True).isel(run=0), planner.history
    assert_allclose(history.temperature, run.context[:, 0])
    assert_allclose(history.p1, run.incentive[:, 0], rtol=1e-6)
    with quiet():
        now, fitted = (
            planner.status({"temperature": 10}),
            rx.fit(history, spec=experiment, context={"temperature": 10}, noise="responses"),
        )
    assert now.incentive_lower < 7 < now.incentive_upper < now.incentive_lower + 2
    assert fitted.incentive_lower < 7 < fitted.incentive_upper
    with quiet():
        assert abs(rx.Planner(experiment, start=fitted).status({"temperature": 10}).incentive - 7) < 0.5

    planner.save(state := tmp_path / "state.json")
    before = state.read_bytes()
    for given, message in (
        ([], "lacks a value for temperature"),
        (["--context", "wind=2"], "no series wind"),
        (["--context", "temperature=warm"], "context.temperature must be"),
    ):
        assert message in raidjax("planner", "ask", state, *given).stderr
        assert state.read_bytes() == before
    asked = raidjax("planner", "ask", state, "--context", "temperature=21").stdout
    assert float(asked) == planner.ask({"temperature": 21}) == float(raidjax("planner", "ask", state).stdout)
    with pytest.raises(rx.InputError, match="has begun with the context"):
        planner.ask({"temperature": 22})
