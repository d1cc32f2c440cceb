"""Refusing constraints that can't be met, by naming them."""

from typing import Any

import jax
import numpy as np

from raidjax.errors import InputError
from raidjax.numerics.precision import float64
from raidjax.problem.constraints import Constraints

_SLACK = 1e-9
_BOX = " between game.lower and game.upper"


def check_feasible(constraints: Constraints, lower: Any, upper: Any, where: str = _BOX) -> None:
    """Raise `InputError` unless some point of the box meets all the constraints, whose arrays are NumPy's."""
    from scipy import optimize, sparse

    (blocks, k, m), rows = constraints.own.shape, constraints.own_bound.size + len(constraints.shared_bound)
    own = sparse.bsr_array((constraints.own, np.arange(blocks), np.arange(blocks + 1))) if k else (0, blocks * m)
    matrix = sparse.vstack([sparse.csr_array(own), sparse.csr_array(constraints.shared)], "csr")
    matrix.eliminate_zeros()
    bound, equal = np.append(constraints.own_bound, constraints.shared_bound), constraints.equations
    if not (finite := np.isfinite(abs(matrix).sum(1) + bound)).all():
        raise InputError(f"{_describe(constraints, ~finite)} has a coefficient that is not a finite number")

    # In the box's own units, with each row of size one. A side far longer than the rows call for is no unit.
    start, side = np.clip(0, lower, upper), upper - lower
    reach = np.max(abs(bound - matrix @ start) / np.maximum(abs(matrix).sum(1), 1e-300) * (abs(matrix).sum(1) > 0))
    side = np.where((side > 0) & (side / 1e3 < (reach or np.inf)), side, reach or 1)
    size = abs(matrix) @ side
    size, low, high = np.where(size > 0, size, 1), (lower - start) / side, (upper - start) / side
    bound, matrix = (bound - matrix @ start) / size, sparse.diags_array(1 / size) @ matrix @ sparse.diags_array(side)
    rising, falling = matrix.maximum(0).copy(), matrix.minimum(0).copy()  # SciPy 1.15 would let them share indices
    for part in (rising, falling):
        part.eliminate_zeros()  # which would make NaN of an infinite bound
    alone = (rising @ low + falling @ high > bound + _SLACK) | (
        equal & (rising @ high + falling @ low < bound - _SLACK)
    )
    if alone.any():
        raise InputError(f"{_describe(constraints, alone)} can't be met{where}")
    if k + len(constraints.shared_bound) == 1:
        return
    # Find the least that all rows must be loosened by. Those with a multiplier are then the ones at odds.
    sides, numbers = sparse.vstack([matrix, -matrix[equal]]), np.append(np.arange(rows), np.flatnonzero(equal))
    found = optimize.linprog(
        np.append(np.zeros(len(side)), 1),
        sparse.hstack([sides, -np.ones((len(numbers), 1))]),
        np.append(bound, -bound[equal]),
        bounds=np.column_stack([np.append(low, 0), np.append(high, np.inf)]),
    )
    if found.success and found.fun > _SLACK:
        at_odds = np.isin(np.arange(rows), numbers[abs(found.ineqlin.marginals) > _SLACK])
        raise InputError(f"{_describe(constraints, at_odds, 4)} can't all be met{where}")


def check_met(constraints: Constraints, x: Any, side: Any, name: str) -> None:
    """Raise `InputError` unless a point meets the constraints, but for the digits that people type."""
    with float64(), jax.core.eval_context():
        excess, size = constraints.times(x) - constraints.bound, constraints.entrywise(abs).times(side)
        broken = np.asarray(np.where(constraints.equal, abs(excess), excess) > 1e-6 * size)
    if broken.any():
        raise InputError(f"{name} breaks {_describe(constraints, broken)}")


def _describe(constraints: Constraints, faulty: Any, most: int = 1) -> str:
    """The first few constraints that have a faulty row, each with the first agent for whom it has."""
    named = [
        group.name + f" of agent {flags.any(1).argmax() + 1}" * (len(flags) > 1)
        for group, flags in zip(constraints.groups, constraints.as_written(faulty), strict=True)
        if flags.any()
    ]
    return " and ".join(named[:most])
