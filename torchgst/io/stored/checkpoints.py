"""Checkpoints: a fit's `Progress` as plain arrays, under a JSON header that lists its records."""

from __future__ import annotations

import json
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchgst.errors import InputError, InputWarning
from torchgst.fitting.runtime import records
from torchgst.fitting.runtime.records import Progress, Record
from torchgst.io.stored import storage
from torchgst.model.factors import Factors

CURRENT, PREVIOUS, DAMAGED = "checkpoint.npz", "checkpoint.previous.npz", "checkpoint.damaged.npz"
_FACTORS = ("kraus", "povm", "state")
_LOCAL = (
    "single",
    "double",
    "povms",
    "states",
    "zz",
    "drives",
    "deviance",
    "relative_damping",
    "steps",
    "gained",
    "rejections",
    "is_done",
)


class Kind(NamedTuple):
    record: type[Record]
    arrays: dict[str, str]  # from the stored name to the record's field; `factors` is stored as its three parts


# The schema. The names on the left are the format, and never change.
KINDS = {
    "newton": Kind(
        records.NewtonState,
        {
            "deviance": "deviance",
            "relative_damping": "relative_damping",
            "small_steps": "small_steps",
            "failed_steps": "failed_steps",
            "steps": "steps",
        },
    ),
    "anchor": Kind(records.Anchor, {"deviance": "deviance"}),
    "alternating": Kind(
        records.AlternatingState, {"deviance": "deviance", "loss": "loss", "steps": "steps", "done": "done"}
    ),
    "solution": Kind(records.Solution, {"deviance": "deviance", "ending": "ending"}),
    "candidates": Kind(records.Candidates, {"deviance": "deviance", "unexplained": "unexplained", "round": "round"}),
    "resamples": Kind(records.Resamples, {"converged": "converged"}),
    "enlarged": Kind(records.Enlarged, {"deviance": "deviance", "coefficients": "coefficients"}),
    "local": Kind(records.LocalState, {name: name for name in _LOCAL}),
    "number": Kind(records.Number, {"value": "value"}),
}


def progress_arrays(progress: Progress) -> dict[str, np.ndarray]:
    """Record i has the arrays `i.name`."""
    kind_names = {kind.record: name for name, kind in KINDS.items()}
    listing, groups = [], {}
    for index, (stage, record) in enumerate(progress.records.items()):
        kind = kind_names[type(record)]
        listing.append({"stage": stage, "kind": kind})
        tensors = {name: getattr(record, field) for name, field in KINDS[kind].arrays.items()}
        tensors |= zip(_FACTORS, getattr(record, "factors", ()), strict=False)
        groups[str(index)] = {name: tensor.detach().cpu().resolve_conj().numpy() for name, tensor in tensors.items()}
    header = json.dumps({"records": listing, "history": progress.history, "seconds": progress.seconds})
    return {"header": np.frombuffer(header.encode(), np.uint8), **storage.prefixed(groups)}


def progress_from_arrays(arrays: dict[str, np.ndarray]) -> Progress:
    header = json.loads(arrays["header"].tobytes())
    if int(arrays.get("format_version", storage.CHECKPOINT.version)) == 1:
        header, arrays = _from_version_1(header, arrays)
    progress = Progress(history=header["history"], seconds=header["seconds"])
    for index, entry in enumerate(header["records"]):
        kind = KINDS[entry["kind"]]
        tensors = {name: torch.from_numpy(array) for name, array in storage.group_of(arrays, str(index)).items()}
        fields: dict[str, Any] = {field: tensors[name] for name, field in kind.arrays.items()}
        if kind.record not in (records.Number, records.LocalState):
            fields["factors"] = Factors(*(tensors[name] for name in _FACTORS))
        progress.records[entry["stage"]] = kind.record(**fields)
    return progress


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


def _from_version_1(
    header: dict[str, Any], arrays: dict[str, np.ndarray]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    stages: dict[str, dict[str, np.ndarray]] = {}
    for index, (stage, name) in enumerate(header["index"]):
        stages.setdefault(stage, {})[name] = arrays[f"tensor{index}"]
    listing, groups = [], {}
    for index, (stage, stored) in enumerate(stages.items()):
        kind, new_names = next((kind, names) for marks, kind, names in _VERSION_1_KINDS if marks <= stored.keys())
        listing.append({"stage": stage, "kind": kind})
        group = groups[str(index)] = {new_names.get(name, name): array for name, array in stored.items()}
        if kind == "solution":
            group["ending"] = np.where(group["ending"], records.Ending.CONVERGED, records.Ending.OUT_OF_STEPS)
        if kind == "alternating":
            group.setdefault("deviance", group["loss"])  # it was left out before the first step
    return {**header, "records": listing}, storage.prefixed(groups)


def save_checkpoint(directory: Path, progress: Progress) -> None:
    """Write the new checkpoint in full, and only then retire the current one as the fallback."""
    staged = directory / ".checkpoint.staged"
    try:
        storage.write_file(staged, storage.pack_arrays(storage.CHECKPOINT, progress_arrays(progress)))
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(directory / CURRENT)) from None
    if (directory / CURRENT).exists():
        (directory / CURRENT).replace(directory / PREVIOUS)
    staged.replace(directory / CURRENT)


def _read(path: Path) -> Progress:
    arrays = storage.read_arrays(path, storage.CHECKPOINT, ("header",))
    try:
        return progress_from_arrays(arrays)
    except (KeyError, TypeError, ValueError, StopIteration):
        raise InputError(f"{path}: the file is damaged") from None


def load_checkpoint(directory: Path) -> Progress:
    """The newest checkpoint that is intact. A run that was killed before its first one starts afresh."""
    damage = None
    for path in filter(Path.exists, (directory / CURRENT, directory / PREVIOUS)):
        try:
            progress = _read(path)
        except storage.UnknownVersion:
            raise
        except InputError as error:
            damage = damage or error
            continue
        if damage:
            warnings.warn(f"{damage}; resuming from {PREVIOUS}", InputWarning, stacklevel=2)
        return progress
    if damage:
        raise InputError(f"{damage}; no earlier checkpoint is intact, so delete it to start the run afresh")
    return Progress()


def set_aside_damaged(directory: Path) -> None:
    """Otherwise the next save would put a damaged checkpoint in place of the good one before it."""
    try:
        if (directory / CURRENT).exists():
            _read(directory / CURRENT)
    except InputError:
        (directory / CURRENT).replace(directory / DAMAGED)
