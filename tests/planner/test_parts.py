"""What a user can add: policies made of parts, bases and metrics. And the seams for other prices and other agents."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import raidjax as rx
from raidjax.extend import Composed, Features, Gaussian, LeastSquares, Parts, Probes, RepeatedSampling, Threshold
from tests.support import LINE, assert_mean, assert_same_study

RAID = LINE.replace({"policy": {"kind": "raid", "degree": 1, "threshold_scale": 0.02}})


class Assembled(Composed):
    def parts(self, box):
        return Parts(LeastSquares(*self.basis(box), 1e3), Gaussian(0, 10), Threshold(0.5, 0.02))


def test_the_parts_of_algorithm_1_make_algorithm_1():
    ours = LINE.replace({"policy": Assembled(degree=1)})
    assert_same_study(rx.simulate(ours, 8, 1e5), rx.simulate(RAID, 8, 1e5))
    assert ours.policy.assembled(ours.game.box).switching


@pytest.mark.slow
def test_stock_parts_can_be_predicted():
    ours, theirs = (rx.predict(each, nodes=1024) for each in (LINE.replace({"policy": Assembled(degree=1)}), RAID))
    assert_allclose(ours.regret, theirs.regret)


class Sampled(Probes):
    def draw(self, estimator, learned, key, task):
        xi = estimator.features(task.target)
        spread = jnp.sqrt(xi @ estimator.covariance(learned) @ xi)
        return -learned.theta @ xi + jnp.minimum(spread, 1) * jax.random.normal(key, (task.box.n,))


class Thompson(Assembled):
    def parts(self, box):
        return super().parts(box)._replace(probes=Sampled())


def test_probes_may_depend_on_the_estimate():
    rx.check_policy(Thompson(degree=1))
    with pytest.raises(rx.InputError, match="predictions cover"):
        rx.predict(LINE.replace({"policy": Thompson()}))


def test_parts_that_do_not_fit_are_refused():
    class Unrepeated(Assembled):
        def parts(self, box):
            return super().parts(box)._replace(estimator=RepeatedSampling(*self.basis(box), 0.5))

    with pytest.raises(rx.InputError, match="needs 3 trials"):
        LINE.replace({"policy": Unrepeated()})


class Halved(Gaussian):
    def scatter(self, key, task):
        return super().scatter(key, task) / 2


class Narrow(rx.Raid):
    def parts(self, box):
        return super().parts(box)._replace(probes=Halved(self.probe_mean, self.probe_variance))


class Forgetful(LeastSquares):
    def update(self, state, sample):
        return super().update(state._replace(covariance=state.covariance * 1.001), sample)


class Fading(rx.Raid):
    def parts(self, box):
        return super().parts(box)._replace(estimator=Forgetful(*self.basis(box), self.prior_variance))


def test_a_subclass_that_draws_in_its_own_way_is_heeded_by_the_quick_engine():
    narrow = LINE.replace({"policy": Narrow(degree=1, threshold_scale=0.02, probe_variance=40)})
    assert_same_study(rx.simulate(narrow, 8, 1e5), rx.simulate(RAID, 8, 1e5))
    with pytest.raises(rx.InputError, match="predictions cover"):
        rx.predict(narrow)


@pytest.mark.parametrize(("base", "step"), [(rx.Raid, "ask"), (rx.RaidAuto, "tell"), (Gaussian, "draw")])
def test_a_step_that_an_engine_would_pass_over_can_not_be_overridden(base, step):
    with pytest.raises(TypeError, match=f"can't override .*{step}"):
        type(base)("Mine", (base,), {step: lambda *arguments: None})


def test_an_estimator_that_learns_in_its_own_way_loses_the_shortcuts_that_it_inherits():
    fading = LINE.replace({"policy": Fading(degree=1, threshold_scale=0.02)})
    assert_same_study(*(rx.simulate(fading, 4, 5000, engine=engine) for engine in ("skipping", "stepwise")))


class Waves(Features):
    kind = "waves"

    def __call__(self, x):
        return jnp.concatenate([jnp.ones(1), *(jnp.sin(k * x) for k in range(1, self.degree + 1))])


def test_another_basis_is_learned_and_scored_in_its_own_terms():
    game = {"marginal_costs": ["0.5 + 4*sin(x1)"], "lower": -1, "upper": 1}
    final = rx.simulate(RAID.replace({"game": game, "policy.features": "waves"}), 256, 1e6).isel(t=-1)
    assert final.feature.values.tolist() == ["φ1", "φ2"]
    assert_allclose(final.estimation_error, ((final.theta - [[0.5, 4]]) ** 2).sum(["action", "feature"]))
    assert_mean(final.estimation_error * final.information, 0.1)


class Watched(rx.Raid):
    def metrics(self):
        return {"trace": lambda now: jnp.trace(now.state.learned.covariance)}


def slope_miss(now):
    return now.report.theta[0, 1] - now.game.theta[0, 1]


@pytest.mark.slow
def test_a_policy_and_a_user_add_metrics(tmp_path):
    experiment = LINE.replace({"policy": Watched(degree=1, threshold_scale=0.02)})
    options = {"metrics": {"slope_miss": slope_miss}, "checkpoint": tmp_path / "checkpoint"}
    rx.simulate(experiment, 4, 1000, **options)
    rx.save_result(rx.simulate(experiment, 4, 1e4, **options), tmp_path / "result.nc")
    result = rx.open_result(tmp_path)
    assert_allclose(result.trace, 1 / result.information)
    assert_allclose(result.slope_miss[:, -1], result.theta[:, 0, 1] - 4)
    swept = rx.sweep(RAID, None, 4, 1e4, points=[{}, {"policy": experiment.policy}], metrics=options["metrics"])
    assert_allclose(swept.trace, [np.nan * result.trace, result.trace])
    with pytest.raises(rx.InputError, match="other metrics"):
        rx.simulate(experiment, 4, 1e4, checkpoint=options["checkpoint"])


@pytest.mark.parametrize(
    ("metrics", "message"),
    [
        ({"regret": slope_miss}, "can't be called"),
        ({"a": 1}, "functions"),
        ({"a": lambda now: now.task.target}, "one number"),
    ],
)
def test_bad_metrics(metrics, message):
    with pytest.raises(rx.InputError, match=message):
        rx.simulate(RAID, 4, 100, metrics=metrics)
