"""Nash equilibria under linear constraints."""

import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import raidjax as rx
from tests.support import ROOT, SLOW, differences

PUBLISHED = {game["name"]: game for game in json.loads((ROOT / "tests/data/constrained_games.json").read_text())}
N, ROWS = 4, 5
FORCES = " + ".join(f"a{{0}}{j}*x{j + 1}" for j in range(N))
SIDES = " + ".join(f"c{{0}}{j}*x{j + 1}" for j in range(N))


@pytest.mark.parametrize("name", [pytest.param(name, marks=[SLOW] * (name != "river_basin")) for name in PUBLISHED])
def test_published_equilibria_and_their_multipliers(name, x64):
    entry = PUBLISHED[name]
    lower, upper = (
        [sign * np.inf if bound is None else bound for bound in entry[key]]
        for key, sign in (("lower", -1), ("upper", 1))
    )
    game = rx.Game.from_costs(entry["costs"], lower, upper, entry["sizes"], constraints=entry["constraints"])
    found = rx.solve_nash(game, np.zeros(game.n))
    assert found.converged
    assert_allclose(found.multipliers, entry["multipliers"], atol=1e-8)
    assert (np.equal(entry["multipliers"], 0) == (found.multipliers == 0)).all()
    if entry["published"] is None:  # it is not strongly monotone, and only each firm's sales at a node are unique
        assert_allclose(found.x.reshape(2, 2, 3).sum(1), [entry["recomputed_sales"]] * 2, atol=1e-8)
    else:
        assert_allclose(found.x, entry["published"], atol=entry["published_atol"], rtol=1e-15)
        assert_allclose(found.x, entry["recomputed"], atol=1e-9)


def polyhedral(seed, kind):
    """G₀ = Ax on the unit box, under Cx ≤ d, of which the first row is an equation. All share their compiled code."""
    rng = np.random.default_rng(seed)
    root, skew = rng.normal(size=(N, 2 if kind == "merely monotone" else 2 * N)), rng.normal(size=(N, N))
    slopes = root @ root.T / N + (kind != "potential") * (skew - skew.T)
    rows, inside = rng.normal(size=(ROWS, N)), rng.uniform(0.2, 0.8, N)
    room = np.append(0, rng.uniform(0, 0.3, ROWS - 1))
    if kind == "redundant":  # one row twice, and another that only repeats the equation
        rows[2], room[2], rows[3], room[3] = 3 * rows[1], 3 * room[1], rows[0], 0
    if kind == "degenerate":  # all pass through one point
        room *= 0
    bounds = rows @ inside + room
    named = {
        f"{name}{i}{j}": value for name, of in (("a", slopes), ("c", rows)) for (i, j), value in np.ndenumerate(of)
    }
    constraints = [f"{SIDES.format(i)} {'<=' if i else '=='} d{i}" for i in range(ROWS)]
    named |= {f"d{i}": bound for i, bound in enumerate(bounds)}
    game = rx.Game.from_pseudo_gradient([FORCES.format(i) for i in range(N)], 0, 1, None, named, constraints)
    return game, slopes, rows, bounds, rng.normal(size=(8, N)) * 2


@pytest.mark.parametrize("kind", ["skew", "merely monotone", "redundant", "degenerate"])
def test_the_optimality_conditions_hold_in_random_games(kind, x64):
    for seed in range(12):
        game, slopes, rows, bounds, prices = polyhedral(seed, kind)
        found = jax.device_get(rx.solve_nash(game, prices))
        x, multipliers = found.x, found.multipliers
        force, excess = x @ slopes.T + prices + multipliers @ rows, x @ rows.T - bounds
        assert found.converged.all()
        assert_allclose(x, np.clip(x - force, 0, 1), atol=1e-9, rtol=0)
        assert_allclose(excess[:, 0], 0, atol=1e-9)
        assert_allclose(np.minimum(multipliers, -excess)[:, 1:], 0, atol=1e-9)
        assert (found.active == (x == 1).astype(int) - (x == 0)).all()


def test_potential_games_agree_with_a_solver_of_quadratic_programs(x64):
    for seed in range(6):
        game, slopes, rows, bounds, prices = polyhedral(seed, "potential")
        sides = [
            optimize.LinearConstraint(rows[0], *bounds[[0, 0]]),
            optimize.LinearConstraint(rows[1:], ub=bounds[1:]),
        ]
        for price, x in zip(prices, rx.solve_nash(game, prices).x, strict=True):
            best = optimize.minimize(
                lambda x, price=price, slopes=slopes: (x @ slopes @ x / 2 + price @ x, slopes @ x + price),
                np.full(N, 0.5),
                jac=True,
                method="SLSQP",
                bounds=[(0, 1)] * N,
                constraints=sides,
                options={"ftol": 1e-14},
            )
            assert_allclose(x, best.x, atol=1e-6)


@SLOW
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_derivatives_agree_with_differences(derivative, x64):
    def answer(inputs, game):
        found = rx.solve_nash(game.from_table(game.to_table() | {"upper": inputs[N]}), inputs[:N])
        return jax.numpy.append(found.x, found.multipliers)

    value, slopes = jax.jit(answer), jax.jit(derivative(answer))
    for seed in range(6):
        game, *_, prices = polyhedral(seed, "skew")
        inputs = np.append(prices[0], 0.9)
        assert_allclose(slopes(inputs, game), differences(lambda at, game=game: value(at, game), inputs), atol=1e-6)


def test_own_and_shared_constraints_of_a_population_have_a_closed_form(x64):
    """Each agent spreads its energy evenly, but for the first hour, in which they share a capacity."""
    constraints, known = ["sum(x) == energy", "total <= capacity"], {"capacity": [3, 99, 99]}
    game = rx.Game.from_population(
        "sum(x^2/2)", 0, 9, size=3, types={"energy": [6, 9, 12]}, parameters=known, constraints=constraints
    )
    found = rx.solve_nash(game, np.zeros(9))
    assert_allclose(found.x, [0, 3, 3, 1, 4, 4, 2, 5, 5], atol=1e-9)
    assert_allclose(found.multipliers, [-3, -4, -5, 3, 0, 0], atol=1e-9)
    assert not found.interior


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (["x1*x2 <= 1"], r"entry 1 \(x1\*x2 <= 1\) is not linear"),
        (["x1 <= 1", "abs(x2) <= 1"], "entry 2 .* is not linear"),
        (["x1 + x3 <= 1"], "entry 1: x3 is not defined"),
        (["1 <= 2"], "names no action"),
        (["x1 + x2"], "just one of ==, <= and >="),
        (["x1 + x2 >= 5"], r"entry 1 \(x1 \+ x2 >= 5\) can't be met"),
        (["x1 - x2 >= 1", "x1 <= 9", "x2 - x1 >= 1"], "entry 1 .* and game.constraints, entry 3 .* can't all be met"),
        (["x1 <= 1"] * 1001, "1,000 entries at most"),
    ],
)
def test_bad_constraints_are_named(constraints, message):
    with pytest.raises(rx.InputError, match=message):
        rx.Game.from_costs(["x1^2", "x2^2"], 0, 2, constraints=constraints)


@pytest.mark.parametrize(
    ("constraint", "message"),
    [("sum(x) == energy", r"\(sum\(x\) == energy\) of agent 2 can't be met"), ("x <= mean", "ties each agent")],
)
def test_a_populations_bad_constraint_names_the_agent(constraint, message):
    with pytest.raises(rx.InputError, match=message):
        rx.Game.from_population("sum(x^2)", 0, 2, size=2, types={"energy": [3, 5, 1]}, constraints=[constraint])


@pytest.mark.parametrize("relation", ["==", pytest.param(">=", marks=SLOW)])
def test_newton_alone_solves_a_fleet_whose_agents_each_have_one_row(relation, x64):
    """Needs run from nearly nothing to nearly all that the bounds allow, under tariffs of very different sizes."""
    for seed in range(6):
        rng = np.random.default_rng(seed)
        wear, linear, row = rng.uniform(0.2, 3, (30, 1)), rng.normal(size=(30, 6)), rng.uniform(0.5, 2, (30, 6))
        need = 2 * row.sum(1) * rng.uniform(0.001, 0.999, 30)
        types = {"wear": wear[:, 0], "linear": linear, "row": row, "need": need}
        cost, constraints = "sum(wear/2*x^2 + linear*x + x*mean/2)", [f"sum(row*x) {relation} need"]
        game = rx.Game.from_population(cost, 0, 2, size=6, types=types, constraints=constraints)
        tariffs = rng.normal(size=(4, 1, 6)) * 10.0 ** np.arange(-1, 3)[:, None, None]
        found = jax.device_get(rx.solve_nash(game, np.tile(tariffs[:, 0], 30), max_steps=16))
        x, multipliers = found.x.reshape(4, 30, 6), found.multipliers * (1 if relation == "==" else -1)
        force = wear * x + linear + x.mean(1, keepdims=True) / 2 + x / 60 + tariffs + multipliers[..., None] * row
        spare = (row * x).sum(2) - need
        assert found.converged.all()
        assert_allclose(x, np.clip(x - force, 0, 2), atol=1e-9, rtol=0)
        assert_allclose(spare if relation == "==" else np.minimum(spare, -multipliers), 0, atol=1e-9)
