"""What figures write on their axes. Whatever a user wrote stays plain text."""

from typing import Any

import xarray as xr

VARIABLES = {
    "estimation_error": r"estimation error $\|\hat\Theta - \Theta^*\|_F^2$",
    "incentive_error": r"price error $\|\hat p - p^*\|$",
    "regret": "regret",
    "cost_gap": "cost gap",
    "tracking_error": r"tracking error $\|x - x^\dagger\|$",
    "excess_cost": "excess social cost",
    "violation": "violation of the goal's constraints",
    "lag": r"lag $\|x - x^*(p)\|$",
    "probes": "probes",
    "trials": "trials",
    "informative_probes": "informative probes",
    "information": "information",
    "min_eigenvalue": r"least eigenvalue $\lambda_{\min}$",
}
"""Those that can be drawn over time."""
_MEASURED_AS = {"incentive_error": "price", "tracking_error": "action", "lag": "action"}
_MEASURED_AS |= dict.fromkeys(["regret", "cost_gap", "excess_cost"], "cost")


def escaped(text: Any) -> str:
    """A user's text, to stand beside formulas."""
    return str(text).replace("$", r"\$")


def shortened(name: Any, most: int) -> str:
    """A label, cut to fit."""
    return str(name) if len(str(name)) <= most else str(name)[: most - 1] + "…"


def with_unit(words: str, quantity: str, attributes: dict[Any, Any], squared: bool = False) -> str:
    """Some words, and any unit that a result's attributes have for an `action`, a `price`, a `cost` or a `round`."""
    if (unit := attributes.get(f"{quantity}_unit")) is None:
        return words
    if squared:
        unit = f"{unit}²" if unit.isalpha() or len(unit) == 1 else f"({unit})²"
    return f"{words} [{escaped(unit)}]"


def variable_label(name: str, result: xr.Dataset) -> str:
    """A variable's words, its formula and its unit."""
    return with_unit(VARIABLES[name], _MEASURED_AS.get(name, ""), result.attrs, squared=name == "regret")


def time_label(result: xr.Dataset) -> str:
    """That of an axis of rounds."""
    return with_unit("time $t$" if "round_unit" in result.attrs else "round $t$", "round", result.attrs)


def in_words(variable: str) -> str:
    """A variable's name for a sentence, with no formula."""
    return VARIABLES.get(variable, variable.replace("_", " ")).partition("$")[0].strip()
