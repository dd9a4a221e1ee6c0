"""Checkpoints: a fit's `Progress` as plain arrays, under a JSON header that lists its records."""

from __future__ import annotations

import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchgst.errors import InputError, InputWarning
from torchgst.fitting.runtime.records import Iterate, Progress
from torchgst.io.stored import old_checkpoints, storage
from torchgst.models.chip.parts import Points
from torchgst.models.chip.tied.stage import TiedPoint
from torchgst.models.parametric.stage import ParametricPoint
from torchgst.models.register.diagnosis.enlarged import EnlargedPoint
from torchgst.quantum.factors import Factors

CURRENT, PREVIOUS, DAMAGED = "checkpoint.npz", "checkpoint.previous.npz", "checkpoint.damaged.npz"
# The kinds of point. These names, and those of the points' fields, are the format.
_POINTS: dict[str, Any] = {
    "gates": Factors,
    "enlarged": EnlargedPoint,
    "chip": Points,
    "parametric": ParametricPoint,
    "physical": TiedPoint,
}
_NUMBERS = ("deviance", "relative_damping", "small_steps", "failed_steps", "steps")


def progress_arrays(progress: Progress) -> dict[str, np.ndarray]:
    """Record i has the arrays `i.name`."""
    kind_names = {kind: name for name, kind in _POINTS.items()}
    listing, groups = [], {}
    for index, (stage, record) in enumerate(progress.records.items()):
        listing.append({"stage": stage, "kind": kind_names[type(record.point)]})
        tensors = record.point._asdict() | {name: getattr(record, name) for name in _NUMBERS}
        groups[str(index)] = {name: tensor.detach().cpu().resolve_conj().numpy() for name, tensor in tensors.items()}
    header = {"records": listing, "numbers": progress.numbers, "history": progress.history, "seconds": progress.seconds}
    return {"header": np.frombuffer(json.dumps(header).encode(), np.uint8), **storage.prefixed(groups)}


def progress_from_arrays(arrays: dict[str, np.ndarray]) -> Progress:
    header = json.loads(arrays["header"].tobytes())
    version = int(arrays.get("format_version", storage.CHECKPOINT.version))
    if version < 2:
        header, arrays = old_checkpoints.from_version_1(header, arrays)
    if version < 3:
        header, arrays = old_checkpoints.from_version_2(header, arrays)
    progress = Progress(numbers=dict(header["numbers"]), history=header["history"], seconds=header["seconds"])
    for index, entry in enumerate(header["records"]):
        kind = _POINTS[entry["kind"]]
        tensors = {name: torch.from_numpy(array) for name, array in storage.group_of(arrays, str(index)).items()}
        point = kind(*(tensors[name] for name in kind._fields))
        progress.records[entry["stage"]] = Iterate(point, *(tensors[name] for name in _NUMBERS))
    return progress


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
