"""A rough prediction that is quick enough to make before every study."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from raidjax.analysis.theory.integration import QUADRATURE_DIMENSIONS, Rule, choose_rule, quadrature
from raidjax.analysis.theory.limits import limits
from raidjax.analysis.theory.predict import predictable, suitable_scale
from raidjax.errors import InputError, quietly, warn
from raidjax.numerics.precision import float64
from raidjax.planner.raid import AlwaysProbe, Thresholded
from raidjax.planner.switching import Switching
from raidjax.simulation import diagnostics
from raidjax.simulation.batch.plan import rough_seconds
from raidjax.simulation.environment import Environment
from raidjax.simulation.experiment import Experiment
from raidjax.simulation.simulate import simulate

_DAY = 86_400
_MOST_FEATURES = 256
_NODES = 4096
_PILOT_RUNS, _PILOT_ROUNDS = 4, 2**15


@jax.jit
def _ratios(environment: Environment, policy: Switching, rule: Rule) -> jax.Array:
    return limits(environment, policy, rule)[0].probes_per_threshold


def _probes_per_threshold(environment: Environment, policy: Switching) -> float:
    """C to within some per cent. Plain quadrature is tried first, since it spares compiling a Nash solver."""
    with float64():
        if environment.game.n <= QUADRATURE_DIMENSIONS:
            fine, coarse = np.asarray(_ratios(environment, policy, quadrature(environment.game.n, _NODES)))
            if abs(fine - coarse) < 0.05 * fine:
                return float(fine)
        return float(np.asarray(_ratios(environment, policy, choose_rule(environment, policy, _NODES)[0]))[0])


def _pilot_bound(experiment: Experiment, features: int, meanwhile: Callable[[], object]) -> float:
    """A generous bound on C, or NaN, from the first rounds of a few runs. The study will need their kernel anyway."""
    try:
        with quietly(), ThreadPoolExecutor(1) as pool:
            pool.submit(meanwhile)
            pilot = simulate(experiment, _PILOT_RUNS, times=[_PILOT_ROUNDS], backend="fused")
    except InputError:
        return math.nan
    probes, informative, information = (pilot[name].values for name in ("probes", "informative_probes", "information"))
    # Until it far outweighs the prior's, the information says little of how it will grow.
    prior = 1 / (features * getattr(experiment.policy, "prior_variance", math.inf))
    settled = (informative >= 10 * features) & (information > 100 * prior)
    return 4 * float((probes / information).max()) if settled.all() else math.nan


def warn_of_prospects(
    experiment: Experiment, every_round: bool = False, meanwhile: Callable[[], object] = lambda: None
) -> None:
    """Warn if a study can't leave the burn-in, or would take more than a day.

    Python is idle while a kernel compiles, so `meanwhile` may be called then.
    """
    environment, policy, run = diagnostics.prepare(experiment), experiment.policy, experiment.run
    n, features = environment.theta.shape
    probes = float(run.horizon)
    if predictable(experiment) and isinstance(policy, Thresholded) and features <= _MOST_FEATURES:
        if not every_round and math.isfinite(bound := _pilot_bound(experiment, features, meanwhile)):
            most = bound * policy.threshold(run.horizon)
            if most < run.horizon and rough_seconds(n, features, policy.trials * run.runs * most) < _DAY:
                return  # all is clearly well, and the integrals would take seconds to compile
        ratio = _probes_per_threshold(environment.newton_only(), policy)
        if not 0 < ratio < math.inf:
            warn("almost no probe will be informative; change policy.probe_mean and policy.probe_variance")
        elif (end := policy.burn_in(ratio)) > run.horizon:
            warn(
                f"this study can't leave the burn-in, which lasts until about round {end:.1e}: every round will be a "
                f"probe. policy.threshold_scale = {suitable_scale(policy, ratio, run.horizon):g} suits this horizon"
            )
        elif not every_round:
            probes = min(probes, ratio * policy.threshold(run.horizon))
    elif not every_round and not isinstance(policy, AlwaysProbe):
        return  # there is no telling how much of it can be skipped
    if (days := rough_seconds(n, features, policy.trials * run.runs * probes) / _DAY) > 1:
        warn(
            f"this study plays about {run.runs * probes:.1e} rounds, which would take roughly {days:,.0f} days on this "
            "machine's processors. Lower the runs, the horizon or policy.threshold_scale"
        )
