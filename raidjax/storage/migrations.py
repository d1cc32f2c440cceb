"""Bringing what an earlier release stored up to the present format, one version at a time."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from raidjax.storage.sealed import digest


@dataclasses.dataclass(frozen=True)
class Format:
    """A kind of stored content. The first of its `steps` takes version 1 to version 2, and so on."""

    steps: tuple[Callable[[Any], Any], ...] = ()

    @property
    def version(self) -> int:
        """The one that is written."""
        return len(self.steps) + 1

    def migrate(self, content: Any, version: int) -> Any:
        """Content of some version, in the present one."""
        for step in self.steps[version - 1 :]:
            content = step(content)
        return content


def _manifest_from_1(manifest: dict[str, Any]) -> dict[str, Any]:
    """The tiles' widths are dropped. They live on in the stamp, which the files beside the manifest still carry."""
    stamped = ("fingerprints", "seed", "engine", "precision", "min_eigenvalue", "streams_version", "widths")
    kept = {key: value for key, value in manifest.items() if key != "widths"}
    return kept | {"stamp": digest([manifest[key] for key in stamped])}


def _with_no_waste(state: dict[str, Any]) -> dict[str, Any]:
    """In version 1, a source of designed probes kept no count of the rounds that it had wasted."""
    for source in [name.removesuffix("progress.spent") for name in state if name.endswith("progress.spent")]:
        if f"{source}bearings.anchor" in state:
            nothing = np.zeros_like(state[f"{source}progress.spent"])
            state = state | {f"{source}waste.{name}": nothing for name in ("rounds", "owed", "plain")}
    return state


def _planner_from_1(stored: dict[str, Any]) -> dict[str, Any]:
    return stored | {"state": _with_no_waste(stored.get("state", {}))}


_CURVES_1 = (
    "estimation_error incentive_error regret regret_standard_error cost_gap cost_gap_standard_error probes trials "
    "informative_probes information min_eigenvalue"
)


def _runs_from_1(tile: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Version 1 held an engine's tile as it lay in memory. The staged one had the runs last, and a clock of its own."""
    staged, count = "positions.idle" in tile, len(tile["records.filled"])
    runs = {"times": tile["times"], "owner": tile["owner"], "recorded": tile["records.filled"]}
    for name, array in tile.items():
        if name.startswith("positions."):
            runs[name.removeprefix("positions.")] = np.moveaxis(array, -1, 0) if staged else array
        elif name.startswith("records.finals."):
            runs[name.removeprefix("records.")] = np.moveaxis(array, -1, 0)
    runs |= {f"curves.{name}": tile["records.curves"][..., i] for i, name in enumerate(_CURVES_1.split())}
    runs = _with_no_waste(runs)
    runs |= dict.fromkeys(["curves.tracking_error", "curves.excess_cost"], runs["curves.regret"] * np.nan)
    runs |= dict.fromkeys(["finals.final_incentive", "finals.final_response"], runs["finals.theta"][..., 0] * np.nan)
    if not staged:
        told = runs.pop("told")
        return runs | {"observations": told, "t": np.broadcast_to(tile["t"], count)}
    idle, first = runs.pop("idle"), runs["first_exploitation"]  # which was 2⁶² until there was one
    return runs | {"observations": runs["probes"], "t": runs["probes"] + idle, "first_exploitation": first % 2**62}


RESULT = Format((lambda result: result,))
"""Version 2 only added variables, which `variables.ADDED` lists."""
PLANNER_STATE = Format((_planner_from_1,))
CHECKPOINT_MANIFEST = Format((_manifest_from_1,))
CHECKPOINT_RUNS = Format((_runs_from_1,))
