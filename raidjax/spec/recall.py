"""Finding the experiment behind a result."""

import xarray as xr

from raidjax.errors import InputError
from raidjax.spec.load import parse_toml
from raidjax.storage.results import attribute
from raidjax.studies import provenance
from raidjax.studies.experiment import Experiment
from raidjax.studies.preparation import prepare


def experiment_of(result: xr.Dataset, experiment: Experiment | None = None) -> Experiment:
    """The experiment that a result stores, or else the one given, if its fingerprint is the result's."""
    spec, fingerprint = attribute(result, "spec"), attribute(result, "fingerprint")
    if experiment is not None:
        for meant in (lambda: experiment, experiment.as_stored_before):
            if provenance.fingerprint(meant(), prepare(meant())) == fingerprint:
                return meant()
        raise InputError("this result is of another experiment than the one given")
    if not (isinstance(spec, str) and spec):
        raise InputError("this result's experiment held Python functions, so it is not stored; pass experiment=")
    return Experiment.from_table(parse_toml(spec, "the result's spec"))
