"""The one way in for a graph: a table of its edges, from that or from a networkx graph or a sparse matrix."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from raidjax.errors import InputError
from raidjax.tabular.headers import Column, key
from raidjax.tabular.labels import Label, to_label
from raidjax.tabular.options import Options
from raidjax.tabular.table import Table
from raidjax.tabular.tables import read_table

TAIL = Column("from", "source initnode fromnode fromnodeid tail tailnode anode node1 src u i")
HEAD = Column("to", "target termnode tonode tonodeid head headnode bnode node2 dst v j")


def read_edges(given: Any, name: str, columns: Sequence[Column], directed: bool) -> tuple[Table, list[Label] | None]:
    """The ends `from` and `to` with some more columns, and the nodes if the source lists them.

    Where the edges are to be `directed`, one of a networkx graph that has no direction goes each way.
    """
    graph, options = Options.split(given, name)
    nodes, rows, columns = None, graph, [TAIL, HEAD, *columns]
    if hasattr(graph, "is_directed"):
        if graph.is_directed() and not directed:
            raise InputError(f"{name} must have no directions; pass graph.to_undirected()")
        nodes, rows = list(map(to_label, graph)), list((graph.to_directed() if directed else graph).edges(data=True))
        if len(set(nodes)) < len(nodes):
            raise InputError(f"{name} has two nodes with the same label, as a number and as a text")
    elif hasattr(graph, "tocoo") and not directed:
        rows = _entries(graph, name)
    elif hasattr(graph, "__iter__") and type(graph).__module__.startswith("networkx"):  # a view of the edges
        rows = list(graph)
    listed = isinstance(rows, list | tuple | np.ndarray)
    if listed and not len(rows):
        return Table(name, {"from": np.zeros(0), "to": np.zeros(0)}, {}, (), options), nodes
    if listed and all(isinstance(row, tuple) and len(row) == 3 and isinstance(row[2], Mapping) for row in rows):
        rows = [_record(*row) for row in rows]
    given = {**given, next(each for each in given if key(each) == "file"): rows} if Options.are_in(given) else rows
    unit = "edge" if listed and not (directed and nodes is None) else "row"
    return read_table(given, name, columns, by_order=not directed, unit=unit), nodes


def _record(tail: Any, head: Any, attributes: Mapping[Any, Any]) -> dict[Any, Any]:
    ends = {*TAIL.keys, *HEAD.keys}
    return {"from": to_label(tail), "to": to_label(head)} | {
        name: value for name, value in attributes.items() if key(name) not in ends
    }


def _entries(matrix: Any, name: str) -> np.ndarray:
    """The edges of a symmetric matrix. Repeated entries add up, as they do in SciPy."""
    matrix = matrix.tocsr().astype(float)
    matrix.sum_duplicates()
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{name} must be a square matrix; got shape {matrix.shape}")
    for row, column in zip(*(matrix != matrix.T).nonzero(), strict=True):
        raise InputError(f"{name} must be symmetric, and is not between agents {row + 1} and {column + 1}")
    entries = matrix.tocoo()
    return np.column_stack([entries.row + 1, entries.col + 1, entries.data])[
        (entries.row <= entries.col) & (entries.data != 0)
    ]
