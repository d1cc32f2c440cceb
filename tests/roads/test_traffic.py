"""The equilibrium on networks as they are published, its derivatives, and its free directions."""

import itertools

import equinox as eqx
import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import orth

import raidjax as rx
from benchmarks.towns import town
from raidjax.roads.detours import Detours
from raidjax.roads.traffic import free_directions
from tests.support import differences

NINE = rx.load("nine-node").game


def odd_town(seed):
    """With constant times, no times, fractional and high powers, zones, and random units."""
    rng, game = np.random.default_rng(seed), town(seed, 30, 8, [0.3, 1, 2][seed % 3])
    links, (flow, time) = game.roads.copy(), 10 ** rng.uniform(-3, 3, 2)
    links[:, 3] = np.round(links[:, 3]) if seed % 2 else links[:, 3]  # which makes ties, and cycles of no time
    links[:, 4] *= rng.random(game.n) > 0.15
    links[:, 5] = rng.choice([0, 0.5, 1, 2.5, 4, 16.83], game.n)
    tolls = time * rng.uniform(-1, 1, game.n).clip(0) * (seed % 4 > 1)
    return links * [1, 1, flow, time, 1, 1], game.trips * [1, 1, flow], tolls


def test_no_trip_has_a_shorter_route_whatever_the_links(x64):
    solve = jax.jit(rx.solve_nash)
    for seed in range(12):
        links, trips, tolls = odd_town(seed)
        found, (tail, head, capacity, free, b, power) = solve(rx.Game.from_roads(links, trips), tolls), links.T
        x, graph = np.asarray(found.x), nx.DiGraph()
        costs = free * (1 + b * (x / capacity) ** power) + tolls
        graph.add_weighted_edges_from(zip(tail, head, costs, strict=True))
        assert found.converged
        assert_allclose(x @ costs, sum(n * nx.dijkstra_path_length(graph, a, b) for a, b, n in trips), rtol=1e-10)
        for origin, flows in zip(np.unique(trips[:, 0]), np.asarray(found.origin_flows), strict=True):
            own = trips[trips[:, 0] == origin]
            for node in set(graph) - {origin}:
                wanted = own[own[:, 1] == node, 2].sum()
                assert_allclose(flows @ (head == node) - flows @ (tail == node), wanted, atol=1e-12 * x.max())
            assert nx.is_directed_acyclic_graph(nx.DiGraph(zip(tail[flows > 0], head[flows > 0], strict=True)))


def test_a_subsidy_may_make_a_cycle_pay_while_it_is_empty(x64):
    """The street from 2 to 3 takes 1 + x each way, and pays 2 one way. The trips that it carries outweigh that."""
    game = rx.Game.from_roads(
        [[2, 3, 1, 1, 1, 1], [3, 2, 1, 1, 1, 1], [1, 2, 1, 1, 0, 1], [1, 3, 1, 3, 0, 1]], {(1, 3): 9}
    )
    found = rx.solve_nash(game, [-2.5, 0, 0, 0])
    assert found.converged
    assert_allclose(found.x, [3.5, 0, 3.5, 5.5])


def test_a_start_saves_steps_and_changes_no_answer(x64):
    game = town(1, 60, 15, 1.5)
    tolls = np.random.default_rng(0).uniform(0, 0.01, (2, game.n))
    first, cold = rx.solve_nash(game, 0 * tolls[0]), rx.solve_nash(game, tolls)
    warm = rx.solve_nash(game, tolls, first, tolerance=1e-12, max_steps=3)
    assert warm.converged.all()
    assert not rx.solve_nash(game, tolls, tolerance=1e-12, max_steps=3).converged.any()
    assert_allclose(warm.x, cold.x, atol=1e-6 * cold.x.max())
    assert_array_equal(rx.solve_nash(game, tolls).x, cold.x)
    with pytest.raises(rx.InputError, match="start has"):
        rx.solve_nash(NINE, np.zeros(18), first)


def test_tolls_that_are_no_numbers_are_reported(x64):
    tolls = np.zeros((3, 18))
    tolls[1:, 0] = np.nan, -np.inf
    assert rx.solve_nash(NINE, tolls).status.tolist() == [0, *[rx.SolverStatus.NOT_FINITE] * 2]


def test_single_precision_needs_no_64_bit_mode():
    found = rx.solve_nash(NINE, np.zeros(18, np.float32), progress=True)
    assert found.converged
    assert found.x.dtype == np.float32
    assert_allclose(found.x @ NINE.pseudo_gradient(found.x), 2455.870, rtol=1e-6)


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_the_flows_have_derivatives_in_the_links_own_numbers(derivative, x64):
    def flows(numbers):
        roads = jax.numpy.asarray(NINE.roads).at[:, 2:].mul(numbers.reshape(18, 4))
        return rx.solve_nash(eqx.tree_at(lambda game: game.roads, NINE, roads), np.linspace(0, 1, 18)).x

    slopes = jax.jit(derivative(flows))(np.ones(72))
    assert abs(slopes).reshape(-1, 4).max(0).min() > 0.1
    assert_allclose(slopes, differences(jax.jit(flows), np.ones(72), 1e-5), atol=1e-5)


def test_second_derivatives_in_the_tolls(x64):
    slope = jax.jit(jax.grad(lambda tolls: (rx.solve_nash(NINE, tolls).x ** 3).sum() / 1e4))
    tolls = np.linspace(0, 1, 18)
    assert_allclose(jax.jit(jax.jacfwd(slope))(tolls), differences(slope, tolls, 1e-5), atol=1e-5)


def test_the_free_directions_are_the_differences_between_routes_in_use(x64):
    game = town(2, 14, 6, 2)
    routes, ends = rx.solve_nash(game, np.zeros(game.n)).routes, list(map(tuple, game.roads[:, :2]))
    rows = []
    for origin, used in zip(np.unique(game.trips[:, 0]), np.asarray(routes), strict=True):
        graph = nx.DiGraph(itertools.compress(ends, used))
        for node in set(graph) - {origin}:
            paths = [[end in path for end in ends] for path in nx.all_simple_edge_paths(graph, origin, node)]
            rows += list(np.diff(np.array(paths, float), axis=0))
    basis = orth(np.transpose(rows))
    assert basis.shape[1] > 3
    assert_allclose(free_directions(game.map, routes), basis @ basis.T, atol=1e-10)


# Two ways for 30 trips, which take 10 + x and 20 + x/2. The first is 7 long, and the second has a toll of 8.
TWO = pd.DataFrame(
    {"from": 1, "to": 2, "capacity": [10, 40], "time": [10, 20], "b": 1, "power": 1, "length": [7, 1], "toll": [0, 8]}
)
TNTP = "{}<END OF METADATA>\n1 2 10 7 10 1 1 0 0 1 ;\n1 2 40 1 20 1 1 0 8 1 ;\n"


def test_lengths_and_tolls_count_by_their_factors_in_every_form(tmp_path, x64):
    (path := tmp_path / "net.tntp").write_text(TNTP.format("<DISTANCE FACTOR> 0.5\n<TOLL FACTOR> 2\n"))
    games = [
        rx.Game.from_roads(path, {(1, 2): 30}, toll_factor=0.25),
        rx.Game.from_roads(TWO, {(1, 2): 30}, distance_factor=0.5, toll_factor=0.25),
        rx.Game.from_roads(TWO.to_numpy(), {(1, 2): 30}, distance_factor=0.5, toll_factor=0.25),
    ]
    for game in (*games, rx.Game.from_table(games[0].to_table())):
        assert_allclose(rx.solve_nash(game, np.zeros(2)).x, [16, 14])  # 13.5 + x = 22.5 + (30 - x)/2


def test_tolls_that_drivers_would_not_heed_are_named(tmp_path):
    (path := tmp_path / "net.tntp").write_text(TNTP.format(""))
    with pytest.warns(rx.RaidWarning, match="game.toll_factor"):
        rx.Game.from_roads(path, {(1, 2): 30})
    assert rx.Game.from_roads(path, {(1, 2): 30}, toll_factor=0).map.charges is None
    with pytest.raises(rx.InputError, match=r"has tolls; give game\.toll_factor"):
        rx.Game.from_roads(TWO, {(1, 2): 30}, distance_factor=1)


@pytest.mark.slow
def test_distance_costs_society_and_a_toll_that_is_there_already_does_not():
    """The optimum has 13.5 + 2x = 20.5 + (30 - x). The toll on the second way calls for more on the first."""
    best = rx.best_prices(rx.Experiment(rx.Game.from_roads(TWO, {(1, 2): 30}, distance_factor=0.5, toll_factor=2)))
    x = 37 / 3
    assert_allclose(best.response, [x, 30 - x], rtol=1e-6)
    assert_allclose(best.social_cost, x * (13.5 + x) + (30 - x) * (20.5 + (30 - x) / 2))
    assert best.incentive.min() >= 0


@pytest.mark.parametrize("seed", range(3))
def test_a_route_that_wrong_times_take_for_a_short_cut_is_none_under_the_true_ones(seed, x64):
    game, rng = town(seed, 20, 6, 1), np.random.default_rng(seed)
    roads, true, tolls = game.map, game.times, rng.random(game.n)
    found, detours = rx.solve_nash(game, tolls), Detours.blank(game.n, float)
    seen = tolls, found.x, found.origin_flows > 0
    assert not detours.after(roads, true, *seen).links.any()

    wrong = true.plus(true.free * rng.uniform(-0.9, 2, game.n))
    detours = detours.after(roads, wrong, *seen)
    assert (detours.extra_costs(true) > -1e-9).all()
    assert_array_equal(detours.after(roads, wrong, *seen).links, detours.links)

    def distances(origin, links):
        graph = nx.DiGraph()
        graph.add_weighted_edges_from(
            zip(*roads.ends[:, links], np.asarray(wrong(found.x) + tolls)[links], strict=True)
        )
        return nx.single_source_dijkstra_path_length(graph, origin)

    savings = [
        taken - distances(origin, allowed)[node]
        for origin, allowed, used in zip(roads.origins, roads.allowed, np.asarray(seen[2]), strict=True)
        for node, taken in distances(origin, used).items()
    ]
    assert_allclose(detours.extra_costs(wrong)[0], -max(savings))
