"""Finding the agents' pace under a context, from histories that are made here with a known one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from raidjax.planner.lag import LagMemory
from raidjax.planner.lag_regressions import PACES

ROUNDS, SLOPE = 600, 80.0
SEASON = np.sin(2 * np.pi * np.arange(ROUNDS) / 365)


@jax.jit
def read(context, prices, signals):
    terms = jnp.stack([jnp.ones_like(context), context], 1)

    def step(memory, row):
        return memory.after(*row, 1.0, jnp.ones(()))

    return jax.lax.scan(step, LagMemory.none(terms[0], prices[:1]), (terms, prices[:, None], signals[:, None]))


def history(pace, spread, effect=0.05 * SEASON, seed=0):
    """The signal's equilibrium is kept between bounds at ±0.5, and it is read with noise."""
    rng = np.random.default_rng(seed)
    prices = spread * rng.normal(size=ROUNDS)
    signals = lfilter([pace], [1, pace - 1], np.clip(effect - prices / SLOPE, -0.5, 0.5))
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, read(SEASON, prices, signals + 0.002 * rng.normal(size=ROUNDS)))


@pytest.mark.parametrize("pace", [0.6, 0.25, 0.06, 0.015])
def test_the_pace_is_found_to_half_a_step_of_the_grid_and_a_rounds_effect_closely(pace):
    _, lag = history(pace, spread=8)
    step = PACES[pace < PACES].min() / PACES[pace > PACES].max()
    assert abs(np.log(lag.pace[-1] / pace)) < np.log(step) / 2
    assert_allclose(lag.pace[-1] / np.exp(lag.log_slope[-1, 0]), pace / SLOPE, rtol=0.1)
    assert not lag.astray[100:].any()


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("spread", [8, 1e-4])
def test_a_smooth_effect_of_the_context_that_the_terms_lack_is_not_taken_for_lag(spread, seed):
    memory, lag = history(1, spread, 0.1 * np.sin(5 * SEASON), seed)
    assert lag.pace[-1] == 1
    assert memory.prompt or spread < 1


@pytest.mark.parametrize(("pace", "hidden"), [(0.1, True), (1, False)])
def test_prices_that_are_far_too_large_are_found_out_where_lag_hides_them(pace, hidden):
    assert history(pace, spread=1e6)[1].astray.any() == hidden
