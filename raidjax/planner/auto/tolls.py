"""`raid-auto` on roads, where the social cost too has to be estimated."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from raidjax.errors import InputError
from raidjax.numerics import blocks, random
from raidjax.numerics.blocks import Jacobian, apply
from raidjax.numerics.loops import rare_cond, select_tree
from raidjax.planner.auto.policy import REPLAN_AFTER, RaidAuto, draw_probe, worth
from raidjax.planner.auto.regression import BlockState
from raidjax.planner.protocol import Report, Request
from raidjax.problem.directions import Contact, Free
from raidjax.problem.feasible import Box
from raidjax.problem.goal import Task
from raidjax.problem.prices import Posted
from raidjax.problem.roads import LinkTimes, RoadMap, Routes
from raidjax.solvers.inequality import Inequality
from raidjax.solvers.solve import solve
from raidjax.solvers.tolls import best_tolls

_REACH = 0.2
"""The spread settles where the probes move the flows on the tolled links by about this share."""
_FIRST_PLAN, _LONGEST_SEARCH = 8, 60
_PRIOR_WEIGHT, _LEAST_TIME = 1e-4, 1e-3
_FAR_SHARE, _FAR = 0.2, 3.0
"""Where only some links are tolled, this share of the probes go so many times as far, to find routes not yet seen."""


class Survey(NamedTuple):
    """What the responses have shown of the network, without any model."""

    spread: Float[Array, ""]
    """Of the probes. All tolls share it."""
    trend: Float[Array, ""]
    """How steadily the spread has been moving."""
    usual: Float[Array, " links"]
    """The running mean of the flows."""
    used: Bool[Array, " links"]
    moved: Bool[Array, " links"]
    freedom: Float[Array, ""]
    """The most directions that have been free at once."""


class TollState(NamedTuple):
    learned: BlockState
    survey: Survey
    probes: Float[Array, ""]
    information: Float[Array, ""]
    reach: Float[Array, ""]
    """The size of the open probe, in spreads."""
    tolls: Posted
    theta: Float[Array, "links 2"]
    """The estimate from which those were planned."""
    planned: Float[Array, ""]
    """The probes that there were by then."""


class AutoTolls(RaidAuto):
    """The free directions are the shifts of trips among the routes in use. Along those, times and tolls balance."""

    @classmethod
    def of(cls, policy: RaidAuto) -> Self:
        """With another's settings."""
        if type(policy) not in (RaidAuto, cls):
            raise InputError(f"on roads raid-auto has other steps, which {policy.label} would not override")
        return cls(**{name: getattr(policy, name) for name in policy.names()})

    def for_noisy_responses(self, box: Box) -> Self:
        raise InputError("on roads raid-auto takes only noise.measurement, since it needs the exact routes and flows")

    def check(self, box: Box) -> None:
        for key in ("terms", "agent_terms", "degree", *["trials"] * (self.trials > 1)):
            if getattr(self, key) is not None:
                raise InputError(f"on roads the model is each link's own curve, so there is no policy.{key}")

    def init(self, task: Task) -> Any:
        roads, regression, zero = _roads(task), self.regression(task.box), task.unpriced[0]
        sizes, no = regression.features(jnp.asarray(roads.load)), jnp.zeros(task.box.n, bool)
        survey = Survey(zero + 1, zero, jnp.asarray(roads.load), no, no, zero)
        learned = regression.init(blocks.full(1 / sizes.reshape(1, -1)))
        return TollState(learned, survey, zero, zero, zero, self.limit(task.unpriced), 0 * sizes, zero)

    def ask(self, state: Any, t: Array, key: Array, task: Task) -> tuple[Any, Request]:
        settled = (abs(state.survey.trend) < 0.6) | (state.planned > 0) | (state.probes > _LONGEST_SEARCH)
        due = (
            settled
            & ((state.probes >= _FIRST_PLAN) | (state.planned > 0))
            & (state.probes > REPLAN_AFTER * state.planned)
        )
        tolls, theta, planned = rare_cond(due, lambda: self._plan(state, task), state[-3:])
        information = jnp.where(planned > 0, state.information, 0)
        far = (
            not task.prices.personal and abs(random.uniform(jax.random.fold_in(key, 1), 1, tolls.dtype)[0]) < _FAR_SHARE
        )
        reach = jnp.where(state.probes > 0, jnp.where(far, _FAR, 1), 0).astype(tolls.dtype)
        probing = self.schedule.probes(information, t)
        probe = tolls + reach * state.survey.spread * draw_probe(key, task)
        request = Request(jnp.where(probing, probe, tolls), probing, self.schedule.due(information) - t)
        return state._replace(reach=reach, tolls=tolls, theta=theta, planned=planned), request

    def _plan(self, state: TollState, task: Task) -> tuple[Posted, Array, Array]:
        """The best tolls for the fitted network. A link that nobody has been seen on is taken to stay empty."""
        roads, survey = _roads(task), state.survey
        theta = self.regression(task.box).unpacked(apply(state.learned.basis, _positive(state.learned, survey.spread)))
        detour = LinkTimes(roads, *theta.T)(survey.usual) @ survey.used.astype(theta.dtype)
        times = LinkTimes(roads, jnp.where(survey.used, theta[:, 0], detour), theta[:, 1])
        tolls = best_tolls(times, task, (self.min_incentive, self.max_incentive), 1e-5, 12).tolls
        return jnp.where(jnp.isfinite(tolls).all(), tolls, state.tolls), theta, state.probes

    def accepts(self, observation: Any, task: Task) -> Array:
        return observation.valid[0] & (_free(task, observation.routes[0]).shares.sum() > 0.5)

    def tell(self, state: Any, observation: Any, task: Task) -> Any:
        regression, routes, probes = self.regression(task.box), observation.routes[0], state.probes + 1
        free, force = _free(task, routes), task.prices.force(observation.incentive[0])
        learned = regression.update(state.learned, observation.response, force, free)
        survey = _surveyed(state.survey, task, observation.response[0], routes, free.shares.sum(), state.reach)
        information = worth(regression.predict(learned, survey.usual, free)[1], free, probes)
        told = state._replace(learned=learned, survey=survey, probes=probes, information=information)
        return select_tree(observation.valid[0], told, state)

    def fade(self, state: Any, weight: Array, task: Task) -> Any:
        counts = {name: weight * getattr(state, name) for name in ("probes", "information", "planned")}
        return state._replace(learned=self.regression(task.box).fade(state.learned, weight), **counts)

    def report(self, state: Any, task: Task, eigenvalue: bool = False) -> Report:
        theta = jnp.where(state.survey.moved[:, None] & (state.planned > 0), state.theta, jnp.nan)
        return Report(state.tolls, theta, jnp.where(state.planned > 0, state.information, 0))


def _roads(task: Task) -> RoadMap:
    assert task.box.scope.roads is not None
    return task.box.scope.roads


def _free(task: Task, routes: Routes) -> Free:
    return Free.of(task.box, Contact.always(task.box))._replace(shared=_roads(task).fixed_directions(routes))


def _positive(learned: BlockState, spread: Array) -> Float[Array, "1 unknowns"]:
    """The best fit among those whose times are positive and rising. A faint prior settles what the data don't."""
    ones = jnp.ones_like(learned.moment[0])
    slopes = Jacobian(learned.cross + blocks.full(_PRIOR_WEIGHT * ones[None]))
    pull, box = learned.moment[0] / spread + _PRIOR_WEIGHT, Box(_LEAST_TIME * ones, jnp.inf * ones, (len(ones),))
    return spread * solve(Inequality(lambda theta: slopes(theta[None])[0], lambda _: slopes, -pull, box)).x[None]


def _surveyed(survey: Survey, task: Task, x: Array, routes: Routes, freedom: Array, reach: Array) -> Survey:
    """Widen the spread while the flows move too little. Narrow it when it leaves most trips no choice of route."""
    first = reach == 0
    usual = jnp.where(first, x, survey.usual)
    moved = survey.moved | (abs(x - usual) > jnp.finfo(x.dtype).eps ** 0.3 * x.max())
    change, size = (task.prices.gather(each).sum() for each in (abs(x - usual), jnp.where(moved, (x + usual) / 2, 0)))
    wanting = jnp.where(size > 0, jnp.clip(jnp.log(_REACH * reach * size / change), -1, 1), 1)
    wanting = jnp.where(first, 0, jnp.where(freedom < survey.freedom / 4, -1, wanting))
    trend = survey.trend + (wanting - survey.trend) / 3
    spread = jnp.clip(survey.spread * jnp.exp((0.05 + 1.2 * trend**2) * wanting), 1e-15, 1e15)
    used, most = survey.used | routes.any(0), jnp.maximum(survey.freedom, freedom)
    return Survey(spread, trend, usual + (x - usual) / 5, used, moved, most)
