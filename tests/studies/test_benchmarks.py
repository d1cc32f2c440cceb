"""A study whose run beats its benchmark is played again, and all its points share one search."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import raidjax as rx
from raidjax.numerics import compilation
from raidjax.studies import running
from raidjax.studies.benchmarks import Benchmarks
from raidjax.world.design import Design
from tests.support import HOUSEHOLDS, MARK, SLOW, assert_same_study, mark

# The social cost has a well at x = 7 that is too narrow for any search to find. It takes a price of 3.
# The policy starts in it, and stays there.
WELL = rx.Experiment(
    rx.Game.from_pseudo_gradient(["x1 - 10", "x2 - 10"], 0, 10),
    {"social_cost": "(x1 - 2)^2 + (x2 - 2)^2 - 60*exp(-1e16*(x1 - 7)^2)"},
    policy={"kind": "social-gradient", "initial_incentive": 3, "step_size": 1e-300},
    prices={"kind": "common"},
)


@pytest.mark.slow
def test_a_run_that_beats_the_benchmark_gives_a_better_one_to_every_point(tmp_path):
    assert_allclose(rx.best_prices(WELL).social_cost, 0, atol=1e-12)
    study = functools.partial(rx.sweep, WELL, {"policy.initial_incentive": [8, 3]}, 2, checkpoint=tmp_path)
    result = study(times=[10])
    assert_allclose(result.optimal_incentive, [[3], [3]])
    assert_allclose(result.optimal_social_cost, -10)
    assert_allclose(result.cost_gap[:, 0, 0], [100, 0], atol=1e-9)

    mark(tmp_path, "tally.cost_gap")
    assert_allclose(study(times=[10, 20]).cost_gap[:, 0, 1], np.add([200, 0], MARK))


@SLOW
def test_a_lead_that_is_lost_before_the_horizon_counts_too():
    """Here the first step leads from a price of 2 to the well, and the second away."""
    passing = WELL.replace({"policy.initial_incentive": 2, "policy.step_size": 1 / 12})
    result = rx.simulate(passing, 1, times=[1, 100])
    assert_allclose(result.optimal_social_cost, -10)
    assert result.excess_cost[0, -1] > 9


def test_a_checkpoint_that_was_scored_against_other_prices_is_played_again(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Benchmarks, "improve", lambda *_: {})
        assert rx.simulate(WELL, 2, times=[10], checkpoint=tmp_path).cost_gap.max() < 0
    better = running.prepare(WELL, running.prepare(WELL).best_guess()._replace(incentive=np.array([3.0])))
    monkeypatch.setattr(running, "prepare", lambda _: better)
    with pytest.warns(rx.RaidWarning, match="played again"):
        resumed = rx.simulate(WELL, 2, times=[10, 20], checkpoint=tmp_path)
    assert_same_study(resumed, rx.simulate(WELL, 2, times=[10, 20]))


@pytest.mark.slow
def test_a_comparison_searches_once(monkeypatch):
    computed, searches = compilation.computed, []

    def counted(function, *arguments, **options):
        searches.append(function is Design.solve)
        return computed(function, *arguments, **options)

    monkeypatch.setattr(compilation, "computed", counted)
    rx.compare(HOUSEHOLDS.replace({"policy.max_incentive": 0.79}), ["social-gradient", "oracle"], 2, 10)
    assert sum(searches) == 1
