"""Road networks: their files, their equilibria, and learned tolls."""

import json

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import raidjax as rx
from raidjax.studies.preparation import prepare
from tests.support import SLOW, differences, quiet, raidjax, share_of_gain

BRAESS, NINE = rx.load("braess"), rx.load("nine-node")
BOOTHS = {2: 4, 5: 11.2, 8: 7.2, 10: 4, 16: 3.2}
"""Hearn and Ramana's tolls, by the place of their links."""

NET = """<NUMBER OF ZONES> 3
<NUMBER OF NODES> 5 ~ a comment in the metadata
<FIRST THRU NODE> 4
<NUMBER OF LINKS> 6
<END OF METADATA>

~ init term capacity length time B power speed toll type ;
\t1\t3\t1\t1\t1\t0\t1\t0\t0\t1\t;
\t3\t2\t1\t1\t1\t0\t1\t0\t0\t1\t;
\t1\t4\t1\t1\t0.00000001\t1000000000\t1\t0\t0\t1;
\t4\t2\t1\t1\t5\t0\t4\t0\t0\t1\t;
\t1\t5\t2\t1\t10\t1\t2\t0\t0\t1\t;
\t5\t2\t1\t1\t5\t0\t4\t0\t0\t1;
"""
TRIPS = """<NUMBER OF ZONES> 3
<TOTAL OD FLOW> 12.0
<END OF METADATA>

Origin \t1
    1 :      7.0;     2 :     4.0;  3 : 1.0;
Origin 2
    1 :      0.0;
"""


def total_time(game, x):
    return float(x @ game.pseudo_gradient(x))


def from_files(folder, net=NET, trips=TRIPS):
    for name, text in (("a_net.tntp", net), ("a_trips.tntp", trips)):
        (folder / name).write_text(text)
    return rx.Game.from_roads(folder / "a_net.tntp", folder / "a_trips.tntp")


def test_the_published_equilibria_and_tolls(x64):
    tolls = np.zeros((2, 18))
    tolls[1, list(BOOTHS)] = list(BOOTHS.values())
    found = rx.solve_nash(NINE.game, tolls)
    assert found.converged.all()
    assert_allclose([total_time(NINE.game, x) for x in found.x], [2455.870, 2253.918], atol=5e-4)


def test_braess_network_has_its_closed_form_at_every_toll(x64):
    """A toll on the middle link takes 2/13 of itself off that link's flow, until it is empty."""
    tolls = np.outer([0, 6.5, 13 - 1e-7, 13, 13 + 1e-7, 1e6], [0, 0, 0, 1, 0])
    found = rx.solve_nash(BRAESS.game, tolls)
    assert found.converged.all()
    assert_allclose(found.x[:, 3], np.maximum(2 - 2 / 13 * tolls[:, 3], 0), atol=1e-6)
    assert_allclose([total_time(BRAESS.game, found.x[k]) for k in (0, -1)], [552, 498], rtol=1e-9)
    assert found.x[-1, 3] == 0
    assert found.routes[-1].tolist() == [[True, True, True, False, True]]


def test_each_quirk_of_the_format_is_read_right(tmp_path, x64):
    """Node 3 is a zone, so the short way through it is closed. On the others 10·a = 10·(1 + (b/2)²), with a + b = 4."""
    found = rx.solve_nash(from_files(tmp_path), np.zeros(6))
    assert_allclose(found.x, [1, 0, 2, 2, 2, 2], atol=1e-8)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("net", "\t1\t5\t2", "\t1\t5\t0", "line 12: the link from 1 to 5 has no capacity"),
        ("net", "LINKS> 6", "LINKS> 7", "line 4: <NUMBER OF LINKS> is 7, but the file has 6"),
        ("net", "\t4\t0\t0\t1;\n", "\t4\t0", "line 13 is cut short"),
        ("net", "\t10\t", "\tten\t", "line 12: 'ten' is not a number"),
        ("net", "\t10\t", "\t-10\t", "line 12: .* has a negative"),
        (
            "trips",
            "7.0;     2 :     4.0;  3 : 1.0;\nOrigin 2\n    1 :      0.0",
            "11;\nOrigin 2\n1 : 1",
            "line 8: .* no route",
        ),
        ("trips", "  3 : 1.0;", "", "line 2: <TOTAL OD FLOW> is 12, but the trips add up to 11"),
        ("trips", "1 :      0.0;", "1 :  ", "line 8 is cut short"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(file, old, new, message, tmp_path):
    with pytest.raises(rx.InputError, match=message):
        from_files(tmp_path, **{file: {"net": NET, "trips": TRIPS}[file].replace(old, new)})


def test_random_damage_to_the_files_is_read_or_refused(tmp_path):
    rng, refused = np.random.default_rng(0), 0
    for _ in range(400):
        texts = [NET, TRIPS]
        k, at = rng.integers(2), rng.integers(len(TRIPS))
        at = at * len(texts[k]) // len(TRIPS)
        texts[k] = texts[k][:at] + rng.choice([*"~;:<>-e.09 \n", "", "1e999", "nan"]) + texts[k][at + rng.integers(3) :]
        try:
            with quiet():
                assert np.isfinite(from_files(tmp_path, *texts).roads).all()
        except rx.InputError:
            refused += 1
    assert 50 < refused < 350


def test_tables_and_graphs_give_the_same_network(tmp_path):
    game, columns = NINE.game, ["from", "to", "capacity", "free_flow_time", "b", "power"]
    links = pd.DataFrame(game.roads, columns=columns).astype({"from": int, "to": int})
    links.iloc[:, [3, 2, 0, 1]].rename(columns={"from": "Init node"}).to_csv(tmp_path / "links.csv", sep=";")
    pd.DataFrame(game.trips, columns=["Origin", "Destination", "Demand"]).to_csv(tmp_path / "trips.csv", index=False)
    graph = nx.from_pandas_edgelist(links, "from", "to", True, nx.DiGraph)
    pairs = {(origin, destination): trips for origin, destination, trips in game.trips}
    for given in [(tmp_path / "links.csv", tmp_path / "trips.csv"), (links, game.trips), (graph, pairs)]:
        other = rx.Game.from_roads(*given)
        assert sorted(other.roads.tolist()) == sorted(game.roads.tolist())
        assert (other.trips == game.trips).all()


def grid(seed):
    """Twelve nodes with two-way streets of mixed powers, in random units."""
    rng, streets = np.random.default_rng(seed), nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 4), 1)
    ends, (flow, time) = np.array(streets.to_directed().edges), 10 ** rng.uniform(-4, 4, 2)
    curves = rng.uniform([flow, time, 0.1], [5 * flow, 9 * time, 1], (len(ends), 3))
    links = np.column_stack([ends, curves, rng.choice([1, 2.5, 4, 6], len(ends))])
    trips = {(a, b): flow * rng.uniform(0.5, 3) for a in (1, 6, 12) for b in (4, 7, 9)}
    return rx.Game.from_roads(links, trips), time * rng.uniform(0, 5, len(ends))


def test_no_trip_in_a_random_network_has_a_shorter_route(x64):
    for seed in range(20):
        game, tolls = grid(seed)
        found, (tail, head, capacity, free, b, power) = rx.solve_nash(game, tolls), game.roads.T
        x = np.asarray(found.x)
        costs, graph = free * (1 + b * (x / capacity) ** power) + tolls, nx.DiGraph()
        graph.add_weighted_edges_from(zip(tail, head, costs, strict=True))
        least = sum(trips * nx.dijkstra_path_length(graph, start, end) for start, end, trips in game.trips)
        assert found.converged
        assert_allclose(x @ costs, least, rtol=1e-9)
        for node in graph:
            (starts, ends), trips = node == game.trips[:, :2].T, game.trips[:, 2]
            assert_allclose(x @ (head == node) - x @ (tail == node), trips @ ends - trips @ starts, atol=1e-9 * x.max())


def test_a_subsidy_that_pays_for_going_round_is_reported(x64):
    tolls = np.zeros((2, 18))
    tolls[0, 4], tolls[1, [4, 7]] = -10, -10  # from 5 to 6 alone, and both ways
    found = rx.solve_nash(NINE.game, tolls)
    assert found.status.tolist() == [rx.SolverStatus.CONVERGED, rx.SolverStatus.NEGATIVE_CYCLE]


@SLOW
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_the_flows_have_derivatives_in_the_tolls(derivative, x64):
    flows, tolls = jax.jit(lambda tolls: rx.solve_nash(NINE.game, tolls).x), np.linspace(0, 1, 18)
    assert_allclose(jax.jit(derivative(flows))(tolls), differences(flows, tolls, 1e-4), atol=1e-5)


@SLOW
def test_five_booths_are_learned_in_any_units_from_one_command(tmp_path):
    done = raidjax("run", "nine-node", "--out", tmp_path, "--json")
    assert_allclose(json.loads(done.stdout)["price_of_anarchy"], 2455.870 / 2253.918, rtol=1e-6)
    result, links = rx.open_result(tmp_path), pd.read_csv(tmp_path / "links.csv")
    assert_allclose(result.optimal_incentive, list(BOOTHS.values()), atol=1e-5)
    assert share_of_gain(result).min() > 0.99
    assert (links[["from", "to"]].values == NINE.game.roads[:, :2]).all()
    assert list(links.index[links.toll > 0]) == list(links.index[links.best_toll > 0]) == list(BOOTHS)
    assert_allclose(links.toll @ links.flow, result.revenue.mean(), rtol=1e-3)
    assert_allclose(rx.plot_outcome(result).axes[0].collections[1].get_array(), links.toll)

    units = [1, 1, 1000, 0.01, 1, 1]
    changes = {"game.roads": NINE.game.roads * units, "game.trips": NINE.game.trips * [1, 1, 1000]}
    assert share_of_gain(rx.simulate(NINE.replace(changes | {"noise.measurement.variance": 1e-6}))).min() > 0.99


@SLOW
def test_tolls_on_every_link_are_learned_and_none_is_a_subsidy():
    result = rx.simulate(NINE.replace({"prices": None}), 4)
    assert share_of_gain(result).min() > 0.99
    assert result.probes.max() <= 300
    assert result.toll.min() >= 0


@SLOW
def test_tolls_are_learned_from_flows_that_are_read_with_noise():
    result = rx.simulate(NINE.replace({"noise.response.variance": 0.25}), 4)
    assert share_of_gain(result).min() > 0.99


def test_endogenous_noise_is_refused_where_trials_are_repeated_to_cure_it():
    with pytest.raises(rx.InputError, match="decides which routes are in use"):
        rx.simulate(NINE.replace({"noise.endogenous.variance": 0.25}))


@SLOW
def test_it_learns_to_empty_braess_middle_link():
    result = rx.simulate(BRAESS)
    assert (result.final_response.sel(action="3→4") == 0).all()
    assert_allclose(result.optimal_social_cost + result.excess_cost[:, -1], 498, atol=0.01)


@SLOW
def test_linear_costs_do_not_identify_the_optimum():
    with pytest.warns(rx.RaidWarning, match="linear costs, which don't identify the optimum"):
        rx.simulate(BRAESS.replace({"goal": None}), 1, 1)


def test_the_policy_is_told_nothing_that_depends_on_the_costs():
    slower = NINE.game.roads * np.column_stack([np.ones((18, 3)), np.linspace(1, 3, 18), np.full(18, 2), np.ones(18)])
    first, second = (
        prepare(NINE.replace({"prices": None, "game.roads": each})).task for each in (NINE.game.roads, slower)
    )
    assert not np.allclose(first.target, second.target)
    jax.tree.map(np.testing.assert_array_equal, first.public, second.public)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"game.roads": [[k, k + 1, 1, 1] for k in range(2500)]}, "from 1 to 2,500 nodes; it has 2,501"),
        ({"game.roads": [[1, 2, 1, 1]] * 5001}, "from 1 to 5,000 links; it has 5,001"),
        ({"game.distance_factor": 0.1}, "needs each link's length"),
        ({"game.changes": [{"at": 9}]}, "changes nothing; give it closed, trips or trip_factor"),
        ({"game.changes": [{"at": 9, "closed": [[5, 2]]}]}, "at 9, there is no link from 5 to 2"),
        ({"game.changes": [{"at": 9, "closed": [[7, 3], [8, 3]]}]}, "at 9, .* from 1 to 3 have no route"),
        ({"game.changes": [{"at": 9, "trips": [[1, 3, -1]]}]}, "at 9, row 1: .* are negative"),
        ({"game.trips": [[3, 1, 5]]}, "row 1: the trips from 3 to 1 have no route"),
        ({"game.trips": None}, "needs both game.roads and game.trips"),
        ({"prices.links": [[2, 5], [5, 2]]}, "entry 2, from 5 to 2: there is no such link"),
        ({"prices": {"kind": "common"}}, "on roads a price is a link's toll"),
        ({"goal.social_cost": "x1"}, "total travel time"),
        ({"goal.target": 1}, "does not carry the trips"),
        ({"policy.kind": "gradient-estimate"}, "always obey an equation"),
        ({"policy.degree": 2}, "no policy.degree"),
    ],
)
def test_what_does_not_fit_a_road_network_is_refused(changes, message):
    with pytest.raises(rx.InputError, match=message):
        NINE.replace(changes)
