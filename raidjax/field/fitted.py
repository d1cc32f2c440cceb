"""A fitted game as an experiment, on which to rehearse a campaign."""

from typing import Any

import numpy as np
import xarray as xr

from raidjax.analysis.theory.predict import predict
from raidjax.errors import InputError, quietly
from raidjax.field.bounds import Bounds
from raidjax.field.campaign import Campaign
from raidjax.field.contexts import as_series, logged_controls, series_name
from raidjax.field.evidence import Evidence
from raidjax.field.fit import require_fit
from raidjax.field.polynomial import centred_game
from raidjax.field.regression import regress
from raidjax.problem.feasible import Box
from raidjax.problem.features import Monomials, monomial_names
from raidjax.spec.load import parse_toml
from raidjax.studies.experiment import Experiment

_CANCELLATION = 1e4
"""How many times larger than a price the monomials' terms may be."""


def fitted_tables(fitted: xr.Dataset) -> dict[str, Any]:
    """The box, the goal and the policy that a log suggests: probes like its prices, and features like its fit's."""
    if "spec" in require_fit(fitted).attrs:
        if not fitted.attrs["spec"]:
            raise InputError("this fit's spec held Python functions, so it is not stored; give the spec too")
        return parse_toml(fitted.attrs["spec"], "the fit's spec")
    x, p = (fitted[name].to_numpy()[:, 0] for name in ("response", "observed_incentive"))
    bounds = Bounds.of(fitted["lower"].to_numpy(), fitted["upper"].to_numpy(), 0, x.shape[1])
    target = fitted["target"].to_numpy() if "target" in fitted else x.mean(0)
    seen = np.vstack([*fitted["response"].to_numpy().swapaxes(0, 1), target])
    policy = {
        "kind": "raid" if fitted.sizes["trial"] == 1 else "raid-repeated",
        "degree": int(fitted.attrs["fitted_degree"]),
        "features": "legendre",
        "probe_mean": p.mean(0),
        "probe_variance": p.var(0),
    }
    if "margin" in fitted.attrs:
        policy["margin"] = fitted.attrs["margin"]
    context = {"context": as_series(logged_controls(fitted))} if "controls" in fitted else {}
    return {"game": bounds.closed(seen), "goal": {"target": target}, "policy": policy, **context}


def _costs(fitted: xr.Dataset) -> dict[str, Any]:
    """The fit's `theta`. Far from zero that has too few digits, so then it is formulas about the responses' centre."""
    theta, x, p = (fitted[name].to_numpy() for name in ("theta", "response", "observed_incentive"))
    if "spec" in fitted.attrs:
        return {"marginal_costs": _formulas(theta, [f"({name})" for name in fitted["feature"].values])}
    n, degree = len(theta), int(fitted.attrs["fitted_degree"])
    if "controls" in fitted:
        names = monomial_names(n, degree)
        return {
            "marginal_costs": _formulas(theta, names + list(map(series_name, fitted["feature"].values[len(names) :])))
        }
    terms = abs(theta) @ Monomials(Box.of(0, 1, (1,) * n), degree).at_rows(abs(x).max((0, 1)))
    if (terms < _CANCELLATION * abs(p[:, 0]).max(0)).all():
        return {"theta": theta}
    campaign = Campaign.of(fitted_tables(fitted), {"policy": {"kind": "raid", "degree": degree}})
    estimator = campaign.policy.assembled(campaign.box).estimator
    centre, game = centred_game(regress(Evidence(estimator, campaign.task(), x, p[:, 0], None)))
    names = monomial_names(n, degree, [f"(x{i + 1} - {float(middle)!r})" for i, middle in enumerate(centre)])
    return {"marginal_costs": _formulas(np.asarray(game.theta), names)}


def _formulas(theta: np.ndarray, names: list[str]) -> list[str]:
    return [" + ".join(f"{c!r}*{name}" for c, name in zip(row, names, strict=True)) for row in theta.tolist()]


def fitted_experiment(fitted: xr.Dataset) -> Experiment:
    """The game that `fit` found, as an experiment for `predict`, `simulate`, `tune` and `compare`.

    Bounds that were not stated become the range of the responses, and a missing target their mean. The
    probes are spread like the logged prices, and the threshold suits the default horizon. The residuals
    become measurement noise. With repeated trials, what the prices' own scatter leaves of them becomes
    uniform endogenous noise.
    """
    tables, variance = fitted_tables(fitted), fitted["noise_variance"].to_numpy()
    if (
        "agents" in tables["game"]
        or "prices" in tables
        or "coordinate" in fitted.dims
        or fitted["theta"].isnull().any()
    ):
        raise InputError(
            "only a fit that identifies every cost, with personal prices and no population, makes an experiment. "
            "A planner can still start from this one"
        )
    tables["game"] |= _costs(fitted)
    tables["noise"] = {"measurement": {"kind": "normal", "variance": variance}}
    if fitted.sizes["trial"] > 1:
        measured = np.minimum(fitted["observed_incentive"].var("trial", ddof=1).mean("row").fillna(0), variance).values
        tables["noise"] = {
            "measurement": {"kind": "normal", "variance": measured},
            "endogenous": {"kind": "uniform", "bound": np.sqrt(3 * (variance - measured))},
        }
    experiment = Experiment.from_table(tables)
    try:
        with quietly():  # a study of it will give them
            scale = float(predict(experiment, nodes=4096).threshold_scale)
        return experiment.replace({"policy.threshold_scale": scale})
    except InputError:  # a fit that is far from monotone has no prediction
        return experiment
