"""A population's types and edges are matched by label, in whatever form they come."""

import tomllib

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import raidjax as rx
from raidjax.studies.provenance import plain_tables, to_toml
from tests.tabular.forms import FORMS, random_labels, shuffled, workbook, written

COST = "x^2/2 - x*(value + 0.2*neighbours)"
PATH = [[1, 2], [2, 3]]
PLAIN, DOUBLED = [1.609, 3.043, 3.609], [3.118, 5.294, 5.118]


def peers(network=PATH, value=(1, 2, 3), **more):
    return rx.Game.from_population(COST, 0, 9, **{"types": {"value": value}, "network": network} | more)


def equilibrium(game):
    """By plain linear algebra, since no bound is active."""
    scope = game.scope()
    return np.linalg.solve(np.eye(game.n) - 0.2 * scope.network.table, scope.types["value"])


def by_label(game):
    return dict(zip(game.action_names(), equilibrium(game).round(3), strict=True))


@pytest.fixture
def file(tmp_path):
    return lambda text, name="table.csv": written(tmp_path / name, text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("from,to,value\n1,2,2\n2,3,2\n", DOUBLED),
        ("weight,a,b\n2,1,2\n2,2,3\n", DOUBLED),
        ("Peers, 2024\nfrom,to\n1,2\n2,3\n", PLAIN),
        ("Peers, 2024\n1 2\n2 3\n", PLAIN),
        ("from,to,weight\n,-,(calls/day)\n1,2,2\n2,3,2\n\nSource: a survey\n", DOUBLED),
        ("init_node,term_node\n1,2\n2,3\n", PLAIN),
        ("1 2 {}\n2 3 {}\n", PLAIN),
        ("1 2 {'weight': 2}\n2 3 {'colour': 'red, dark', 'weight': np.float64(2.0)}\n", DOUBLED),
        ("# A graph\n# FromNodeId\tToNodeId\n0\t1\n1\t2\n", PLAIN),
        ("# from to weight\n1.000000e+00 2.000000e+00 2\n2.000000e+00 3.000000e+00 2\n", DOUBLED),
        ("10000000001,10000000002\n10000000002,10000000003\n", PLAIN),
        ("Source,Target,Type,Id,Label,Weight\n1,2,Undirected,0,,2\n2,3,Undirected,1,,2\n", DOUBLED),
    ],
    ids=lambda _: "",
)
def test_edge_lists_as_they_are_saved(file, text, expected):
    assert_allclose(equilibrium(peers(file(text))), expected, atol=1e-3)


@pytest.mark.parametrize(
    ("network", "expected"),
    [
        (pd.DataFrame({"weight": [2, 2], "target": [2, 3], "source": [1, 2]}), DOUBLED),
        (pd.DataFrame(PATH), PLAIN),
        (nx.Graph([("2", "3"), ("2", "1")]), PLAIN),
        (nx.Graph([(1, 2, {"value": 2}), (2, 3, {"value": 2})]), DOUBLED),
        (nx.Graph([(1, 2, {"weight": 2}), (2, 3, {"weight": 2})]).edges(data=True), DOUBLED),
        (sparse.csr_array((np.ones(8), [1, 1, 0, 2, 0, 2, 1, 1], [0, 2, 6, 8]), (3, 3)), DOUBLED),
        ({"file": pd.DataFrame({"from": [1, 2], "to": [2, 3], "km": 2}), "columns": {"weight": "km"}}, DOUBLED),
        ({"file": nx.Graph([(1, 2, {"km": 2}), (2, 3)]), "ignore": "km"}, PLAIN),
    ],
    ids=lambda _: "",
)
def test_edges_in_memory(network, expected):
    assert_allclose(equilibrium(peers(network)), expected, atol=1e-3)


def test_types_are_matched_by_label(file):
    path = file("agent,value\n3,3\n1,1\n2,2\n")
    for types in (
        {"value": {"file": path}},
        path,
        {"value": {3: 3, 1: 1, 2: 2}},
        {"value": pd.read_csv(path, index_col=0).value},
    ):
        assert by_label(peers(types=types)) == dict(zip("123", PLAIN, strict=True))


def test_total_may_be_a_name_and_edges_may_count_the_rows(file):
    types = {"file": file("site,value\nShell,1\nTotal,2\nEsso,3\n")}
    for network in (PATH, [["Total", "Esso"], ["Shell", "Total"]]):
        assert by_label(peers(network, types)) == dict(zip(["Shell", "Total", "Esso"], PLAIN, strict=True))


def test_a_column_of_any_name_labels_the_agents_if_the_edges_use_it(file):
    types = {"file": file("value,household,note\n3,507,c\n1,101,a\n2,333,b\n")}
    assert by_label(peers([[101, 333], [333, 507]], types)) == dict(zip(["101", "333", "507"], PLAIN, strict=True))


@pytest.mark.parametrize(
    ("edges", "types", "message"),
    [
        ("from,to\n", None, "has no rows"),
        ("from,to,km\n1,2,2\n2,3,2\n", None, r'column km.*columns = \{weight = "km"\}.*ignore = \["km"\]'),
        ("from,to,type\n1,2,Directed\n", None, "row 2, column type: the edge has a direction"),
        ("from,to\n1,2\n2,\n", None, "row 3, column to has no value"),
        ("from,to,weight\n1,2,2\n2,3,2\nTotal,5,4\n", None, "row 4, column from: Total seems to sum up"),
        ("from,to\n1,2\n2,4\n", None, "row 3: the edge from 2 to 4 has an end that is no agent"),
        ("from,to\nAl,Bo\nBo,Cy\n", None, "nothing says whose each entry of game.types.value is"),
        ("one,other\nAl,Bo\nBo,Cy\n", None, "row 1 may be a header or data"),
        ("1 2 {'weight': __import__('os').getpid()}\n", None, "row 1 is not an edge"),
        ("from,to\nAl,Bo\nBo,Di\n", "name,value\nAl,1\nBo,2\nCy,3\n", "from Bo to Di has an end that is no agent"),
        (None, "agent,value\n1,1\n2,2\n2,3\n", "row 4: the agent 2 is there already"),
        (None, "household,value\n3,3\n1,1\n2,2\n", r'columns = \{agent = "household"\}'),
        (None, "site,value\nA,1\nB,2\nC,3\nTotal,6\n", "row 5, column site: Total seems to sum up"),
        (None, "site,value\nA,1\nRoyal Dutch Shell,\nC,3\n", "row 3, column value has no value"),
        (None, 'agent,value\n1,"1,800"\n2,2\n3,3\n', r'game.types.value = \{file = …, decimal = "."\}'),
    ],
    ids=lambda _: "",
)
def test_what_is_in_doubt_is_named(file, edges, types, message):
    with pytest.raises(rx.InputError, match=message):
        peers(file(edges) if edges else PATH, {"file": file(types, "types.csv")} if types else [1, 2, 3])


def test_the_options_that_are_advised_settle_it(file):
    path = file('household,value\n3,"3,000"\n1,"1,000"\n2,"2,000"\n')
    game = peers(value={"file": path, "columns": {"agent": "household"}, "decimal": ","})
    assert_allclose(equilibrium(game), PLAIN, atol=1e-3)
    assert peers(value={"file": path, "ignore": ["household"], "decimal": "."}).types["value"].tolist() == [
        3e3,
        1e3,
        2e3,
    ]


def test_one_workbook_may_hold_the_edges_and_the_types(tmp_path):
    edges, types = (
        pd.DataFrame(PATH, columns=["from", "to"]),
        pd.DataFrame({"agent": [3, 1, 2], "value": [3, 1, 2], "age": 9}),
    )
    book = workbook(tmp_path / "book.xlsx", types=types, edges=edges)
    assert_allclose(equilibrium(peers(book, {"file": book})), PLAIN, atol=1e-3)
    book = workbook(book, old=edges, new=edges.assign(weight=2))
    with pytest.raises(rx.InputError, match=r"in sheet old and in sheet new.*sheet = "):
        peers(book)
    assert_allclose(equilibrium(peers({"file": book, "sheet": "new"})), DOUBLED, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_no_order_of_rows_or_columns_and_no_labels_or_form_change_the_answer(tmp_path, seed):
    rng = np.random.default_rng(seed)
    for form in [*FORMS.values()] * 2:
        graph, values = nx.gnm_random_graph(7, 8, rng), rng.uniform(1, 2, 7)
        (tails, heads), weights = np.transpose(graph.edges), rng.uniform(0.1, 0.5, 8)
        matrix = sparse.coo_array((weights, (tails, heads)), (7, 7)).toarray()
        expected, labels = np.linalg.solve(np.eye(7) - 0.2 * (matrix + matrix.T), values), random_labels(rng, 7)
        edges = shuffled(rng, source=[labels[k] for k in tails], target=[labels[k] for k in heads], weight=weights)
        types = form(shuffled(rng, agent=labels, value=values, age=rng.random(7)), tmp_path / "types")
        as_graph = nx.Graph(
            [(a, b, {"weight": w}) for a, b, w in zip(edges.source, edges.target, edges.weight, strict=True)]
        )
        for network in (form(edges, tmp_path / "edges"), as_graph):
            game = peers(network, {"file": types})
            again = rx.Game.from_table(tomllib.loads(to_toml(game)))
            for each in (game, again, rx.Game.from_table(game.to_table())):
                found = dict(zip(each.action_names(), equilibrium(each), strict=True))
                assert_allclose([found[str(label)] for label in labels], expected, rtol=1e-12)


SITES = {"Shell": 1, "Total": 2, "Esso": 3}


def test_bounds_targets_and_later_types_are_matched_by_label_too():
    backwards = dict(reversed(SITES.items()))
    game = peers(value=SITES).to_table() | {"upper": backwards, "changes": [{"at": 5, "types": {"value": backwards}}]}
    goal = {"target": pd.Series(backwards) / 2, "changes": [{"at": 9, "target": backwards}]}
    experiment = rx.Experiment(game, goal)
    game, goal = experiment.game, experiment.goal
    for values in (game.upper, game.versions()[1]["value"], 2 * goal.target, goal.changes[0].target):
        assert values.tolist() == [1, 2, 3]
    with pytest.raises(rx.InputError, match=r"goal\.target has BP, which is none of the actions: Shell, Total, Esso"):
        experiment.replace({"goal.target": {"Shell": 1, "Total": 1, "BP": 1}})


def test_what_is_left_of_pandas_row_numbers_does_not_reorder_the_agents():
    frame = pd.DataFrame({"value": [3, 9, 1, 2]}).sort_values("value")[:3]
    assert_allclose(equilibrium(peers(value=frame.value)), PLAIN, atol=1e-3)


def test_another_network_brings_its_own_labels_and_labels_are_in_no_fingerprint():
    experiment = rx.Experiment(peers(nx.path_graph(3)), {"target": 1})
    assert experiment.replace({"game.upper": 5}).game.action_names() == ["0", "1", "2"]
    numbered = experiment.replace({"game.network": PATH})
    assert numbered.game.action_names() == ["x1", "x2", "x3"]
    assert plain_tables(experiment, labelled=False) == plain_tables(numbered)


@pytest.mark.slow
def test_results_and_figures_carry_the_labels(tmp_path):
    game = rx.Game.from_population(
        "sum(x^2/2 - value*x)", -9, 9, size=2, types={"value": SITES}, action_labels=["day", "$n^$"]
    )
    experiment = rx.Experiment(
        game, {"social_cost": "sum((x - 1)^2)"}, policy={"kind": "oracle"}, prices={"kind": "common"}
    )
    rx.save_result(rx.simulate(experiment, 1, 5), tmp_path / "result.nc")
    result = rx.open_result(tmp_path / "result.nc")
    assert result.action.values.tolist()[:3] == ["Shell: day", "Shell: $n^$", "Total: day"]
    assert result.final_incentive.sel(price="day").item() == pytest.approx(1, abs=1e-6)
    figure = rx.plot_outcome(result)
    figure.savefig(tmp_path / "outcome.png")
    assert [text.get_text() for text in figure.axes[0].get_xticklabels()] == ["day", "$n^$"]


@pytest.mark.slow
def test_a_live_planner_is_told_and_reports_by_label():
    planner = rx.Planner({"game": {"lower": 0, "upper": 9, "labels": list(SITES)}, "goal": {"target": SITES}})
    planner.ask()
    planner.tell(dict(reversed(SITES.items())))
    assert planner.history[["x1", "x2", "x3"]].to_numpy().tolist() == [[1, 2, 3]]
    assert planner.status().actions == list(SITES)


def test_a_spec_finds_its_tables_and_reads_unicode_minus_signs(file):
    file("agent,value\n3,3\n1,1\n2,2\n", "types.csv")
    game = f'cost = "{COST}"\nlower = −1\nupper = 9\ntypes = "types.csv"\nnetwork = [["1", "2"], ["2", "3"]]'
    assert_allclose(
        equilibrium(rx.load(file(f"[game]\n{game}\n[goal]\ntarget = 1", "spec.toml")).game), PLAIN, atol=1e-3
    )


def test_a_copy_with_other_labels_or_types_keeps_the_order_of_its_agents():
    experiment = rx.Experiment(peers(nx.path_graph(SITES)), {"target": 1})
    renamed = experiment.replace({"game.labels": ["Total", "Shell", "Esso"]}).game
    assert by_label(renamed) == dict(zip(["Total", "Shell", "Esso"], PLAIN, strict=True))
    retyped = experiment.replace({"game.types.value": dict(sorted(SITES.items()))}).game
    assert list(by_label(retyped).items()) == list(zip(SITES, PLAIN, strict=True))
