"""One run as a pure function, for the caller's own `jit`, `vmap` and `grad`."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from raidjax.config.checks import reals
from raidjax.engines import relaxed, staged
from raidjax.engines.engine import moment
from raidjax.engines.records import Study
from raidjax.engines.rounds import Position, Run
from raidjax.engines.stepwise import Stepwise
from raidjax.engines.variables import Curves
from raidjax.errors import InputError
from raidjax.numerics.compilation import jit
from raidjax.numerics.precision import cast, full_products
from raidjax.numerics.random import as_threefry
from raidjax.numerics.secants import with_secants
from raidjax.studies.experiment import Experiment
from raidjax.studies.simulate import sized
from raidjax.studies.smoothness import jumps_in, refusing

MAX_ROUNDS = 10**9


def rollout(
    experiment: Experiment,
    key: Array,
    times: Sequence[int] | np.ndarray | None = None,
    *,
    temperature: float | None = None,
) -> Any:
    """Play one run, round by round, in the caller's precision.

    It is traceable in the key and in every real-valued setting of the experiment. Reverse mode keeps about
    2·√rounds states. `jax.random.fold_in(jax.random.key(seed), r)` gives run r of `simulate`.

    A derivative is that of this one path, and its mean over keys is the derivative of the mean. Where it would not be,
    differentiating raises `InputError`. That is so for most settings under a learner, which probes or not, and uses a
    response or not, in jumps that autodiff can't see. Give a `temperature` for those, or use `sensitivity`. Of a policy
    of your own that is no learner, raidjax assumes that it has no jumps.

    Args:
        experiment: What to run. Its `[run]` table is used only for the default `times`.
        key: A JAX random key.
        times: The rounds to record, which must be concrete. As in `simulate` by default.
        temperature: Smooth the jumps, for derivatives in any setting. A lower one has less bias and more noise; 0.02 is
            a fair start. For the paper's algorithms in the paper's setting, δ is smoothed over this share of the box,
            and each probe's round over this share of the recorded time. Elsewhere the run stays as it is, and the
            derivative in each number is the difference between two more runs, with that number moved by this share.

    Returns:
        A named tuple of arrays over `times`, with the names of a result's variables.

    Examples:
        >>> import raidjax as rx
        >>> path = rollout(rx.load("cubic"), jax.random.key(0), times=[1, 10])
        >>> path.trials.tolist()
        [1.0, 10.0]
    """
    experiment, rounds = sized(experiment, None, None, None, times)
    if rounds[-1] > MAX_ROUNDS:
        raise InputError(f"a rollout plays every round, {MAX_ROUNDS:,} at most; simulate skips, and goes further")
    if temperature is not None:
        temperature = float(reals(gt=0, le=0.25)(temperature, "temperature"))
    experiment = experiment.replace({"run": None})
    play: Callable[..., Any] = functools.partial(_rollout, times=tuple(rounds.tolist()), temperature=None)
    if temperature is None:
        cure = "; give a temperature, or use sensitivity"
        experiment = refusing(experiment, lambda path: (why := jumps_in(experiment, path)) and why + cure)
    elif _can_be_relaxed(experiment):
        play = functools.partial(play, temperature=temperature)
    else:
        play = with_secants(play, temperature)
        experiment = refusing(experiment, lambda path: "it is a whole number" * (path == "policy.settle"))
    path = play(experiment, as_threefry(key))
    if times is None or np.array_equal(times, rounds):
        return path
    return jax.tree.map(lambda values: values[np.searchsorted(rounds, np.asarray(times, float))], path)


def _can_be_relaxed(experiment: Experiment) -> bool:
    changes = experiment.game.changes or experiment.goal.changes or experiment.context or experiment.dynamics.lags
    return not changes and staged.only_switches(experiment.acting_policy, experiment._box)


@jit
@full_products()
def _rollout(experiment: Experiment, key: Array, times: tuple[int, ...], temperature: float | None) -> Any:
    experiment = cast(experiment, jnp.result_type(float))
    study = Study(experiment._environment(), experiment.acting_policy, np.array(times))
    if temperature is not None:
        return relaxed.play(study, key, times[-1], temperature)
    length = math.isqrt(times[-1] // 4) + 1
    ends = np.union1d(times, np.arange(length, times[-1], length))
    engine, run = Stepwise(length), Run.of(study.environment, study.policy, key)
    study = dataclasses.replace(study, environment=run.environment)

    @jax.checkpoint
    def step(position: Position, until: Array) -> tuple[Position, Position]:
        position = engine.move(run, position, until).position
        return position, position

    _, positions = lax.scan(step, engine.begin(study), jnp.asarray(ends))
    recorded = jax.tree.map(lambda array: array[np.searchsorted(ends, times)], positions)

    def curves(at: Position) -> Any:
        return Curves(*map(moment(study, at).value, Curves._fields))

    return lax.map(curves, recorded)
