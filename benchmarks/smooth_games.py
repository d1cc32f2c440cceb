"""Random games that no polynomial represents, and the faults of real agents, for trying a planner on."""

from typing import Any

import numpy as np

import raidjax as rx

_COORDINATES = (1, 2, 3)
FAULTS = ("lag", "noise", "shift")


def _marginal_cost(i: int) -> str:
    u = f"(x{i}/size{i})"
    own = (
        f"logs{i}*log({u} + near{i}) + exp{i}*exp(rate{i}*({u} - 1)) + root{i}*sqrt({u} + near{i})"
        f" + pole{i}*near{i}/(1 + near{i} - {u}) + 0.3*{u}"
    )
    others = "".join(f" + joint{i}{j}*x{j}/size{j}" for j in _COORDINATES if j != i)
    return f"money/size{i}*({own}{others} - level{i} - shift)"


def settings(seed: int, faults: tuple[str, ...] = (), common: bool = False, horizon: int = 10**5) -> dict[str, Any]:
    """One game, as changes to `experiment`. Each marginal cost mixes a logarithm, an exponential, a root and a pole.

    Money and actions are each in units from 1e-6 to 1e6. Half of the targets' entries are within 5% of a bound.
    The faults are an inertia of 0.02, readings that are off by 2% of the box, and a shift in the costs halfway.
    """
    rng = np.random.default_rng(seed)
    size = 10 ** rng.uniform(-6, 6) * rng.uniform(0.5, 2, 3)
    weights = rng.exponential(1, (4, 3)) * (rng.random((4, 3)) < 0.5)
    each = dict(zip(("logs", "exp", "root", "pole"), weights, strict=True))
    each |= {"near": 10 ** rng.uniform(-2, -0.5, 3), "rate": rng.uniform(2, 12, 3), "level": rng.uniform(-2, 3, 3)}
    values = {f"{name}{i}": row[i - 1] for name, row in (each | {"size": size}).items() for i in _COORDINATES}
    values |= {f"joint{i}{j}": rng.uniform(-0.14, 0.14) for i in _COORDINATES for j in _COORDINATES if i != j}
    values |= {"money": size[0] * 10 ** rng.uniform(-6, 6), "shift": 0}
    edge = rng.uniform(0.005, 0.05, 3)
    share = np.where(rng.random(3) < 0.5, rng.uniform(0.05, 0.95, 3), np.where(rng.random(3) < 0.5, edge, 1 - edge))
    return {
        "game.parameters": values,
        "game.upper": size,
        "game.changes": [{"at": horizon // 2, "parameters": {"shift": 0.5}}] if "shift" in faults else None,
        "goal": {"target": share * size} | ({"social_cost": _distance()} if common else {}),
        "dynamics": {"kind": "inertial", "rate": 0.02} if "lag" in faults else None,
        "noise": {"response": {"variance": (0.02 * size) ** 2}} if "noise" in faults else None,
        "prices": {"kind": "common"} if common else None,
    } | ({"game.parameters": values | {f"aim{i}": share[i - 1] for i in _COORDINATES}} if common else {})


def _distance() -> str:
    return " + ".join(f"(x{i}/size{i} - aim{i})^2" for i in _COORDINATES)


def experiment(seed: int, faults: tuple[str, ...] = (), common: bool = False) -> rx.Experiment:
    """It names no policy."""
    given = settings(seed, faults, common)
    game = {key.removeprefix("game."): given.pop(key) for key in list(given) if key.startswith("game.")}
    game |= {"marginal_costs": [_marginal_cost(i) for i in _COORDINATES], "lower": 0}
    return rx.Experiment.from_table({name: table for name, table in given.items() if table} | {"game": game})
