"""The figures of the paper's section 6, and one more."""

import dataclasses
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from raidjax.analysis.theory.predict import predict
from raidjax.errors import quietly
from raidjax.files import write_csv
from raidjax.plots import figures
from raidjax.spec.load import load
from raidjax.studies.simulate import simulate

FIGURES = ("1-error-and-regret", "2-excitation", "3-noise", "4-endogenous", "5-oscillator", "6-bias-and-growth")
FORMATS = ("png", "pdf", "csv")

_ERROR = r"$\|\hat\Theta(t) - \Theta^*\|_F^2$"
_PROBE_VARIANCES = (2, 10, 50)  # the paper does not print its own


class Curve(NamedTuple):
    """A quantity in every run, and its predicted mean."""

    name: str
    runs: xr.DataArray
    predicted: xr.DataArray


class Panel(NamedTuple):
    """One pair of axes."""

    label: str
    curves: list[Curve]
    title: str = ""
    floor: float | None = None


class Study(NamedTuple):
    """A result with its prediction."""

    result: xr.Dataset
    prediction: xr.Dataset

    def curve(self, name: str, quantity: Callable[[xr.Dataset], xr.DataArray] | None = None) -> Curve:
        """The variable `name`, or a quantity worked out from the variables."""
        return Curve(name, *((data[name] if quantity is None else quantity(data)) for data in self))

    def error_and_regret(self, symbol: str) -> list[list[Panel]]:
        """The layout of the paper's figures 1 and 4."""
        average = self.curve("average_regret", lambda data: data.regret / data.t)
        return [
            [Panel(_ERROR, [self.curve("estimation_error")]), Panel(rf"$t^{{-1}}\mathcal{{{symbol}}}_t$", [average])]
        ]


@dataclasses.dataclass
class Reproduction:
    """The studies behind the figures. `as_printed` keeps to section 6.1, with the paper's own threshold."""

    as_printed: bool
    changes: dict[str, Any]
    """Settings of the `[run]` table, in place of the defaults."""
    progress: bool = False
    first_exploitation: float = float("nan")
    """The median in the study of section 6.1, once that has run."""

    @property
    def names(self) -> tuple[str, ...]:
        """The figures that it makes."""
        return FIGURES[:2] if self.as_printed else FIGURES

    def study(self, preset: str, changes: dict[str, Any] | None = None, eigenvalue: bool = False) -> Study:
        """Simulate and predict a variant of a preset."""
        size = {"run.runs": 2, "run.horizon": 1e9} if self.as_printed else {"run.runs": 32, "run.horizon": 1e8}
        experiment = load(preset, size | self.changes | (changes or {}))
        return Study(simulate(experiment, min_eigenvalue=eigenvalue, progress=self.progress), predict(experiment))

    def layouts(self) -> Iterator[list[list[Panel]]]:
        """Each figure's rows of panels, in the order of `names`."""
        cubic = self.study("cubic", {"policy.threshold_scale": 1} if self.as_printed else {})
        self.first_exploitation = float(cubic.result["first_exploitation"].to_series().median())
        yield cubic.error_and_regret("R")
        trace = cubic.curve("trace_of_covariance", lambda data: 1 / data.information.where(data.information > 0))
        yield [[Panel(r"$\mathrm{tr}(S_t)$", [trace]), Panel(r"probes $\#(t)$", [cubic.curve("probes")])]]
        if self.as_printed:
            return
        yield [
            [self._noise(*noise, variance) for variance in _PROBE_VARIANCES]
            for noise in (("uniform", 0.5), ("rademacher", 0.1))
        ]
        yield self.study("cubic-endogenous").error_and_regret("J")
        oscillator = self.study("oscillator")
        floor = float(oscillator.prediction["incentive_floor"])
        yield [[Panel(r"$\|p(t) - p^*\|_2$", [oscillator.curve("incentive_error")], floor=floor)]]
        yield [[self._bias(), self._growth()]]

    def _noise(self, kind: str, bound: float, variance: float) -> Panel:
        study = self.study(
            "cubic", {"noise.measurement": {"kind": kind, "bound": bound}, "policy.probe_variance": variance}
        )
        return Panel(
            _ERROR, [study.curve("estimation_error")], f"{kind.capitalize()} ±{bound}, probe variance {variance}"
        )

    def _bias(self) -> Panel:
        shocks = {"noise.endogenous": {"kind": "uniform", "bound": 1}, "policy.threshold_scale": 1e-3}
        with quietly():  # the broken assumptions are the point
            studies = self.study("cubic", shocks), self.study("cubic-endogenous", shocks | {"policy.margin": 0.5})
        curves = [  # the last four decades, where the two part
            study.curve(f"Algorithm {i + 1}", lambda data: data.estimation_error[..., -41:])
            for i, study in enumerate(studies)
        ]
        return Panel(_ERROR, curves, "Endogenous noise uniform on [−1, 1]")

    def _growth(self) -> Panel:
        horizon = min(load("cubic", self.changes).run.horizon, 10**6)
        study = self.study("cubic", {"policy.kind": "always-probe", "run.horizon": horizon}, eigenvalue=True)
        return Panel(r"$\lambda_{\min}(t)$", [study.curve("min_eigenvalue")], "A probe in every round")

    def write(self, folder: Path) -> Iterator[str]:
        """Write each figure as PNG, PDF and CSV, and yield its name."""
        for name, rows in zip(self.names, self.layouts(), strict=True):
            figures.save(_draw(rows), folder / f"{name}.png", dpi=300)
            write_csv(_numbers(rows), folder / f"{name}.csv")
            yield name


def _draw(rows: list[list[Panel]]) -> figures.Figure:
    shared = len(rows) > 1
    size = (3.1, 2.5) if shared else (3.7, 2.9)
    figure, grid = figures.panels(len(rows), len(rows[0]), size, sharex=shared, sharey=shared)
    for axes, panel in zip(grid.flat, (panel for row in rows for panel in row), strict=True):
        for curve, colour in zip(panel.curves, (figures.BLUE, figures.ORANGE), strict=False):
            figures.draw_runs(axes, curve.runs, "range", colour, curve.name if len(panel.curves) > 1 else None)
        for curve in panel.curves:
            figures.draw_prediction(axes, curve.predicted)
        if panel.floor:
            axes.axhline(panel.floor, color=figures.ORANGE, linestyle=":", label="predicted floor")
        axes.set_ylabel(panel.label)
        axes.set_title(panel.title, fontsize="medium")
        if shared:
            axes.label_outer()
    figures.legend_below(figure, 2 if grid.size == 1 else 3 if len(rows[0][0].curves) > 1 else 4)
    return figure


def _numbers(rows: list[list[Panel]]) -> pd.DataFrame:
    tables = []
    for number, panel in enumerate((panel for row in rows for panel in row), 1):
        for name, runs, predicted in panel.curves:
            band = dict(zip(("least", "median", "greatest"), figures.envelope(runs, "range"), strict=True))
            names = {"panel": number, "title": panel.title, "quantity": name, "t": runs["t"].to_numpy()}
            tables.append(pd.DataFrame(names | band | {"mean": runs.mean("run").data, "predicted": predicted.data}))
    return pd.concat(tables)
