"""Derivatives from studies that share their random numbers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from raidjax.analysis.parameters import Parameter
from raidjax.analysis.theory.predict import predictable
from raidjax.errors import InputError, quietly, warn
from raidjax.studies.experiment import Experiment
from raidjax.studies.smoothness import jumps_in

PATHWISE, DIFFERENCES = "pathwise", "differences"

_PATHWISE_STEP, _STEP, _HALVINGS = 1e-5, 0.1, 5
_CURVATURE = 0.03
"""The largest correction of second order that is trusted. What it leaves is about its square."""
_JUMPS = 30


class Estimate(NamedTuple):
    """Independent estimates of one derivative, along the first axis."""

    samples: np.ndarray
    method: str
    step: float


class Variants:
    """Studies on the same random numbers, with one setting moved."""

    def __init__(
        self,
        experiment: Experiment,
        parameter: Parameter,
        of: str,
        outcome: Callable[[Experiment], xr.Dataset],
        base: xr.Dataset,
    ) -> None:
        self.experiment, self.parameter, self.of, self.outcome = experiment, parameter, of, outcome
        self.known = {0.0: base}

    def at(self, change: float, name: str = "") -> np.ndarray:
        """A variable in every run."""
        if change not in self.known:
            with quietly():  # the base study has given them
                self.known[change] = self.outcome(self.parameter.moved(self.experiment, change))
        return self.known[change][name or self.of].to_numpy()

    def allowed(self, *changes: float) -> bool:
        """Whether the setting stays in its range."""
        try:
            with quietly():
                for change in changes:
                    self.parameter.moved(self.experiment, change)
        except InputError:
            return False
        return True

    def slope(self, step: float, side: int = 0) -> np.ndarray:
        """Each run's difference quotient of second order: central, or to one side."""
        if side:
            return side * (4 * self.at(side * step / 2) - self.at(side * step) - 3 * self.at(0)) / step
        return (self.at(step) - self.at(-step)) / (2 * step)

    def roughness(self, step: float, side: int = 0) -> np.ndarray:
        """Each run's fourth difference, scaled to a slope. It spans the points of `extrapolate`."""
        spacing, first = (side * step / 2, 0) if side else (step, -2)
        return np.diff([self.at((first + k) * spacing) for k in range(5)], 4, 0)[0] / (3 * spacing)

    def jumps_are_rare(self, step: float) -> bool:
        """Whether so few runs change their counts that the sample can't show what the jumps add."""
        changed = sum(self.at(step, name) != self.at(-step, name) for name in ("probes", "informative_probes"))
        enough = min(_JUMPS, self.experiment.run.runs / 2)
        return predictable(self.experiment) and int(np.count_nonzero(changed)) < enough

    def differentiate(self) -> Estimate:
        """The derivative in each run, by the method that is valid for the setting."""
        path, tiny, step = self.parameter.path, _PATHWISE_STEP * self.parameter.size, _STEP * self.parameter.size
        smooth = predictable(self.experiment) and not jumps_in(self.experiment, path)
        if smooth and self.experiment.run.precision == "float64" and self.allowed(tiny, -tiny):
            return Estimate(self.slope(tiny), PATHWISE, tiny)
        inside = [step / 2**k for k in range(_HALVINGS + 1) if self.allowed(2 * step / 2**k, -2 * step / 2**k)]
        if not inside:  # the setting is at the edge of its range
            return self.extrapolate(step / 2, 1 if self.allowed(step) else -1)
        step = inside[0]
        if not smooth and self.jumps_are_rare(step) and self.allowed(8 * step, -8 * step):
            step *= 4
        estimate = self.extrapolate(step)
        if not smooth and self.jumps_are_rare(estimate.step):
            warn(
                "rare-jumps",
                f"{path} changes the probes of so few runs that its standard error may be too small; use more runs",
            )
        return estimate

    def extrapolate(self, step: float, side: int = 0) -> Estimate:
        """Richardson's extrapolation, from the longest step at which the curvature is small enough for it."""
        for _ in range(_HALVINGS + 1):
            near = self.slope(step, side)
            correction = (near - self.slope(2 * step, side)) / 3
            estimate, step = Estimate(near + correction, DIFFERENCES, step), step / 2
            # A kink, as where a run begins to probe in every round, can cancel the curvature in either one alone.
            doubts = np.stack([correction, self.roughness(estimate.step, side)], 1)
            noise = doubts.std(0, ddof=1) / np.sqrt(len(near))
            if (abs(doubts.mean(0)) <= _CURVATURE * abs(near.mean(0)) + 4 * noise).all():
                return estimate
        warn(
            "curvature",
            f"the mean of {self.of} bends sharply in {self.parameter.path}, so that derivative may be biased",
        )
        return estimate
