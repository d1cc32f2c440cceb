"""Predictions as a function that can be differentiated."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from raidjax.analysis.theory import limits
from raidjax.analysis.theory.integration import Rule, choose_rule
from raidjax.analysis.theory.predict import CONSTANTS, checked_nodes, require_interior, theory_policy
from raidjax.errors import InputError
from raidjax.numerics.compilation import jit
from raidjax.numerics.precision import cast, float64
from raidjax.studies.experiment import Experiment, parts_of
from raidjax.studies.preparation import prepare
from raidjax.studies.simulate import sized


class Predictor(eqx.Module):
    """`predict`'s constants and curves as a traceable function, whose derivatives are exact in every setting.

    Build it outside `jit`, from the experiment around which you will vary settings: that fixes the nodes of
    its integrals. Then call it on variants of that experiment, with `jax_enable_x64` on. The further a variant
    is from the original, the larger its numerical error. The curves are NaN if a Nash solve failed.

    Examples:
        >>> import jax, raidjax as rx
        >>> experiment = rx.load("cubic")
        >>> predictor = Predictor(experiment, nodes=8192)
        >>> def log_c(variance):
        ...     variant = experiment.replace({"policy.probe_variance": variance})
        ...     return jnp.log(predictor(variant)["probes_per_threshold"])
        >>> with jax.enable_x64(True):
        ...     print(f"{jax.grad(log_c)(10.0):.4f}")
        -0.1153
    """

    rule: Rule
    times: np.ndarray
    newton_only: bool = eqx.field(static=True)

    def __init__(
        self,
        experiment: Experiment,
        times: Sequence[int] | np.ndarray | None = None,
        *,
        nodes: int | None = None,
        seed: int = 0,
    ) -> None:
        """`times` and `nodes` are as in `predict`. Another `seed` scrambles the nodes afresh."""
        environment, policy = prepare(experiment), theory_policy(experiment)
        require_interior(environment)
        self.times = sized(experiment, None, None, None, times)[1].astype(float)
        nodes = checked_nodes(nodes, environment)
        with float64():
            rule, score = choose_rule(environment.newton_only(), policy, nodes, seed)
            self.newton_only = not score.failed.any()
            self.rule = (rule if self.newton_only else choose_rule(environment, policy, nodes, seed)[0]).blended()

    def __call__(self, experiment: Experiment) -> dict[str, Array]:
        """The constants, and the curves over `times`, by name."""
        if jnp.result_type(float) != jnp.float64:
            raise InputError('a Predictor needs 64-bit arithmetic: jax.config.update("jax_enable_x64", True)')
        return _evaluate(experiment.replace({"run": None}), self.rule, self.times, newton_only=self.newton_only)


@jit
def _evaluate(experiment: Experiment, rule: Rule, times: Any, newton_only: bool) -> dict[str, Array]:
    experiment = cast(experiment, float)
    environment, policy = experiment._environment(), theory_policy(experiment)
    environment = environment.newton_only() if newton_only else environment
    blends, converged = limits.limits(environment, policy, rule)
    limit = limits.Limits(*(values[0] for values in blends))
    curves, all_converged = limits.curves(environment, policy, rule, limit, times)
    values = {name: value + jnp.where(converged & all_converged, 0, jnp.nan) for name, value in curves.items()}
    values |= {name: getattr(limit, name) for name in CONSTANTS if name in limit._fields}
    threshold = parts_of(experiment).threshold
    burn_in = threshold.burn_in(limit.probes_per_threshold) if threshold else jnp.nan
    return values | {"burn_in": jnp.asarray(burn_in), "optimal_incentive": environment.optimal_incentive}
