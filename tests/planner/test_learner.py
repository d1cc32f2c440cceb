"""One learner on every problem, from the stock parts and from a user's."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import raidjax as rx
from raidjax.extend import ClosedForm, Corrected, Guess, LeastSquares, Pricer, Probes, Search
from tests.planner.test_tariffs import PAIR
from tests.support import LINE, ROOT, SLOW, assert_same_study, assert_unit_squares, quiet, share_of_gain

# The agents keep to x1 + x2 + x3 = 6, so only differences of price matter.
BUDGET = rx.Experiment(
    rx.Game.from_pseudo_gradient(["x1 - 4", "2*x2 - 4", "x3 - 3"], 0, 5, constraints=["x1 + x2 + x3 == 6"]),
    {"target": [1, 2, 3]},
    {"measurement": {"variance": 0.01}},
)


def from_the_manual(file, name):
    """A policy of the manual's, made from the very text that it prints."""
    text = re.search(rf'title="{file}"\n(.*?)```', (ROOT / "docs/extending.md").read_text("utf-8"), re.DOTALL)[1]
    exec(text, names := {"__name__": __name__})
    return names[name]()


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["cubic", "karate-club", "vehicles", "nine-node"])
@pytest.mark.parametrize(
    "policy", [("sampling.py", "Sampling"), ("uniform.py", "UniformAuto")], ids=lambda each: each[0]
)
@pytest.mark.costly(2)
def test_the_manuals_policies_learn_on_every_kind_of_problem(policy, preset):
    experiment = rx.load(preset, {"policy": from_the_manual(*policy)})
    result = rx.simulate(experiment, 2, 2000)
    final = result.isel(t=-1)
    assert (
        final.information >= 0.09 * 1999**0.5 * np.log(1999)
    ).all()  # a hold may outlast the threshold by a few rounds
    assert final.probes.max() < 500
    if experiment.prices.personal:
        # Each price has the noise's variance over the information. Chi-squared stays below this but one time in 1,000.
        n, variance = experiment.game.n, experiment.noise.measurement.variance
        assert (final.incentive_error**2 * final.information / variance < n + 4 * (2 * n) ** 0.5 + 4).all()
    else:
        assert share_of_gain(result).min() > 0.99


def test_the_papers_policy_takes_a_target_on_a_bound():
    result = rx.simulate(
        LINE.replace({"policy": {"kind": "raid", "degree": 1, "threshold_scale": 0.02}, "goal.target": 1}), 8, 1e5
    )
    assert_allclose(result.final_incentive, -4.5, atol=4 * (2 * 0.1 / result.information[:, -1].min().item()) ** 0.5)


@SLOW
@pytest.mark.parametrize("kind", ["raid", "raid-repeated"])
def test_the_papers_policies_learn_along_the_free_directions_of_a_constraint(kind):
    policy = {"kind": kind, "degree": 1, "probe_variance": 1, "threshold_scale": 0.1}
    with quiet():
        final = rx.simulate(BUDGET.replace({"policy": policy}), 256, 2000).isel(t=-1)
    assert_unit_squares(final.incentive_error * np.sqrt(final.information / (2 * 0.01)))  # two directions are free


@SLOW
def test_wide_probes_do_not_strand_a_search_where_nobody_responds():
    policy = {"kind": "explore-then-commit", "exploration": 1000}
    assert share_of_gain(rx.simulate(PAIR.replace({"policy": policy}), 64, 2000)).min() > 0.9


class Between(Probes):
    def draw(self, estimator, learned, key, task):
        return jax.random.uniform(key, task.unpriced.shape, minval=0.5, maxval=3)


def with_parts(base, **parts):
    return type(base)("Changed", (base,), {"parts": lambda self, box: base.parts(self, box)._replace(**parts)})


@SLOW
def test_a_source_that_says_nothing_of_its_scale_can_serve_a_search():
    result = rx.simulate(PAIR.replace({"policy": with_parts(rx.RaidAuto, probes=Between())()}), 8, 2000)
    assert_allclose(result.final_incentive, 1.6, atol=5 * 0.1 / result.information[:, -1].min().item() ** 0.5)


class Surcharged(Pricer):
    def guess(self, state, model):
        incentive, information = ClosedForm().guess(state, model)
        return Guess(incentive + 0.25, information)


def test_a_pricer_of_ones_own_sets_the_prices_on_both_engines():
    policy = with_parts(rx.Raid, pricer=Surcharged())(degree=1, threshold_scale=0.02, prior_variance=1e9)
    exact = LINE.replace({"policy": policy, "noise": {}})
    result = rx.simulate(exact, 2, 300, trace=True)
    assert_allclose(result.incentive.values[~result.probing.values][-1], -1.7 + 0.25)
    assert_same_study(result, rx.simulate(exact, 2, 300, engine="skipping"))


class Dense(rx.Raid):
    def parts(self, box):
        return super().parts(box)._replace(estimator=LeastSquares(*self.basis(box), 1e3))


@pytest.mark.parametrize(
    ("experiment", "policy", "reason"),
    [
        (BUDGET, Dense, "LeastSquares needs responses that touch no constraint"),
        (PAIR, Dense, "LeastSquares needs a price for each coordinate"),
        (PAIR, with_parts(rx.RaidAuto, pricer=ClosedForm()), "ClosedForm needs a known target, and a price for each"),
        (LINE, with_parts(rx.Raid, pricer=Corrected()), "only BlockLeastSquares keeps"),
        (rx.load("braess"), with_parts(rx.RaidAuto, pricer=Search()), "Search needs the social cost"),
        (LINE, with_parts(rx.Raid, probes=None), "must have an estimator, a source of probes and a schedule"),
    ],
)
def test_a_part_that_can_not_serve_a_problem_says_why(experiment, policy, reason):
    with pytest.raises(rx.InputError, match=reason):
        experiment.replace({"policy": policy()})


@SLOW
def test_a_rollout_plays_a_search_for_prices_and_refuses_its_derivative(x64):
    def regret(variance):
        key = jax.random.fold_in(jax.random.key(0), 0)
        return rx.rollout(PAIR.replace({"noise.measurement.variance": variance}), key, [60]).regret[0]

    assert_allclose(regret(0.01), rx.simulate(PAIR, 1, 60).regret[0, -1], rtol=1e-3)
    with pytest.raises(rx.InputError, match="no derivative"):
        jax.grad(regret)(jnp.asarray(0.01))
