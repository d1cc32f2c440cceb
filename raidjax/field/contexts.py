"""The context that a user gives for one round, or that a log gives for each of its rows."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from raidjax.config.checks import reals, refuse
from raidjax.config.expressions import FUNCTIONS
from raidjax.errors import InputError
from raidjax.field.campaign import Campaign
from raidjax.numerics.compilation import computed
from raidjax.problem.actions import Actions
from raidjax.problem.circumstances import Circumstances
from raidjax.problem.context import under

_KEPT_ROWS = 10**4
"""The most values of a log's column that stand for it in a spec."""


def checked_context(given: Any, names: Sequence[str]) -> dict[str, float]:
    """A value for each of these series and for no other, in their order."""
    given = {} if given is None else dict(given) if hasattr(given, "iloc") else given
    if not isinstance(given, Mapping):
        raise refuse("context", 'a dictionary such as {"temperature": 21}', given)
    for name in set(given) - set(names):
        choices = f"its series are {', '.join(names)}" if names else "there is no [context]"
        raise InputError(f"the context has no series {name}; {choices}")
    if missing := [name for name in names if name not in given]:
        raise InputError(f"the context lacks a value for {' and '.join(missing)}")
    numbers = {name: float(value) if isinstance(value, bool | np.bool_) else value for name, value in given.items()}
    return {name: float(reals(ge=-1e100, le=1e100)(numbers[name], f"context.{name}")) for name in names}


def series_name(title: str) -> str:
    """A name for a log's column that formulas could use."""
    name = re.sub(r"\W+", "_", title).strip("_")
    return name if name.isidentifier() and name not in FUNCTIONS and not re.fullmatch(r"x\d+", name) else f"_{name}"


def as_series(columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The table `[context]` that some columns of a log make."""
    series = {series_name(title): values[:: math.ceil(len(values) / _KEPT_ROWS)] for title, values in columns.items()}
    if len(series) < len(columns):
        raise InputError(f"the controls {', '.join(columns)} need names that differ in their letters or digits")
    return series


def circumstances(campaign: Campaign, values: Float[np.ndarray, "rows series"]) -> Circumstances | None:
    """Those of some rounds, stacked, if the campaign has a context."""
    if not campaign.context:
        return None
    values = np.reshape(values, (-1, len(campaign.context))).astype(float)
    return Circumstances(values, computed(_constraints, campaign.game, values) if campaign.game.constraints else None)


def _constraints(game: Actions, values: Any) -> Any:
    return jax.vmap(lambda row: under(game, row).box.constraints)(values)


def logged_controls(fitted: Any) -> dict[str, np.ndarray]:
    """The columns of any controls that a fit used."""
    return dict(zip(fitted["control"].values, fitted["controls"].values.T, strict=True)) if "controls" in fitted else {}
