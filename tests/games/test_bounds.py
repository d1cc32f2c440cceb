"""Bounds that are too far off to matter, and bounds that are equal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import raidjax as rx
from tests.support import SLOW


def test_stiff_costs_in_a_vast_box(x64):
    shares = np.array([1 / 450, 1 / 5e5])
    for upper in (1e9, 1e12):
        costs, rows = ["500*x1^2", "450*x2^2", "5e5*x3^2"], ["x1 + x2 + x3 == 7", "x1 <= 2"]
        found = rx.solve_nash(rx.Game.from_costs(costs, 0, upper, constraints=rows), np.zeros(3))
        assert found.converged
        assert_allclose(found.x, [2, *5 * shares / shares.sum()], rtol=1e-10)


@pytest.mark.parametrize("upper", [2, 1e6, 1e12, np.inf])
def test_constraints_that_clash_are_refused_in_any_box(upper):
    with pytest.raises(rx.InputError, match="can't all be met"):
        rx.Game.from_costs(["x1^2", "x2^2"], 0, upper, constraints=["x1 + x2 == 1", "x1 + x2 >= 1.01"])
    assert rx.Game.from_costs(["x1^2", "x2^2"], 0, upper, constraints=["x1 + x2 == 1", "x1 + x2 >= 1"]).n == 2


def forces(x, known):
    y = x / known["unit"]
    return known["matrix"] @ y + known["offset"] + 0.1 * jnp.exp(y)


def random_game(kind, seed, unit, upper):
    rng = np.random.default_rng(seed)
    mixing, scales, lower = rng.normal(size=(4, 4)), 10 ** rng.uniform(-1, 1, 4), -upper if seed % 2 else 0
    matrix = scales[:, None] * (mixing @ mixing.T / 4 + 0.1 * np.eye(4) + (mixing - mixing.T) / 2) * scales
    if kind in ("box", "constraints"):
        known = {"matrix": matrix, "offset": -matrix @ rng.uniform(-1, 4, 4), "unit": unit}
        rows = ["x1 + x2 + x3 == 7*unit", "x1 - x4 <= 2*unit"] if kind == "constraints" else None
        return rx.Game.from_pseudo_gradient(forces, np.full(4, lower), upper, parameters=known, constraints=rows)
    if kind == "network":
        cost, given = "(x/u)^2/2 - b*x/u + exp(x/u)/9 - x*neighbours/u^2/5", {"network": [[1, 2], [2, 3], [3, 4]]}
    else:
        cost = "sum(b*(x/u)^2 + c*x/u + exp(x/u)/9 + x*total/u^2/9)"
        given = {"size": 3, "constraints": ["sum(x) == 3*u", "total <= 5*u"]}
    types = {"b": scales} | ({} if kind == "network" else {"c": mixing[:, :3]})
    return rx.Game.from_population(cost, lower, upper, types=types, parameters={"u": unit}, **given)


@pytest.mark.parametrize(
    "kind", ["box", *(pytest.param(kind, marks=SLOW) for kind in ("constraints", "network", "fleet"))]
)
def test_widening_a_bound_that_is_not_active_changes_no_equilibrium(kind, x64):
    for seed in range(12):
        unit = [1e-3, 1, 1e5][seed % 3]
        games = [random_game(kind, seed, unit, upper) for upper in (20 * unit, 1e3 * unit, 1e9, 1e12)]
        found = [rx.solve_nash(game, np.zeros(game.n)) for game in games]
        assert all(each.converged for each in found)
        assert_allclose([each.x for each in found], [found[0].x] * 4, rtol=0, atol=1e-8 * unit)


@SLOW
def test_nor_the_prices_that_are_learned():
    for upper in (1e3, 1e6, 1e12):
        game = rx.Game.from_costs(["x1^2 - x1*x2/2 - 3*x1", "x2^2 - 4*x2"], 0, upper)
        result = rx.simulate(rx.Experiment(game, {"target": [2, 3]}), 1, 10**4)
        assert_allclose(result.final_incentive[0], [0.5, -2], atol=1e-8)


def vehicles(upper, habit):
    cost = "sum(wear*x^2/2 + habit*x + x*total/10)"
    given = {"types": {"wear": [1, 2, 3]}, "parameters": {"habit": habit}, "constraints": ["sum(x) == 6"]}
    return rx.Game.from_population(cost, 0, upper, size=len(upper), **given)


@pytest.mark.slow
def test_an_hour_away_is_as_if_it_were_not_there(x64):
    def charging(game, price):
        return rx.solve_nash(game, jnp.zeros(game.n).at[0].set(price)).x.reshape(3, -1)

    away, without = (
        jax.jvp(lambda price, game=game: charging(game, price), (0.5,), (1.0,))
        for game in (vehicles([7, 7, 0], [1, 2, -9]), vehicles([7, 7], [1, 2]))
    )
    assert_allclose(away, np.pad(without, ((0, 0), (0, 0), (0, 1))), atol=1e-12)


@SLOW
@pytest.mark.parametrize("policy", [{}, {"kind": "raid", "degree": 1, "threshold_scale": 0.1}], ids=["default", "raid"])
def test_a_planner_learns_beside_a_fixed_coordinate(policy):
    game = rx.Game.from_costs(["x1^2 - x1*x2/2 - 3*x1", "x2^2 + x2*x3 - 4*x2", "x3^2 - x3"], [0, 0, 1], [7, 7, 1])
    result = rx.simulate(rx.Experiment(game, {"target": [2, 3, 1]}, policy=policy), 1, 10**4).isel(run=0, t=-1)
    assert_allclose(result.final_incentive[:2], [0.5, -3], atol=1e-4)
    assert result.incentive_error < 1e-4
    assert result.probes < 500
