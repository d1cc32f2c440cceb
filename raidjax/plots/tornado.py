"""The figure of a sensitivity study."""

import re

import numpy as np
import xarray as xr

from raidjax.errors import InputError
from raidjax.plots.figures import BLUE, ORANGE, Figure, panels
from raidjax.plots.wording import escaped, in_words, shortened

_BARS = 30

# A setting's words and its symbol, in which @ stands for the index of an entry.
_SETTINGS = {
    "policy.gamma": ("threshold exponent", r"\gamma"),
    "policy.threshold_scale": ("threshold scale", ""),
    "policy.probe_mean": ("probe mean", r"\mu_{@}"),
    "policy.probe_variance": ("probe variance", r"\sigma_{@}^2"),
    "policy.margin": ("margin", r"\eta"),
    "policy.initial_estimate": ("initial estimate", r"\hat\Theta_{@}"),
    "goal.target": ("target", r"x_{@}^\dagger"),
    "goal.payment": ("payment", r"u_{@}^\dagger"),
    "game.theta": ("type", r"\Theta_{@}^*"),
    "game.lower": ("lower bound", ""),
    "game.upper": ("upper bound", ""),
    "dynamics.rate": ("agents' rate", ""),
    "dynamics.step": ("agents' step", ""),
}


def _label(path: str, name: str) -> str:
    """A setting in words, with its entry's name, or else with any symbol and the entry's number from 1."""
    setting, _, index = path.rstrip("]").partition("[")
    entry = ",".join(str(int(each) + 1) for each in re.findall(r"\d+", index))
    table, *keys = setting.split(".")
    plain = [keys[0], table, *keys[1:]] if table == "noise" else keys[1:] or keys
    words, symbol = _SETTINGS.get(setting, (escaped(" ".join(plain).replace("_", " ")), ""))
    if name:
        return f"{words}, {escaped(shortened(name, 30))}"
    return f"{words} ${symbol.replace('@', entry)}$".replace("_{}", "") if symbol else f"{words} {entry}".strip()


def plot_sensitivity(found: xr.Dataset, *, title: str | None = None) -> Figure:
    """A tornado plot of the 30 largest elasticities, with 95% intervals.

    A setting that is zero has no elasticity, so its bar is the relative change for one unit of it.
    """
    if found["gradient"].dims != ("parameter",):
        raise InputError("a tornado plot shows one number for each setting; pick an entry with .sel first")
    values, mean = found["value"].to_numpy(), float(found["mean"])
    per = np.where(values == 0, 1, values) / (mean or 1)
    bars, errors = found["gradient"].to_numpy() * per, 1.96 * found["standard_error"].to_numpy() * abs(per)
    order = np.argsort(abs(bars))[-_BARS:]
    rows, names = np.arange(len(order)), found["label"].values if "label" in found.coords else [""] * len(bars)
    labels = [
        _label(path, name) + " (for a unit)" * bool(value == 0)
        for path, name, value in zip(found["parameter"].values, names, values, strict=True)
    ]
    figure, grid = panels(1, 1, (7, 1.2 + 0.28 * len(rows)), title=title)
    axes = grid[0, 0]
    axes.barh(rows, bars[order], 0.65, xerr=errors[order], color=np.where(bars[order] > 0, ORANGE, BLUE), capsize=3)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_yticks(rows, [labels[i] for i in order])
    axes.set_xlabel(f"elasticity of {in_words(found.attrs['of'])}: its change in % for 1% more of a setting")
    if len(rows) < len(bars):
        axes.set_title(f"The largest {len(rows)} of {len(bars):,}", fontsize="medium")
    axes.grid(visible=False, axis="y")
    return figure
