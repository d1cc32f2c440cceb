"""The design problem: what a planner who knew the costs would post."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from raidjax.config.checks import wholes
from raidjax.errors import InputError
from raidjax.numerics.compilation import computed
from raidjax.progress import progress_bar
from raidjax.solvers.multistart import Effort, Optimum
from raidjax.studies import diagnostics
from raidjax.studies.experiment import MAX_HORIZON, Experiment, require_experiment
from raidjax.studies.preparation import prepare, solve_design
from raidjax.studies.result import labels, social_costs
from raidjax.world.environment import Environment

_MEANINGS = {
    "incentive": "prices",
    "response": "equilibrium under those prices",
    "social_cost": "social cost there",
    "revenue": "sum of price times action there",
}


def best_prices(experiment: Experiment, t: int = 1, *, progress: bool = False) -> xr.Dataset:
    """The prices with the least social cost, for a planner who knows the costs. Regret is measured from these.

    They are within the policy's limits and `prices.constraints`, and the response to them meets `goal.constraints`.
    Nothing else of the policy matters, and nor does the noise.

    Args:
        experiment: The game, the goal and the prices.
        t: The round whose game, goal and context are meant, if those change.
        progress: Show a progress bar on standard error.

    Returns:
        The `incentive`, the `response`, the `social_cost` and the `revenue`. The same for the other local optima that
        the search met, from the best down, are `local_incentive` and so on, over `optimum`. To compare with, it has
        the `unpriced_response` and the `unpriced_social_cost`.

    Raises:
        InputError: If no allowed prices meet the goal's constraints.

    Examples:
        >>> import raidjax as rx
        >>> game = rx.Game.from_pseudo_gradient(["x1 - 10", "x2 - 30"], lower=0, upper=5)
        >>> goal = {"social_cost": "(x1 - 1)^2 + (x2 - 1)^2"}
        >>> best = best_prices(rx.Experiment(game, goal, prices={"kind": "common"}))
        >>> round(best.incentive.item(), 6), round(best.social_cost.item(), 6)
        (29.0, 1.0)
    """
    experiment, t, effort = require_experiment(experiment), wholes(1, MAX_HORIZON)(t, "t"), Effort(thorough=True)
    with progress_bar(progress, "Finding the best prices"):
        environment, (design, timeline) = prepare(experiment, effort=effort).at(t), experiment._design()
    if environment.infeasible:
        raise InputError(diagnostics.INFEASIBLE)
    diagnostics.warn_of_design(experiment, environment)
    solution = solve_design(design, None, effort)
    if timeline is not None:
        solution = jax.tree.map(lambda rows: rows[timeline.index(t)], solution)
    found = computed(_outcomes, environment, solution.benchmark.optima or solution.minima)

    actions, others = ("action",), np.isfinite(found["social_cost"][1:])
    dims = {"incentive": actions if environment.task.prices.personal else ("price",), "response": actions}
    variables: dict[str, Any] = {}
    for name, meaning in _MEANINGS.items():
        over, rows = dims.get(name, ()), found[name]
        variables[name] = over, rows[0], {"long_name": meaning}
        variables[f"local_{name}"] = ("optimum", *over), rows[1:][others], {"long_name": f"{meaning}, at other optima"}
    variables |= {name: cost for name, cost in found["costs"].items() if name != "optimal_social_cost"}
    variables["unpriced_response"] = actions, found["unpriced_response"]
    return xr.Dataset(variables, labels(experiment))


def _outcomes(environment: Environment, optima: Optimum | None) -> dict[str, Any]:
    """Each has a row for the best prices, and then one for each other optimum. One that is not there costs infinity."""
    task, best = environment.task, (environment.optimal_incentive, environment.reached, environment.optimal_social_cost)
    incentives, responses, costs = (each[None] for each in best)
    if optima is not None:
        others = jax.tree.map(lambda rows: rows[1:], optima)
        # A minimum over the actions has no prices yet.
        posted = jax.vmap(environment.game.optimal_incentive)(others.response) if others.point is None else others.point
        allowed = (others.violation == 0) & ((others.point is not None) | _within_limits(environment, posted))
        incentives, responses = jnp.concatenate([incentives, posted]), jnp.concatenate([responses, others.response])
        costs = jnp.append(costs, jnp.where(allowed, others.cost, jnp.inf))
    environment = dataclasses.replace(environment, unpriced_response=environment.unpriced())
    return {
        "incentive": incentives,
        "response": responses,
        "social_cost": costs,
        "revenue": jax.vmap(task.revenue)(responses, incentives),
        "unpriced_response": environment.unpriced_response,
        "costs": social_costs(environment),
    }


def _within_limits(environment: Environment, posted: Array) -> Array:
    return (jax.vmap(environment.task.price_range.clip)(posted) == posted).all(1)
