"""The settings that several built-in policies have. `Raid` explains them."""

from functools import partial
from typing import Any

from raidjax.config.checks import reals, traced
from raidjax.config.settings import setting
from raidjax.errors import warn


def _gamma(value: Any, name: str) -> Any:
    if not traced(value := reals(gt=0, lt=1)(value, name)) and value < 0.5:
        warn("gamma", f"{name} = {value:g} is below 0.5, where the paper's theorems don't apply")
    return value


probe_mean = partial(setting, reals(0, 1), 0.0)
probe_variance = partial(setting, reals(0, 1, 2), 10.0)
gamma = partial(setting, _gamma, 0.5)
threshold_scale = partial(setting, reals(gt=0), 1.0)
prior_variance = partial(setting, reals(gt=0), 1e3)
margin = partial(setting, reals(gt=0), None)
