"""One run as a pure function, for the caller's own `jit`, `vmap` and `grad`."""

import dataclasses
import math
from collections.abc import Sequence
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
from raidjax.numerics.derivatives import refusing_derivatives
from raidjax.numerics.precision import cast, full_products
from raidjax.numerics.random import as_threefry
from raidjax.planner.learner import Learner
from raidjax.studies.experiment import Experiment
from raidjax.studies.simulate import sized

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

    **Which derivatives are right.** With hard switching, autodiff gives the derivative of this one path.
    Its mean over keys is the derivative of the mean only for settings that move neither δ nor the switch:
    `noise.measurement`, the `goal`, `policy.initial_estimate`, and `policy.prior_variance` under
    `always-probe`. For the game, the probes, the endogenous noise, γ, the scale, the margin and the prior
    it misses the jumps, and is wrong, often in sign or by being zero. Give a `temperature` for those, or
    use `sensitivity`. Where a learner has to search for its prices, differentiating raises `InputError`.

    Args:
        experiment: What to run. Its `[run]` table is used only for the default `times`.
        key: A JAX random key.
        times: The rounds to record, which must be concrete. As in `simulate` by default.
        temperature: Smooth δ over this fraction of the box, and each probe's round over this fraction of
            the recorded time. All derivatives are then those of the smoothed mean. A lower temperature
            has less bias and noisier derivatives; 0.02 is a fair start.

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
    box = experiment._box
    if isinstance(experiment.policy, Learner) and (box.searched or box.obscured or not box.domain.explicit):
        refusal = InputError(
            "the search for the best prices has no derivative, so nor has this rollout; use sensitivity"
        )
        experiment = refusing_derivatives(experiment, refusal)
    path = _rollout(experiment, as_threefry(key), times=tuple(rounds.tolist()), temperature=temperature)
    if times is None or np.array_equal(times, rounds):
        return path
    return jax.tree.map(lambda values: values[np.searchsorted(rounds, np.asarray(times, float))], path)


@jit
@full_products()
def _rollout(experiment: Experiment, key: Array, times: tuple[int, ...], temperature: float | None) -> Any:
    experiment = cast(experiment, jnp.result_type(float))
    study = Study(experiment._environment(), experiment.acting_policy, np.array(times))
    if temperature is not None:
        if not staged.supports(study.policy, study.environment):
            raise InputError(
                "only the paper's policies have a smoothed form, and only with no changes, context, meters, dynamics, "
                "policy.settle or policy.memory; give no temperature"
            )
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
