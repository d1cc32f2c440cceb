"""Finding the experiment behind a result."""

import xarray as xr

from raidjax.errors import InputError
from raidjax.simulation import diagnostics, provenance
from raidjax.simulation.experiment import Experiment
from raidjax.spec.load import parse_toml


def experiment_of(result: xr.Dataset, experiment: Experiment | None = None) -> Experiment:
    """The experiment that a result stores, or else the one given, if its fingerprint is the result's."""
    if experiment is not None:
        if provenance.fingerprint(experiment, diagnostics.prepare(experiment)) != result.attrs.get("fingerprint"):
            raise InputError("this result is of another experiment than the one given")
        return experiment
    if not isinstance(result.attrs.get("spec"), str):
        raise InputError("this result's experiment held Python functions, so it is not stored; pass experiment=")
    return Experiment.from_table(parse_toml(result.attrs["spec"], "the result's spec"))
