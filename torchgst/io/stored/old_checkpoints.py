"""Migrations of checkpoints. Each takes a header and the arrays of one version, and returns those of the next."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchgst.fitting.runtime.records import FAILED_STEPS_TO_STALL, SMALL_STEPS_TO_CONVERGE
from torchgst.io.stored import storage
from torchgst.models.chip.fitting.model import EARLIER_ESTIMATE

Arrays = dict[str, np.ndarray]
Header = dict[str, Any]

# Version 1 stored no kinds. Each is known by an array that no kind before it in this list has, and some were renamed.
_VERSION_1_KINDS: tuple[tuple[set[str], str, dict[str, str]], ...] = (
    ({"quiet"}, "newton", {"damping": "relative_damping", "quiet": "small_steps", "rejected": "failed_steps"}),
    ({"done"}, "alternating", {}),
    ({"round"}, "candidates", {}),
    ({"deviance"}, "solution", {"converged": "ending"}),
    ({"converged"}, "resamples", {}),
    ({"seconds"}, "number", {"seconds": "value"}),
    ({"size"}, "number", {"size": "value"}),
)
# The values of a solution's `ending` in version 2, beside 0 for a stage that ran out of steps.
_CONVERGED, _STALLED = 1, 2
_CHIP_POINT = ("single", "double", "povms", "states", "zz", "drives")


def from_version_1(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    stages: dict[str, Arrays] = {}
    for index, (stage, name) in enumerate(header["index"]):
        stages.setdefault(stage, {})[name] = arrays[f"tensor{index}"]
    listing, groups = [], {}
    for index, (stage, stored) in enumerate(stages.items()):
        kind, new_names = next((kind, names) for marks, kind, names in _VERSION_1_KINDS if marks <= stored.keys())
        listing.append({"stage": stage, "kind": kind})
        groups[str(index)] = {new_names.get(name, name): array for name, array in stored.items()}
    return {**header, "records": listing}, storage.prefixed(groups)


def from_version_2(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Version 2 had a kind of record for each loop. A chip's stages were others, so it keeps its latest estimate."""
    numbers, records = {}, {}
    for index, entry in enumerate(header["records"]):
        stored = storage.group_of(arrays, str(index))
        if entry["kind"] == "number":
            numbers[entry["stage"]] = float(stored["value"].item())
        elif entry["kind"] == "local":
            point = {name: stored[name][None] for name in _CHIP_POINT}
            point |= {"instruments": np.zeros((1, 0, 16, 2), complex), "dephasing": np.zeros((1, 0))}
            records[f"/{EARLIER_ESTIMATE}"] = "chip", _as_iterate("anchor", point, 1)
        else:
            kind = "enlarged" if entry["kind"] == "enlarged" else "gates"
            records[entry["stage"]] = kind, _as_iterate(entry["kind"], stored, len(stored["state"]))
    listing = [{"stage": stage, "kind": kind} for stage, (kind, _) in records.items()]
    groups = {str(index): group for index, (_, group) in enumerate(records.values())}
    return {**header, "records": listing, "numbers": numbers}, storage.prefixed(groups)


def _as_iterate(kind: str, stored: Arrays, n_models: int) -> Arrays:
    zeros = np.zeros(n_models)
    iterate = dict.fromkeys(("deviance", "small_steps", "failed_steps", "steps"), zeros)
    iterate |= {"relative_damping": zeros + 1, **stored}
    converged_by_kind = {"alternating": "done", "resamples": "converged", "solution": "ending"}
    if kind in converged_by_kind:
        ending = stored[converged_by_kind[kind]].astype(int)
        iterate["small_steps"] = np.where(ending == _CONVERGED, SMALL_STEPS_TO_CONVERGE, zeros)
        iterate["failed_steps"] = np.where(ending == _STALLED, FAILED_STEPS_TO_STALL, zeros)
    return iterate
