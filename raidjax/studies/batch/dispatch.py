"""Handing jobs to whatever works on them, and collecting them in order."""

import abc
import heapq
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from typing import Any

import jax

from raidjax.config.checks import refuse
from raidjax.errors import InputError
from raidjax.fusion import Stop
from raidjax.numerics.precision import platform
from raidjax.studies.batch.jobs import Job, work
from raidjax.studies.batch.memory import available_on
from raidjax.studies.batch.plan import Machine
from raidjax.studies.batch.quotas import cores

SLICE = 2.0
"""Seconds of work on a tile between two checkpoints."""
_PATIENCE = 2.0
"""Seconds after which the workers are counted again."""
_BACKLOG = 64
"""For each slot, how many finished jobs may wait for an earlier one."""


class Workers(abc.ABC):
    """Somewhere to run jobs."""

    machine: Machine

    @property
    @abc.abstractmethod
    def slots(self) -> int:
        """How many submissions keep it busy."""

    @abc.abstractmethod
    def submit(self, job: Job) -> Future[Job]:
        """Start a slice of `work`."""

    @abc.abstractmethod
    def close(self) -> None:
        """Drop whatever has not finished."""


class Local(Workers):
    """This process: a thread for each core, or one that drives several devices in step."""

    def __init__(self, devices: Sequence[Any] | None, gpu_plan: bool = False) -> None:
        devices = jax.local_devices(backend=platform()) if devices is None else devices
        if (
            not isinstance(devices, Sequence)
            or not devices
            or not all(isinstance(each, jax.Device) for each in devices)
        ):
            raise refuse("devices", "a list such as jax.devices()", devices)
        if len(set(devices)) < len(devices):
            raise InputError("devices names one device twice")
        accelerator = gpu_plan or devices[0].platform != "cpu"
        self._threads = 1 if accelerator or len(devices) > 1 else cores()
        free = min(map(available_on, devices)) if accelerator else None
        self.machine = Machine(self._threads, tuple(devices) if len(devices) > 1 else (), True, free)
        self._device = devices[0]
        self._pool, self._stop = ThreadPoolExecutor(self._threads), Stop()

    @property
    def slots(self) -> int:
        return self._threads + 1

    def submit(self, job: Job) -> Future[Job]:
        # A tile leaves an accelerator after each slice, and a wide one takes a second to go and come back.
        seconds = SLICE * (10 if job.plan.accelerator else 1)
        # A thread does not inherit the caller's default device.
        return self._pool.submit(jax.default_device(self._device)(work), job, seconds, self._stop)

    def close(self) -> None:
        self._stop.set()
        self._pool.shutdown(cancel_futures=True)


def lapack_on_one_thread() -> AbstractContextManager[Any]:
    """While each core has a tile of its own, LAPACK's helper threads would only spin, and take a third of the time."""
    import scipy.linalg  # noqa: F401 (JAX calls this copy of it)
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1, "blas")


def dispatch(jobs: Iterable[Job], workers: Workers, moved: Callable[[Job], None]) -> Iterator[Job]:
    """Yield each job once it is finished, in the order given, so that sums don't depend on timing.

    `moved` sees a job after every slice of work on it. Jobs are drawn only as they are needed.
    """
    source, drawn, wanted = enumerate(jobs), 0, 0
    waiting: list[tuple[int, Job]] = []
    finished: dict[int, Job] = {}
    running: dict[Future[Job], int] = {}
    while True:
        slots = workers.slots
        while len(waiting) < slots and drawn - wanted < _BACKLOG * slots:
            if (entry := next(source, None)) is None:
                break
            drawn += 1
            if entry[1].finished:
                finished[entry[0]] = entry[1]
            else:
                heapq.heappush(waiting, entry)
        while waiting and len(running) < slots:
            index, job = heapq.heappop(waiting)
            running[workers.submit(job)] = index
        if wanted == drawn:
            return
        if wanted not in finished:
            for future in wait(running, _PATIENCE, return_when=FIRST_COMPLETED).done:
                index, job = running.pop(future), future.result()
                moved(job)
                if job.finished:
                    finished[index] = job
                else:
                    heapq.heappush(waiting, (index, job))
        while wanted in finished:
            yield finished.pop(wanted)
            wanted += 1
