"""A road network's columns are found by name, and none that could change the answer is passed over."""

import tomllib

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import raidjax as rx
from raidjax.studies.provenance import to_toml
from tests.tabular.forms import FORMS, random_labels, shuffled, workbook, written

TWO = pd.DataFrame({"from": 1, "to": 2, "capacity": 100, "free_flow_time": [10, 30]})
CURVED = TWO.assign(B=[1, 0.5], Power=[2, 1])
TRIPS = pd.DataFrame({"origin": [1], "destination": 2, "trips": 300})
TNTP = "<NUMBER OF LINKS> 2\n{}<END OF METADATA>\n1 2 100 7 10 1 2 ;\n1 2 100 7 30 0.5 1 ;\n"


def first_flow(roads, trips=TRIPS):
    """On the first of two parallel links, at which both take as long."""
    game = rx.Game.from_roads(roads, trips)
    (capacity, free, b, power), total = game.roads[:, 2:].T, game.trips[0, 2]

    def gap(flow):
        return np.subtract(*free * (1 + b * ([flow, total - flow] / capacity) ** power))

    return total if gap(total) < 0 else brentq(gap, 0, total)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("frame", "flow"),
    [
        (CURVED, 190.8),
        (TWO.assign(power=[2, 1]), 300),
        (TWO.assign(VDF_alpha1=[1, 0.5], VDF_beta1=[2, 1], link_id=[7, 8], name="High St", toll=0), 190.8),
        (CURVED.rename(columns={"from": "init_node", "to": "term_node", "capacity": "Capacity (veh/h)"}), 190.8),
    ],
    ids=range(4),
)
def test_columns_are_found_by_name_in_every_form(tmp_path, form, frame, flow):
    assert first_flow(FORMS[form](frame, tmp_path / "links")) == pytest.approx(flow, abs=0.05)


@pytest.mark.parametrize("form", ["frame", "csv"])
@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (CURVED.drop(columns="capacity"), "has no column capacity"),
        (CURVED.assign(lanes=[2, 1]), r'column lanes.*game.roads = \{file = …, ignore = \["lanes"\]\}'),
        (CURVED.assign(toll=[2, 0]), "column toll"),
        (CURVED.assign(allowed_uses=["car", "bus"]), "column allowed_uses"),
        (CURVED.assign(direction=["N", "S"]), "column direction must be one of"),
        (CURVED.assign(**{"from": [1, 2], "to": [2, 1], "oneway": False}), "the link from 2 to 1 is listed too"),
        (CURVED.assign(capacity="1,800", B=1), r'1,800 may have a decimal mark.*decimal = "."'),
        (CURVED.assign(B=[1, None]), "column b has no value"),
    ],
    ids=range(8),
)
def test_what_could_change_the_answer_is_named(tmp_path, form, frame, message):
    with pytest.raises(rx.InputError, match=message):
        first_flow(FORMS[form](frame, tmp_path / "links"))


def test_the_advice_is_good():
    roads = {"file": CURVED.assign(capacity="1,800", lanes=2, B=1), "decimal": ".", "ignore": ["lanes"]}
    assert rx.Game.from_roads(roads, TRIPS).roads[:, 2].tolist() == [1800, 1800]


def test_directions_are_honoured():
    frame = pd.DataFrame({"a_node": [1, 3, 3], "b_node": [2, 2, 4], "direction": [0, -1, 1], "capacity": 9, "time": 1})
    assert rx.Game.from_roads(frame, {(1, 4): 5}).action_names() == ["1→2", "2→1", "2→3", "3→4"]


def test_links_and_trips_may_share_a_workbook(tmp_path):
    book = workbook(tmp_path / "town.xlsx", trips=TRIPS, links=CURVED)
    assert first_flow(book, book) == pytest.approx(190.8, abs=0.05)


def test_tags_and_titles_of_tntp_files_are_honoured_or_refused(tmp_path):
    links = written(tmp_path / "net.tntp", TNTP.format("<TOLL FACTOR> 0\n"))
    trips = written(tmp_path / "trips.tntp", "<TOTAL OD FLOW> 150\n<DEMAND MULTIPLIER> 2\nOrigin 1\n2 : 150;\n")
    assert first_flow(links, trips) == pytest.approx(190.8, abs=0.05)
    written(links, "~ init_node term_node free_flow_time capacity power b ;\n1 2 10 100 2 1 ;\n1 2 30 100 1 0.5 ;\n")
    assert first_flow(links, trips) == pytest.approx(190.8, abs=0.05)
    for tag in ("DEMAND MULTIPLIER", "PEAK FACTOR"):
        with pytest.raises(rx.InputError, match=f"line 2: raidjax does not use <{tag}>"):
            first_flow(written(links, TNTP.format(f"<{tag}> 0.5\n")), trips)


@pytest.mark.parametrize("seed", range(3))
def test_no_order_of_rows_or_columns_and_no_labels_or_form_change_the_network(tmp_path, seed):
    rng = np.random.default_rng(seed)
    for form in FORMS.values():
        labels, pairs = random_labels(rng, 6), list(nx.cycle_graph(6).to_directed().edges)
        tails, heads = ([labels[k] for k in ends] for ends in zip(*pairs, strict=True))
        numbers = dict(zip(["capacity", "free_flow_time", "b", "power"], rng.uniform(1, 3, (4, 12)), strict=True))
        links, counts = shuffled(rng, source=tails, target=heads, **numbers), rng.uniform(1, 2, 3)
        trips = form(shuffled(rng, origin=labels[:3], destination=labels[3:], trips=counts), tmp_path / "trips")
        nodes = form(shuffled(rng, node=labels, x=np.arange(6), y=0.5), tmp_path / "nodes")
        graph = nx.DiGraph((row.pop("source"), row.pop("target"), row) for row in links.to_dict("records"))
        for roads in (form(links, tmp_path / "links"), graph):
            game = rx.Game.from_roads(roads, trips, nodes=nodes)
            for each in (game, rx.Game.from_table(tomllib.loads(to_toml(game))), rx.Game.from_table(game.to_table())):
                rows = [each.action_names().index(f"{a}→{b}") for a, b in zip(tails, heads, strict=True)]
                assert_allclose(each.roads[rows, 2:].T, list(numbers.values()), rtol=1e-14)
                places = [each.map.node_names.index(label) for label in labels]
                origins = np.searchsorted(each.map.origins, places[:3])
                assert_allclose(each.map.trips[origins, places[3:]], counts, rtol=1e-14)
                assert {row[0]: row[1] for row in each.written("nodes", True)} == dict(
                    zip(labels, range(6), strict=True)
                )


@pytest.mark.slow
def test_a_study_on_named_nodes(tmp_path):
    roads = [["Home", "Work", 100, 10, 1, 2], ["Home", "$^$", 100, 20, 0.5, 2], ["$^$", "Work", 100, 10, 0, 1]]
    game = rx.Game.from_roads(roads, {("Home", "Work"): 300}, nodes={"Home": (0, 0), "Work": (2, 0), "$^$": (1, 1)})
    experiment = rx.Experiment(game, prices={"links": [["Home", "Work"]]}, policy={"kind": "oracle"})
    result = rx.simulate(experiment.replace({"game.roads[1,2]": 200}), 1, 5)
    first = rx.link_table(result).iloc[0]
    best = brentq(lambda x: 10 + 30 * (x / 100) ** 2 - 30 - 30 * ((300 - x) / 200) ** 2, 0, 300)
    assert (first["from"], first["to"], first.flow) == ("Home", "Work", pytest.approx(best, rel=1e-5))
    rx.plot_outcome(result).savefig(tmp_path / "map.png")
