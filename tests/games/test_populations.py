"""Games in which all agents share one formula."""

import jax
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import raidjax as rx
from raidjax.studies.preparation import prepare
from raidjax.studies.provenance import to_toml
from tests.support import SLOW

COST = "x^2/2 - x*(value + spillover*neighbours)"
GRAPH = nx.gnm_random_graph(12, 25, seed=0)
nx.set_edge_attributes(GRAPH, {edge: 0.5 + k / 25 for k, edge in enumerate(GRAPH.edges)}, "weight")
W, VALUES = nx.to_numpy_array(GRAPH), np.linspace(0.5, 1.5, 12)
EDGES = [[a + 1, b + 1, weight] for a, b, weight in GRAPH.edges(data="weight")]


def network_game(spillover=0.1, cost=COST, **changes):
    given = {"types": {"value": VALUES}, "parameters": {"spillover": spillover}, "network": EDGES} | changes
    return rx.Game.from_population(cost, 0, 20, **given)


@pytest.mark.slow
def test_a_linear_quadratic_network_game_has_its_closed_form(x64):
    prices = np.cos(np.arange(12)) / 4
    found = rx.solve_nash(network_game(), prices)
    assert_allclose(found.x, np.linalg.solve(np.eye(12) - 0.1 * W, VALUES - prices), rtol=0, atol=1e-9)
    assert found.interior


def test_a_large_network_with_hubs_has_its_closed_form_however_strong_the_coupling(x64):
    """Sweeps suffice for the first. They are slow for the second, and diverge for the third, which is monotone."""
    graph = nx.barabasi_albert_graph(300, 3, seed=0)
    links, wanted = nx.to_numpy_array(graph), 10 + np.cos(np.arange(300))
    least, greatest = np.linalg.eigvalsh(links)[[0, -1]]
    for spillover in (0.3 / greatest, 0.98 / greatest, 0.9 / least):
        game = network_game(spillover, types={"value": np.ones(300)}, network=graph)
        found = rx.solve_nash(game, 1 + spillover * links @ wanted - wanted, max_steps=16)
        assert found.converged
        assert_allclose(found.x, wanted, rtol=0, atol=1e-8)


@SLOW
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_so_do_its_derivatives(derivative, x64):
    slopes = jax.jit(derivative(lambda a, p: rx.solve_nash(network_game(a), p).x, (0, 1)))(0.1, np.zeros(12))
    inverse = np.linalg.inv(np.eye(12) - 0.1 * W)
    assert_allclose(slopes[0], inverse @ W @ inverse @ VALUES, rtol=0, atol=1e-9)
    assert_allclose(slopes[1], -inverse, rtol=0, atol=1e-9)


@SLOW
def test_a_population_has_the_equilibrium_of_its_costs_written_out(x64):
    """An agent reckons with its own part in the total. Some actions are on a bound."""

    def cost(x, total, neighbours, wear):
        return wear * (x**4).sum() / 4 + x.sum() ** 2 / 2 + x @ (total / 5 + neighbours / 9)

    text = "wear*sum(x^4)/4 + sum(x)^2/2 + sum(x*(total/5 + neighbours/9))"
    links = nx.to_numpy_array(nx.path_graph(3))

    def of_agent(i):
        return lambda x: cost(x.reshape(3, 2)[i], x.reshape(3, 2).sum(0), links[i] @ x.reshape(3, 2), i + 1)

    prices = np.array([[-3, -2.5, 1, -4, -60, -1], [-1, -1, -2, -2.2, -3, -3.5]])
    expected = rx.solve_nash(rx.Game.from_costs(list(map(of_agent, range(3))), 0, 2, [2] * 3), prices)
    assert {-1, 0, 1} == set(expected.active.ravel().tolist())
    for formula in (text, cost):
        game = rx.Game.from_population(formula, 0, 2, size=2, types={"wear": [1, 2, 3]}, network=[[1, 2], [2, 3]])
        assert_allclose(rx.solve_nash(game, prices).x, expected.x, atol=1e-10)


def test_every_form_of_a_network_and_of_types_gives_the_same_game(tmp_path, x64):
    (tmp_path / "edges.csv").write_text("Source;Target;Weight\n" + "".join(f"{a};{b};{w}\n" for a, b, w in EDGES))
    (tmp_path / "types.csv").write_text("name,Value\n" + "".join(f"agent,{value!r}\n" for value in VALUES.tolist()))
    (tmp_path / "spec.toml").write_text(
        f"[game]\ncost = '{COST}'\nlower = 0\nupper = 20\nnetwork = 'edges.csv'\nparameters.spillover = 0.1\n"
        "types.value = {file = 'types.csv'}\n[goal]\ntarget = 1\n[policy]\nkind = 'raid-auto'"
    )
    loaded = rx.load(tmp_path / "spec.toml")
    # What is stored holds the data, and no path.
    (tmp_path / "spec.toml").write_text(to_toml(loaded))
    for file in tmp_path.glob("*.csv"):
        file.unlink()
    games = [loaded.game, rx.load(tmp_path / "spec.toml").game, network_game(network=GRAPH)]
    games.append(network_game(network=nx.to_scipy_sparse_array(GRAPH)))
    games.append(
        network_game(cost=lambda x, value, spillover, neighbours: x**2 / 2 - x * (value + spillover * neighbours))
    )
    x = np.linspace(1, 2, 12)
    for game in games:
        assert_allclose(game.pseudo_gradient(x), x - VALUES - 0.1 * W @ x, atol=1e-12)


def test_drawn_types_are_repeatable_and_independent():
    def types():
        drawn = {"low": 2, "high": 3}
        return rx.Game.from_population("a*x^2 + b*x", 0, 1, agents=4000, types={"a": drawn, "b": drawn}).scope().types

    a, b = types().values()
    assert (a == types()["a"]).all()
    assert 2 <= a.min() < a.max() <= 3
    assert abs(np.corrcoef(a, b)[0, 1]) < 4 / 4000**0.5


@pytest.mark.parametrize("spillover", [0.1, 0.3])
def test_monotonicity_is_that_of_the_least_eigenvalue(spillover):
    found, least = rx.check_monotonicity(network_game(spillover)), np.linalg.eigvalsh(np.eye(12) - spillover * W)[0]
    assert found.holds == (least > 0) == (spillover == 0.1)
    if found.holds:
        assert_allclose(found.m, 2 * least, rtol=1e-6)


@pytest.mark.parametrize("spillover", [0.05, 0.3])
def test_so_it_is_in_a_population_whose_jacobian_is_never_formed(spillover):
    graph = nx.gnm_random_graph(150, 400, seed=0)
    game = rx.Game.from_population(
        COST, 0, 20, types={"value": np.ones(150)}, parameters={"spillover": spillover}, network=graph
    )
    found, values = rx.check_monotonicity(game), np.linalg.eigvalsh(np.eye(150) - spillover * nx.to_numpy_array(graph))
    assert found.holds == (spillover == 0.05)
    assert_allclose([found.m, found.largest_slope], [2 * values[0], abs(values).max()], rtol=1e-4)


@SLOW
def test_a_small_population_has_the_prediction_of_its_costs_written_out():
    ways = [
        rx.Game.from_population("x^2 - value*x + x*total/4", -1, 1, types={"value": [0.5, -0.5]}),
        rx.Game.from_costs(["x1^2 - 0.5*x1 + x1*(x1 + x2)/4", "x2^2 + 0.5*x2 + x2*(x1 + x2)/4"], -1, 1),
    ]
    tables = {
        "goal": {"target": 0.2},
        "noise": {"measurement": {"variance": 0.1}},
        "policy": {"kind": "raid", "degree": 1, "threshold_scale": 0.01},
    }
    together, apart = (rx.predict(rx.Experiment(game, **tables), nodes=1024) for game in ways)
    for name in ("probes_per_threshold", "regret", "estimation_error", "tracking_error"):
        assert_allclose(together[name], apart[name], rtol=1e-7)


@SLOW
def test_the_social_optimum_of_the_club_has_its_closed_form():
    environment, links = prepare(rx.load("karate-club")), nx.to_numpy_array(nx.karate_club_graph(), weight=None)
    assert_allclose(environment.task.target, np.linalg.solve(np.eye(34) - 0.1 * links, np.ones(34)), atol=1e-9)


@pytest.mark.slow
def test_nothing_that_is_traced_grows_with_the_agents():
    def traced(agents):
        edges = [[i, i + 1] for i in range(1, agents)]
        game = network_game(types={"value": np.ones(agents)}, network=edges)
        return str(jax.make_jaxpr(lambda game, p: rx.solve_nash(game, p).x)(game, np.zeros(agents, np.float32)))

    small, large = traced(500), traced(5000)
    assert small.count(" = ") == large.count(" = ")
    assert "5000,5000" not in large


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"network": [[1, 2], [2, 13]]}, "edge 2: the edge from 2 to 13 has an end that is no agent"),
        ({"network": [[0, 1]]}, "numbered 1 to 12"),
        ({"network": [[3, 3]]}, "joins an agent to itself"),
        ({"network": [[1, 2], [2, 1]]}, "edge 2: .* is there already"),
        ({"network": [[1, 2.5]]}, "to 2.5 has an end that is no agent"),
        ({"network": [[1]]}, "edge 1 must be a list of two entries"),
        ({"network": nx.DiGraph(GRAPH)}, "no directions"),
        ({"network": None}, "neighbours is not defined"),
        ({"agents": 13}, "game.types.value has 12 entries, but there are 13 agents"),
        ({"types": {"value": np.ones((12, 2))}}, "game.types.value has rows of 2"),
        ({"types": {"value": VALUES, "total": VALUES}}, "total has a meaning"),
        ({"size": 2}, "add over its coordinates with sum"),
        ({"cost": lambda x, worth: x}, "takes an argument worth"),
        ({"agents": 10**6, "size": 2}, "1,000,000 coordinates at most"),
    ],
)
def test_bad_populations_are_refused_by_name(changes, message):
    with pytest.raises(rx.InputError, match=message):
        network_game(**changes)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (["1", "x", "2*x - 1"], r"the term 2\*x - 1 can't be told apart from 1 and x"),
        (["1", "log(x - 1)"], r"the term log\(x - 1\) is not a finite number"),
        (["1", "y"], "policy.terms, entry 2: y is not defined"),
    ],
)
def test_bad_terms_are_named(terms, message):
    with pytest.raises(rx.InputError, match=message):
        rx.Experiment(network_game(), {"target": 1}, policy={"kind": "raid-auto", "terms": terms})


def test_the_planner_knows_only_the_types_that_its_own_formulas_name():
    goal = {"social_cost": "sum((x - spillover)^2)"}
    experiment = rx.Experiment(network_game(), goal, policy={"kind": "raid-auto"})
    scope = experiment._box.scope
    assert (set(scope.parameters), set(scope.types)) == ({"spillover"}, set())
