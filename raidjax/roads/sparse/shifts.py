"""The directions in which trips can shift among their routes in use, and how the flows give way along those.

Each link in use beyond a spanning tree of an origin's closes one cycle, if directions are ignored. A cycle adds flow to
the links that point its way, and takes it off the others. Origins share most of their cycles, and those are short.
"""

import numpy as np
import scipy.linalg
from scipy import sparse

from raidjax.roads.sparse.graph import NONE, Graph, compiled

_DEPENDENT = 1e-7
"""A cycle is a sum of others if its squared distance from their span is below this. Its entries are 0, 1 and -1."""
_SLACK = 1e-13
"""As a share of the mean slope, one that every link has. Routes of equal and constant cost then keep their trips."""


@compiled
def _span(graph: Graph, used: np.ndarray, origin: int, tree: np.ndarray, depth: np.ndarray) -> None:
    """Fill in a tree of an origin's links in use, breadth first, and the depth of each node in it or else -1."""
    queue, front, count = np.empty(len(tree), np.int64), 0, 1
    tree[:], depth[:], depth[origin], queue[0] = NONE, -1, 0, origin
    while front < count:
        node, front = queue[front], front + 1
        for place in range(graph.first_leaving[node], graph.first_leaving[node + 1]):
            link = graph.leaving[place]
            end = graph.head[link]
            if used[link] and depth[end] < 0:
                tree[end], depth[end], queue[count], count = link, depth[node] + 1, end, count + 1


@compiled
def _close(graph: Graph, link: int, tree: np.ndarray, depth: np.ndarray, cycle: np.ndarray) -> int:
    """Write the cycle that a link closes, and return its length. A link against its way is written as ~link."""
    behind, ahead, cycle[0], length = graph.tail[link], graph.head[link], link, 1
    while behind != ahead:
        if depth[behind] > depth[ahead]:
            cycle[length], behind = tree[behind], graph.tail[tree[behind]]
        else:
            cycle[length], ahead = ~tree[ahead], graph.tail[tree[ahead]]
        length += 1
    return length


@compiled
def _cycles(graph: Graph, origins: np.ndarray, routes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cycles of all the origins, one after another, and where each begins."""
    nodes = len(graph.first_leaving) - 1
    tree, depth = np.empty(nodes, np.int64), np.empty(nodes, np.int64)
    members, starts, count = np.empty(4 * nodes, np.int64), np.zeros(routes.sum() + 1, np.int64), 0
    for k in range(len(origins)):
        _span(graph, routes[k], origins[k], tree, depth)
        for link in range(routes.shape[1]):
            if routes[k, link] and depth[graph.tail[link]] >= 0 and tree[graph.head[link]] != link:
                if starts[count] + nodes > len(members):
                    members = np.concatenate((members, members))
                starts[count + 1] = starts[count] + _close(graph, link, tree, depth, members[starts[count] :])
                count += 1
    return members[: starts[count]], starts[: count + 1]


def cycles(graph: Graph, origins: np.ndarray, routes: np.ndarray) -> sparse.csr_array:
    """Rows that span every shift, of which no two are alike."""
    members, starts = _cycles(graph, origins, routes)
    rows = sparse.csr_array(
        (np.where(members < 0, -1.0, 1.0), np.where(members < 0, ~members, members), starts),
        (len(starts) - 1, routes.shape[1]),
    )
    # Sums of whole numbers of this size are exact, so that equal rows have equal marks.
    marks = abs(rows @ np.random.default_rng(0).integers(2**40, size=(routes.shape[1], 2)).astype(float))
    return rows[np.unique(marks[:, 0] + 1j * marks[:, 1], return_index=True)[1]]


class Shifts:
    """With Z a basis of the shifts and D the links' slopes, the matrix Z(ZᵀDZ)⁻¹Zᵀ.

    It says how much flow each link loses to a cost on each. With slopes of one it is the projector on the shifts.
    """

    def __init__(self, graph: Graph, origins: np.ndarray, routes: np.ndarray, slopes: np.ndarray) -> None:
        rows = cycles(graph, origins, routes)
        order, rank = _independent(rows)
        self._basis = basis = rows[order[:rank]]
        slopes = np.nan_to_num(slopes, posinf=0)
        curvature = ((basis * slopes) @ basis.T).toarray()
        curvature[np.diag_indices(rank)] *= 1 + _SLACK
        curvature[np.diag_indices(rank)] += _SLACK * (np.median(slopes[slopes > 0]) if slopes.any() else 1)
        self._root = scipy.linalg.cholesky(curvature, check_finite=False)

    def __call__(self, costs: np.ndarray) -> np.ndarray:
        """That matrix times a vector."""
        return self._basis.T @ scipy.linalg.cho_solve((self._root, False), self._basis @ costs, check_finite=False)

    def matrix(self) -> np.ndarray:
        """The whole of it."""
        inverse = scipy.linalg.cho_solve((self._root, False), np.eye(len(self._root)), check_finite=False)
        return self._basis.T @ (self._basis.T @ inverse).T


def _independent(rows: sparse.csr_array) -> tuple[np.ndarray, int]:
    """An order of the rows, and how many of its first are a basis, by Cholesky's method with pivots."""
    if not rows.shape[0]:
        return np.zeros(0, int), 0
    order, rank = scipy.linalg.lapack.dpstrf((rows @ rows.T).toarray(), tol=_DEPENDENT, overwrite_a=True)[1:3]
    return order - 1, rank
