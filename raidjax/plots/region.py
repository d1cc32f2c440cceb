"""A picture of where probes are informative."""

import jax
import numpy as np
import xarray as xr
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from raidjax.analysis.theory.predict import theory_policy
from raidjax.config.checks import wholes
from raidjax.errors import InputError
from raidjax.games.nash import solve_nash
from raidjax.numerics.precision import float64
from raidjax.plots.figures import BLUE, ORANGE, Figure, panels
from raidjax.plots.wording import escaped, shortened, with_unit
from raidjax.spec.recall import experiment_of
from raidjax.studies.experiment import Experiment
from raidjax.studies.preparation import prepare

_PIXELS = 200


def plot_informative_region(
    source: xr.Dataset | Experiment, coordinates: tuple[int, int] = (1, 2), *, title: str | None = None
) -> Figure:
    """A plane of incentives: those whose response the estimator accepts, and where the probes fall.

    Args:
        source: An experiment, or a result of one.
        coordinates: Which two prices vary, numbered from 1. The others stay at the probes' mean, and
            the ellipses are where the probes' density in that plane is 1 and 2 deviations from its peak.
        title: Plain text.
    """
    experiment = experiment_of(source) if isinstance(source, xr.Dataset) else source
    environment, policy, n = prepare(experiment), theory_policy(experiment), experiment.game.n
    pair = [i - 1 for i in wholes(1, n, rank=1)(coordinates, "coordinates")] if n > 1 else []
    if len(pair) != 2 or pair[0] == pair[1]:
        raise InputError(f"the picture takes two different coordinates; the game has {n}, and got {coordinates}")
    best = np.asarray(environment.optimal_incentive)[pair]
    with float64():
        mean, factor = jax.device_get(policy.assembled(environment.task.box).probes.moments(n))
        in_plane = np.linalg.cholesky(np.linalg.inv(np.linalg.inv(factor @ factor.T)[np.ix_(pair, pair)]))
        reach = np.maximum(4 * np.linalg.norm(in_plane, axis=1), 1.3 * abs(best - mean[pair]))
        plane = np.stack(np.meshgrid(*np.linspace(mean[pair] - reach, mean[pair] + reach, _PIXELS).T), -1)
        incentives = np.tile(mean, (_PIXELS, _PIXELS, 1))
        incentives[..., pair] = plane
        solved = solve_nash(experiment.game, incentives)
        screen = jax.vmap(jax.vmap(policy.assembled(environment.task.box).estimator.screen))
        accepted = np.asarray(screen(solved.x, solved.interior))

    figure, grid = panels(1, 1, (5.0, 4.6), title=title)
    axes, turn = grid[0, 0], np.linspace(0, 2 * np.pi, 200)
    axes.contourf(plane[..., 0], plane[..., 1], accepted.astype(float), [0.5, 1.5], colors=[BLUE], alpha=0.3)
    for radius in (1, 2):
        axes.plot(*(mean[pair, None] + radius * in_plane @ [np.cos(turn), np.sin(turn)]), color=ORANGE, linewidth=1.2)
    (star,) = axes.plot(*best, "k*", markersize=11, label="best prices")
    names, units = experiment.game.action_names(), experiment.units.attributes()
    across, up = (with_unit(f"price of {escaped(shortened(names[i], 30))}", "price", units) for i in pair)
    axes.set(xlabel=across, ylabel=up)
    keys = [
        Patch(color=BLUE, alpha=0.3, linewidth=0, label="informative"),
        Line2D([], [], color=ORANGE, label="probes"),
    ]
    figure.legend(handles=[*keys, star], loc="outside lower center", ncols=3, frameon=False)
    return figure
