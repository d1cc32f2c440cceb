"""300 different games in one process, with its memory and its memory maps along the way. It needs Linux."""

from pathlib import Path

import psutil

import raidjax as rx
from benchmarks.measure import table

GAMES, EVERY = 300, 50


def rows():
    for number in range(1, GAMES + 1):
        game = rx.Game.from_costs([f"x1^2*{1 + number / 1000} - x1"], 0, 3)
        rx.simulate(rx.Experiment(game, {"target": 1}, policy={"kind": "social-gradient"}), 1, 10)
        if number % EVERY == 0:
            maps = Path("/proc/self/maps").read_bytes().count(b"\n")
            yield number, f"{maps:,}", psutil.Process().memory_info().rss / 1e9


def main():
    table(["games", "maps", "GB"], rows())
