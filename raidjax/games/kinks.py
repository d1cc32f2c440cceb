"""Looking for a jump in a marginal cost, at which the solver would fail."""

import math
from typing import Any

import jax
import numpy as np

from raidjax.games.game import Game
from raidjax.numerics.compilation import kernel
from raidjax.numerics.precision import float64
from raidjax.numerics.sampling import cube_points

_LINES, _STEPS = 8, 64
_WATCHED = 1000
"""In a larger population, only so many coordinates are looked at."""


def _along(game: Game, starts: np.ndarray, ends: np.ndarray, steps: np.ndarray) -> tuple[Any, Any]:
    """Some coordinates of the points at these steps along some lines of the unit cube, and their marginal costs."""
    box, watched = game.box, slice(None, None, math.ceil(game.n / _WATCHED))

    def at(step: Any) -> Any:
        x = jax.vmap(box.from_unit)(starts + step[:, None] * (ends - starts))
        return x[:, watched], jax.vmap(game.pseudo_gradient)(x)[:, watched]

    return jax.tree.map(lambda array: array.swapaxes(0, 1), jax.lax.map(at, steps.T))


def find_kink(game: Game) -> np.ndarray | None:
    """Along some lines through the box, close in on the least regular step of G₀, and see if it stays a jump."""
    count = _LINES if game.n <= _WATCHED else 2
    starts = 0.001 + 0.998 * cube_points(game.n, _LINES).T[-count:]
    ends, lines, first, last = 0.9997 - 0.9993 * starts, np.arange(count), np.zeros(count), np.ones(count)
    # Closer than this, rounding would make a staircase of any function.
    box = game.host_box()
    finest = 1e3 * np.finfo(float).eps * np.max(np.maximum(abs(box.lower), abs(box.upper)) / box.side)
    for level in range(max(1, int(np.log(finest) / -np.log(_STEPS)))):
        steps = np.linspace(first, last, _STEPS + 1, axis=1)
        with float64():
            x, values = kernel(_along, optimised=game.n > _WATCHED)(game, starts, ends, steps)
        x, values = (np.nan_to_num(each, posinf=0, neginf=0) for each in map(np.asarray, (x, values)))
        if not level:
            scale = np.ptp(values, axis=(0, 1)) + 1e-8 * abs(values).max((0, 1)) + 1e-300
        changes = np.diff(values, axis=1) / scale
        around = np.pad(changes, ((0, 0), (1, 1), (0, 0)), "reflect")
        odd = np.minimum(abs(changes - around[:, :-2]), abs(changes - around[:, 2:])).max(2)
        worst = odd.argmax(1)
        first, last = steps[lines, worst], steps[lines, worst + 1]
    line = odd.max(1).argmax()
    return x[line, worst[line]] if level > 2 and odd.max() > 1e-4 else None
