"""The host loop that moves one tile of runs on, a compiled segment at a time. It needs 64-bit mode."""

import dataclasses
import functools
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from raidjax.engines.engine import Engine, Progress, Trace
from raidjax.engines.records import NEVER, Records, Study
from raidjax.fusion import Stop
from raidjax.numerics.random import run_keys
from raidjax.studies.batch import backends, stretches
from raidjax.studies.batch.plan import Plan


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _plain(tree: Any) -> Any:
    """A policy's state may hold random keys, which NumPy's arrays can hold only as their words."""
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if _is_key(leaf) else leaf, tree)


def _as_key(like: Any, leaf: Any) -> Any:
    return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(like)) if _is_key(like) else leaf


def _begin(engine: Engine, study: Study, _: Any) -> Any:
    return _plain(engine.begin(study))


def advance(engine: Engine, shared: tuple[Study, Any, Any], own: tuple[Any, Progress]) -> tuple[Progress, Trace | None]:
    """A segment of one run. It is traceable, and never calls back to the host."""
    (study, seed, steps), (number, progress) = shared, own
    position = progress.position
    if any(leaf.dtype == np.uint32 for leaf in jax.tree.leaves(position)):  # they may be the words of keys
        position = jax.tree.map(_as_key, engine.begin(study), position)
    return _plain(engine.advance(study, run_keys(seed, number), progress._replace(position=position), steps))


class Player:
    """Plays the runs of a study by a plan. If a part of that can't be fused after all, its `plan` comes to say so."""

    def __init__(self, study: Study, plan: Plan, seed: int, stop: Stop | None = None) -> None:
        solver = dataclasses.replace(study.environment.solver, differentiable=False)
        study = dataclasses.replace(study, environment=dataclasses.replace(study.environment, solver=solver))
        self.plan, self.seed, self._stop, self._safeguarded = plan, np.uint64(seed), stop, study
        self.study = dataclasses.replace(study, environment=study.environment.newton_only())

    def call(self, function: backends.Function, shared: Any, own: Any, threads: int = 1) -> Any:
        """Apply a function of one run to the rows of `own`, which so many `threads` share."""
        plan, shared = self.plan, jax.tree.map(np.asarray, shared)
        if threads > 1:
            parts = [jax.tree.map(lambda rows, i=i: np.split(rows, threads)[i], own) for i in range(threads)]
            with ThreadPoolExecutor(threads) as pool:
                results = pool.map(jax.enable_x64(True)(functools.partial(self.call, function, shared)), parts)
            return jax.tree.map(lambda *rows: np.concatenate(rows), *results)
        if not plan.unfused:
            kernel = backends.fused(function, plan.engine, shared, own)
            if not isinstance(kernel, str):
                return kernel(shared, own, self._stop)
            self.plan = dataclasses.replace(plan, unfused=kernel)
        return backends.mapped(function, plan, shared, own, optimised=function is not _begin)(shared, own)

    def start(self, runs: int) -> Progress:
        """A tile of so many runs before round 1."""
        position = self.call(_begin, self.study, np.zeros(max(1, len(self.plan.devices))))
        one = Progress(jax.tree.map(lambda rows: np.asarray(rows)[0], position), Records.empty(self.study))
        return jax.tree.map(lambda array: np.broadcast_to(array, (runs, *array.shape)), one)

    def obstacle(self) -> str:
        """Why a fused kernel can't play the study. Empty if one can."""
        shared, own = jax.tree.map(np.asarray, (self.study, self.seed, 1)), (np.zeros(1, np.int64), self.start(1))
        kernel = self.plan.unfused or backends.fused(advance, self.plan.engine, shared, own)
        return kernel if isinstance(kernel, str) else ""

    def segment(
        self, numbers: np.ndarray, tile: Progress, steps: int, threads: int = 1
    ) -> tuple[Progress, Trace | None]:
        """Take so many steps in the runs that have these numbers."""
        return self.call(advance, (self.study, self.seed, steps), (numbers, tile), threads)

    def play(self, numbers: np.ndarray, tile: Progress) -> Iterator[tuple[Progress, Trace | None]]:
        """Yield the tile after each segment, with the segment's rounds if they are traced, until it is finished."""
        while not finished(self.study, tile):
            moved, steps = tile, self.plan.steps
            if stretches.pay(self.plan, tile):
                moved, steps = stretches.leap(self, numbers, jax.device_get(tile))
            moved, trace = self.segment(numbers, moved, steps)
            if self.study is not self._safeguarded and _failed(self.study, moved):
                self.study = self._safeguarded  # and the segment is played again
            else:
                yield (tile := moved), trace


def finished(study: Study, tile: Progress) -> bool:
    """Whether every run has been recorded at every time."""
    return bool((np.asarray(study.times)[np.asarray(tile.records.filled)] == NEVER).all())


def _failed(study: Study, tile: Progress) -> bool:
    solved = [i for i, name in enumerate(study.curves) if name in ("tracking_error", "lag")]
    if np.isnan(np.asarray(tile.records.curves)[..., solved]).any():  # a solve for a record
        return True
    counts = tile.position.tally.solver_failures, tile.records.finals["solver_failures"]
    return any(np.asarray(count).any() for count in counts)
