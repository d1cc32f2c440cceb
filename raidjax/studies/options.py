"""How a study is run, as against what it is a study of."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any

from raidjax.config.checks import one_of, refuse
from raidjax.engines.metrics import Metric
from raidjax.errors import InputError
from raidjax.storage.checkpoints import Checkpoint
from raidjax.studies.batch.backends import BACKENDS
from raidjax.studies.batch.dispatch import Local, Workers
from raidjax.studies.batch.plan import ENGINES
from raidjax.studies.experiment import Experiment


@dataclasses.dataclass(frozen=True)
class Options:
    """How to run a study, and what to keep of it. `simulate` describes each."""

    engine: str = "auto"
    trace: bool = False
    min_eigenvalue: bool = False
    summary: bool = False
    checkpoint: str | os.PathLike[str] | Checkpoint | None = None
    devices: Sequence[Any] | None = None
    client: Any = None
    progress: bool = False
    backend: str = "auto"
    metrics: Mapping[str, Metric] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "backend", one_of(["auto", *BACKENDS])(self.backend, "backend"))
        if self.trace and (self.summary or self.checkpoint is not None):
            raise InputError("a trace keeps every round of every run, and can't go with a summary or a checkpoint")
        if self.client is not None and self.devices is not None:
            raise InputError("give client or devices, not both: each worker uses its own device")
        if not isinstance(self.metrics or {}, Mapping) or not all(map(callable, (self.metrics or {}).values())):
            raise refuse("metrics", 'a dictionary of functions, such as {"gap": lambda snapshot: ...}', self.metrics)

    def engine_for(self, experiment: Experiment) -> str:
        """The engine that will run an experiment."""
        engine = one_of(["auto", *ENGINES])(self.engine, "engine")
        return engine if engine != "auto" else "skipping" if experiment.policy.skips and not self.trace else "stepwise"

    def workers(self) -> Workers:
        """Where the work is done."""
        if self.client is None:
            return Local(self.devices, self.backend == "gpu-plan")
        from raidjax.studies.batch.cluster import Cluster

        return Cluster(self.client, self.backend == "gpu-plan")
