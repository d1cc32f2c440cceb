"""Running jobs on a Dask cluster. Dask itself runs a lost worker's tasks again."""

import contextlib
import dataclasses
import functools
import logging
import time
from collections.abc import Iterator
from concurrent.futures import Future
from typing import Any

import jax

import raidjax
from raidjax.errors import InputError, OutageError, warn
from raidjax.numerics.precision import float64
from raidjax.studies.batch.dispatch import Workers
from raidjax.studies.batch.jobs import Job, work
from raidjax.studies.batch.memory import available_on
from raidjax.studies.batch.plan import Machine

_SLICE = 10.0
_PATIENCE = 4
"""Seconds to wait for a scheduler."""


def _distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError("a cluster needs Dask: pip install distributed") from None
    return distributed


@contextlib.contextmanager
def connect(address: str | None) -> Iterator[Any]:
    """A client of the scheduler at `address`, or None if there is no address."""
    if address is None:
        yield None
        return
    distributed = _distributed()
    # They would log a traceback for a lost connection, which `Cluster` reports in a line.
    for library in ("distributed", "distributed.client", "tornado.application"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address or "?", timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"no Dask scheduler answers at {address!r} ({error}); it looks like tcp://host:8786") from None
    with client:
        yield client


def _accelerator_bytes(gpu_plan: bool) -> float | None:
    device = jax.local_devices()[0]
    return available_on(device) if gpu_plan or device.platform != "cpu" else None


@functools.lru_cache(64)
def _structure(skeleton: bytes) -> Any:
    """Unpickling makes new functions, each of which would be compiled afresh, so a worker does it once."""
    import cloudpickle

    with float64():  # or any JAX array that a function holds would be rounded
        return jax.tree.structure(cloudpickle.loads(skeleton))


def _work_remotely(version: str, skeleton: bytes, job: Job) -> Any:
    if version != raidjax.__version__:
        raise InputError(f"a worker has raidjax {raidjax.__version__}, and this process has {version}")
    try:
        moved = work(dataclasses.replace(job, study=jax.tree.unflatten(_structure(skeleton), job.study)), _SLICE)  # type: ignore[arg-type]
    except OSError as error:  # it is returned, since one that is raised looks like a lost connection
        return error
    return dataclasses.replace(moved, study=None)  # type: ignore[arg-type]


class Cluster(Workers):
    """The workers of a `distributed.Client`. They may come and go."""

    def __init__(self, client: Any, gpu_plan: bool = False) -> None:
        if not isinstance(client, _distributed().Client) or client.status != "running":
            raise InputError("client must be a running dask.distributed.Client")
        self._client, self._executor = client, client.get_executor(pure=False)
        self._skeletons: dict[Any, bytes] = {}
        self._threads, self._counted = -1, -1e9
        workers = self.slots // 3
        free = self._result(self._executor.submit(_accelerator_bytes, gpu_plan))
        if free is not None:  # a worker's threads share its device
            free /= max(client.nthreads().values(), default=1)
        self.machine = Machine(max(workers, self.slots // 3), (), False, free)

    @property
    def slots(self) -> int:
        if time.monotonic() > self._counted + 2:
            with self._failures():
                threads = sum(self._client.nthreads().values())
            if self._threads and not threads:
                warn("no-workers", "the cluster has no workers; the study will go on when one joins")
            self._threads, self._counted = threads, time.monotonic()
        return 3 * max(1, self._threads)  # with tasks queued, no worker waits for this process

    def submit(self, job: Job) -> Future[Job]:
        import cloudpickle

        leaves, structure = jax.tree.flatten(job.study)
        if structure not in self._skeletons:
            try:
                self._skeletons[structure] = cloudpickle.dumps(jax.tree.unflatten(structure, [0] * len(leaves)))
            except Exception as error:  # pickling can fail in any way that the object chooses
                raise InputError(f"a function of the experiment can't be sent to the workers: {error}") from None
        outcome: Future[Job] = Future()

        def receive(done: Future[Any]) -> None:
            try:
                outcome.set_result(dataclasses.replace(self._result(done), study=job.study))
            except BaseException as error:
                outcome.set_exception(error)

        bare = dataclasses.replace(job, study=leaves)  # type: ignore[arg-type]
        task = functools.partial(_work_remotely, raidjax.__version__, self._skeletons[structure], bare)
        with self._failures():
            self._executor.submit(task).add_done_callback(receive)
        return outcome

    def close(self) -> None:
        with contextlib.suppress(Exception):  # the scheduler may be gone
            self._executor.shutdown(wait=False)

    def _result(self, future: Future[Any]) -> Any:
        with self._failures():
            found = future.result()
        if isinstance(found, OSError):
            raise found
        return found

    @contextlib.contextmanager
    def _failures(self) -> Iterator[None]:
        from concurrent.futures import CancelledError

        from distributed import KilledWorker

        try:
            yield
        except KilledWorker:
            raise OutageError("several workers died on the same tile; they may be short of memory") from None
        except ModuleNotFoundError as error:
            raise InputError(f"the workers can't import {error.name}; install it there too") from None
        except Exception as error:  # a client that has closed raises whatever comes first
            if self._client.status == "running" and not isinstance(error, CancelledError | OSError):
                raise
            raise OutageError(f"the connection to the Dask scheduler was lost ({type(error).__name__})") from None
