"""Derivatives of a study's mean outcome, each by a method that is valid for its setting."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr

from raidjax.analysis.differences import DIFFERENCES, Estimate, Variants
from raidjax.analysis.parameters import Parameter, parameters
from raidjax.analysis.theory.limits import CURVES
from raidjax.analysis.theory.predict import CONSTANTS
from raidjax.analysis.theory.predictor import Predictor
from raidjax.config.checks import one_of
from raidjax.engines.variables import recorded
from raidjax.errors import InputError, quietly
from raidjax.numerics.compilation import computed, jit
from raidjax.numerics.precision import float64
from raidjax.progress import progress_bar
from raidjax.solvers.multistart import Effort
from raidjax.studies.diagnostics import INFEASIBLE
from raidjax.studies.experiment import Experiment
from raidjax.studies.preparation import prepare
from raidjax.studies.result import social_costs
from raidjax.studies.simulate import simulate, sized

_SCRAMBLINGS, _NODES = 8, 2**15
LEAST_COST = "optimal_social_cost"
_DESIGN_STEP = 1e-4
_USUAL = ("policy.probe_variance", "policy.gamma", "policy.threshold_scale")


def sensitivity(
    experiment: Experiment,
    of: str = "regret",
    wrt: str | Sequence[str] = _USUAL,
    runs: int | None = None,
    horizon: float | None = None,
    seed: int | None = None,
    *,
    predicted: bool = False,
    progress: bool = False,
) -> xr.Dataset:
    """The derivative of the mean of a variable at the horizon, with its standard error.

    Where a setting moves neither δ nor the switch, every run is smooth in it, and the method is `pathwise`.
    Otherwise it is `differences`: a five-point rule on common random numbers, whose step shrinks until the
    curvature is accounted for. A prediction is differentiated exactly, by `integration`.

    Args:
        experiment: The point at which to differentiate.
        of: A variable of a result, or a constant of a prediction such as `"probes_per_threshold"`. Or
            `"optimal_social_cost"`, the least that the prices can reach, for which nothing is simulated.
        wrt: Dotted paths of real-valued settings. A list gives a row for each entry, and `goal.target[0]` one.
            By default the probes' variance, γ and the threshold's scale, if the policy has them.
        runs: This and the next two are as in `simulate`.
        horizon: The round at which the variable is read.
        seed: The seed that every perturbed study shares.
        predicted: Differentiate the variable's predicted curve, and simulate nothing.
        progress: Show a progress bar on standard error.

    Returns:
        Over `parameter`: `gradient`, its `standard_error`, the `elasticity` (gradient × `value` / `mean`), the
        `method` and its `step`. The attribute `left_out` names the policy's other settings.

    Examples:
        >>> import raidjax as rx
        >>> found = sensitivity(rx.load("cubic"), of="probes", wrt=["policy.threshold_scale"], runs=64)
        >>> round(found.elasticity.item(), 1)
        1.0
    """
    environment = prepare(experiment)
    experiment = sized(experiment, runs, horizon, seed)[0]
    simulated = [*recorded(environment), *environment.task.box.domain.variables]
    of = one_of([*CONSTANTS, *(CURVES if predicted else simulated), LEAST_COST])(of, "of")
    if wrt is _USUAL and of == LEAST_COST:
        raise InputError(f"say what to differentiate {of} in, with wrt; the policy's usual settings don't move it")
    if wrt is _USUAL:
        wrt = [path for path in _USUAL if path.removeprefix("policy.") in experiment.policy.names()] or _USUAL
    chosen, predicted = parameters(experiment, wrt), predicted or of in CONSTANTS
    base, differentiate = (_designed if of == LEAST_COST else _predicted if predicted else _simulated)(experiment, of)
    if base.isnull().any():
        raise InputError(f"{of} has no value {'here' if predicted else 'in some runs'}, so its mean has no derivative")

    estimates = []
    with progress_bar(progress, "Differentiating") as show:
        for parameter in chosen:
            estimates.append(differentiate(parameter))
            show(len(estimates) / len(chosen))
    mean, values = base.mean("run"), xr.DataArray([parameter.value for parameter in chosen], dims="parameter")
    samples = xr.DataArray(np.stack([estimate.samples for estimate in estimates]), dims=("parameter", *base.dims))
    gradient = samples.mean("run", skipna=False)
    variables = {
        "gradient": gradient,
        "standard_error": samples.std("run", ddof=1, skipna=False) / np.sqrt(base.sizes["run"]),
        "elasticity": gradient * values / mean.where(mean != 0),
        "method": ("parameter", [estimate.method for estimate in estimates]),
        "step": ("parameter", [estimate.step for estimate in estimates]),
        "value": values,
        "mean": mean,
    }
    attributes = {"of": of, **experiment.run.to_table(), "left_out": ", ".join(_left_out(experiment, chosen))}
    labels = [each.label for each in chosen]
    names = {"parameter": [each.path for each in chosen], **({"label": ("parameter", labels)} if any(labels) else {})}
    return xr.Dataset(variables, names, attributes)


def _left_out(experiment: Experiment, chosen: list[Parameter]) -> list[str]:
    """The policy's real-valued settings that were not differentiated."""
    done, table = {each.path.partition("[")[0] for each in chosen}, experiment.policy.to_table()
    paths = (f"policy.{key}" for key, value in table.items() if isinstance(value, np.ndarray) and key != "settle")
    return [path for path in paths if path not in done]


def _simulated(experiment: Experiment, of: str) -> tuple[xr.DataArray, Callable[[Parameter], Estimate]]:
    """The variable in each run, and a way to differentiate it."""
    if experiment.run.runs < 2:
        raise InputError("a standard error takes at least 2 runs")

    def outcome(variant: Experiment) -> xr.Dataset:
        result = simulate(variant, times=[variant.run.horizon], min_eigenvalue=of == "min_eigenvalue")
        return result.isel(t=-1, drop=True).astype(float)

    base = outcome(experiment)
    return base[of], lambda parameter: Variants(experiment, parameter, of, outcome, base).differentiate()


def _designed(experiment: Experiment, of: str) -> tuple[xr.DataArray, Callable[[Parameter], Estimate]]:
    """As `_simulated`, for the least social cost. Differences of two lengths of step stand in for the runs.

    The best prices often lie on a kink or a constraint, which moves with the setting. So they are found again at
    each step, by a descent from where they were.
    """
    environment, horizon = prepare(experiment), experiment.run.horizon
    guess = environment.best_guess()

    def outcome(variant: Experiment) -> xr.Dataset:
        costs = computed(social_costs, prepare(variant, guess, Effort(jumps=False)).at(horizon))
        return xr.Dataset({of: costs[of]})

    def differentiate(parameter: Parameter) -> Estimate:
        variants, step = Variants(experiment, parameter, of, outcome, base), _DESIGN_STEP * parameter.size
        side = 0 if variants.allowed(2 * step, -2 * step) else 1 if variants.allowed(2 * step) else -1
        return Estimate(np.stack([variants.slope(step, side), variants.slope(2 * step, side)]), DIFFERENCES, step)

    if environment.at(horizon).infeasible:
        raise InputError(f"{INFEASIBLE}, so there is no least social cost")
    base = outcome(experiment)
    return base[of].expand_dims(run=2), differentiate


def _predicted(experiment: Experiment, of: str) -> tuple[xr.DataArray, Callable[[Parameter], Estimate]]:
    """As `_simulated`, with independent scramblings of the integrals' nodes in place of runs."""
    horizon = [experiment.run.horizon]
    predictors = [Predictor(experiment, horizon, nodes=_NODES, seed=seed) for seed in range(_SCRAMBLINGS)]

    def along(direction: Any) -> np.ndarray:
        with float64():
            pairs = [
                _directional(predictor, experiment.replace({"run": None}), direction, of=of) for predictor in predictors
            ]
        return np.array(pairs)[..., 0] if of in CURVES else np.array(pairs)

    def differentiate(parameter: Parameter) -> Estimate:
        with float64(), quietly():
            direction = jax.jvp(lambda change: jax.tree.leaves(parameter.moved(experiment, change)), (0.0,), (1.0,))[1]
        return Estimate(along([np.asarray(leaf) for leaf in direction])[:, 1], "integration", 0.0)

    values = along([np.zeros_like(leaf) for leaf in jax.tree.leaves(experiment)])[:, 0]
    base = xr.DataArray(values, dims=("run", "action")[: values.ndim])
    return base, differentiate


@jit
def _directional(predictor: Predictor, experiment: Experiment, direction: list[Any], of: str) -> tuple[Any, Any]:
    """One compilation serves every setting, since the direction is an argument."""
    leaves, structure = jax.tree.flatten(experiment)
    return jax.jvp(lambda leaves: predictor(jax.tree.unflatten(structure, leaves))[of], (leaves,), (direction,))
