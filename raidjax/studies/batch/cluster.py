"""Running jobs on a Dask cluster. Dask itself runs a lost worker's tasks again."""

import asyncio
import contextlib
import dataclasses
import functools
import logging
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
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
        self._client = client
        self._pending: set[Any] = set()
        self._skeletons: dict[Any, bytes] = {}
        self._threads, self._counted = -1, -1e9
        workers = self.slots // 3
        free = self._start(functools.partial(_accelerator_bytes, gpu_plan)).result()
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
        bare = dataclasses.replace(job, study=leaves)  # type: ignore[arg-type]
        task = functools.partial(_work_remotely, raidjax.__version__, self._skeletons[structure], bare)
        return self._start(task, lambda moved: dataclasses.replace(moved, study=job.study))

    def close(self) -> None:
        with contextlib.suppress(Exception):  # the scheduler may be gone
            self._client.cancel(list(self._pending))

    def _start(self, task: Callable[[], Any], then: Callable[[Any], Any] = lambda found: found) -> Future[Any]:
        """The future of `then(task())`, of which a worker runs `task`.

        `Client.get_executor` won't do: it takes a result for an error if the worker leaves just as the result arrives.
        """

        async def fetch(remote: Any) -> Any:
            with self._failures():
                found = await self._client.gather(remote, asynchronous=True)
            self._pending.discard(remote)
            if isinstance(found, OSError):
                raise found
            return then(found)

        with self._failures():
            remote = self._client.submit(task, pure=False)
            self._pending.add(remote)
            return asyncio.run_coroutine_threadsafe(fetch(remote), self._client.loop.asyncio_loop)

    @contextlib.contextmanager
    def _failures(self) -> Iterator[None]:
        from distributed import KilledWorker

        try:
            yield
        except KilledWorker:
            raise OutageError("several workers died on the same tile; they may be short of memory") from None
        except ModuleNotFoundError as error:
            raise InputError(f"the workers can't import {error.name}; install it there too") from None
        except (Exception, asyncio.CancelledError) as error:  # a client that has closed raises whatever comes first
            broken = isinstance(error, CancelledError | asyncio.CancelledError | OSError)
            if self._client.status == "running" and not broken:
                raise
            raise OutageError(f"the connection to the Dask scheduler was lost ({type(error).__name__})") from None
