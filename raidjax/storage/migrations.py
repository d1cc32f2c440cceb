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
    if not staged:
        told = runs.pop("told")
        return runs | {"observations": told, "t": np.broadcast_to(tile["t"], count)}
    idle, first = runs.pop("idle"), runs["first_exploitation"]  # which was 2⁶² until there was one
    return runs | {"observations": runs["probes"], "t": runs["probes"] + idle, "first_exploitation": first % 2**62}


def _in_parts(state: dict[str, Any], prefix: str) -> dict[str, Any]:
    """In version 2, `raid-auto` kept one state for all its parts, and another on roads."""
    old = {name.removeprefix(prefix): np.asarray(array) for name, array in state.items() if name.startswith(prefix)}
    if "learned.basis" not in old or not {"scale.anchor", "survey.spread"} & old.keys():
        return state
    new = {name: array for name, array in old.items() if name.startswith("learned.")}
    new |= dict.fromkeys(["learned.observations", "observations", "partial"], old["probes"])
    new |= _tolls_in_parts(old) if "survey.spread" in old else _scale_in_parts(old) | _pricer_in_parts(old)
    others = {name: array for name, array in state.items() if not name.startswith(prefix)}
    return others | {prefix + name: array for name, array in new.items()}


def _scale_in_parts(old: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Its spread moved the actions by a tenth of the box."""
    searching, spread = old["scale.searching"], old["scale.spread"]
    return {
        **({"learned.jitter": old["jitter"]} if "jitter" in old else {}),
        **dict.fromkeys(["centre", "last"], old["scale.anchor"]),
        "slope": 10 * spread,
        "radius": spread,
        "level": old["scale.level"],
        "searching": searching,
        "located": ~searching.astype(bool),
    }


def _pricer_in_parts(old: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """It trusts its model as it did, until a response shows otherwise."""
    if "planned.probes" not in old:
        return {"pricer.anchor.incentive": old["scale.anchor"], "pricer.misfit": 1.0 * old["scale.searching"]}
    return {
        **dict.fromkeys(["pricer.incentive", "pricer.anchor.incentive"], old["planned.plan.incentive"]),
        **dict.fromkeys(["pricer.response", "pricer.anchor.response"], old["planned.plan.response"]),
        "pricer.target": old["planned.target"],
        "pricer.observations": old["probes"],
        "pricer.planned": old["planned.probes"],
        "pricer.stuck": np.where(old["stuck"] == 2, 0, old["stuck"]),  # which it was until a response had been seen
        "pricer.seen_free": old["stuck"] == 0,
    }


def _tolls_in_parts(old: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Its sums had each link's two unknowns side by side, and it judged the noise in another way."""
    runs, links = old["theta"].shape[:2]
    cross, moment = (
        old["learned.cross"].reshape(runs, links, 2, links, 2),
        old["learned.moment"].reshape(runs, links, 2),
    )
    mixed = (cross[:, :, 0, :, 1] + cross[:, :, 1, :, 0].mT) / 2
    equations = np.trace(cross[:, :, 0, :, 0], axis1=1, axis2=2)
    noise = (old["learned.squares"] / np.maximum(old["learned.freedom"], 1))[:, 0]
    return {
        "learned.cross": np.stack(
            [cross[:, :, 0, :, 0], mixed, (cross + cross.transpose(0, 3, 4, 1, 2))[:, :, 1, :, 1] / 2], 1
        ),
        "learned.moment": moment.mT,
        "learned.forces": (old["learned.theta"] * old["learned.moment"]).sum((1, 2)) + noise * equations,
        "learned.equations": equations,
        "learned.scatter": np.zeros((runs, links)),
        **{name: old[f"survey.{name}"] for name in ("spread", "trend", "usual", "moved", "freedom")},
        **{f"pricer.{name}": old[name] for name in ("tolls", "theta", "planned", "information")},
        "reach": old["reach"],
        **dict.fromkeys(["pricer.observations", "pricer.probes"], old["probes"]),
        **dict.fromkeys(["pricer.aim", "pricer.response"], old["survey.usual"]),
        "pricer.posted": old["tolls"],
        "pricer.used": old["survey.used"],
        "pricer.avoidable": old["survey.moved"],
    }


def _planner_from_2(stored: dict[str, Any]) -> dict[str, Any]:
    def moved(content: dict[str, Any]) -> dict[str, Any]:
        state = _in_parts(content.get("state", {}), "")
        plain = {name: each.tolist() if hasattr(each, "tolist") else each for name, each in state.items()}
        return content | {"state": plain}

    return moved(stored) | ({"next": moved(stored["next"])} if "next" in stored else {})


RESULT = Format((lambda result: result,))
"""Version 2 only added variables, each of which says so in its `since`."""
PLANNER_STATE = Format((_planner_from_1, _planner_from_2))
CHECKPOINT_MANIFEST = Format((_manifest_from_1,))
CHECKPOINT_RUNS = Format((_runs_from_1, lambda runs: _in_parts(runs, "state.")))
