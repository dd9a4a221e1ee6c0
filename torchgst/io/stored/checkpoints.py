"""Checkpoints: a fit's `Progress` as plain arrays and JSON."""

from __future__ import annotations

import json
import warnings
from pathlib import Path

import numpy as np
import torch

from torchgst.errors import InputError, InputWarning
from torchgst.fitting.runtime.session import Progress
from torchgst.io.stored.storage import UnknownVersion, pack_arrays, read_arrays, write_file

CHECKPOINT, PREVIOUS = "checkpoint.npz", "checkpoint.previous.npz"


def progress_arrays(progress: Progress) -> dict[str, np.ndarray]:
    index = [(key, name) for key, state in progress.states.items() for name in state]
    header = json.dumps({"index": index, "history": progress.history, "seconds": progress.seconds})
    arrays = {
        f"tensor{i}": progress.states[key][name].detach().cpu().resolve_conj().numpy()
        for i, (key, name) in enumerate(index)
    }
    return {"header": np.frombuffer(header.encode(), np.uint8), **arrays}


def progress_from_arrays(arrays: dict[str, np.ndarray]) -> Progress:
    header = json.loads(arrays["header"].tobytes())
    progress = Progress(history=header["history"], seconds=header["seconds"])
    for i, (key, name) in enumerate(header["index"]):
        progress.states.setdefault(key, {})[name] = torch.from_numpy(arrays[f"tensor{i}"])
    return progress


def save_checkpoint(directory: Path, progress: Progress) -> None:
    """Write the new checkpoint in full, and only then retire the current one as the fallback."""
    staged = directory / ".checkpoint.staged"
    try:
        write_file(staged, pack_arrays(progress_arrays(progress)))
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(directory / CHECKPOINT)) from None
    if (directory / CHECKPOINT).exists():
        (directory / CHECKPOINT).replace(directory / PREVIOUS)
    staged.replace(directory / CHECKPOINT)


def _read(path: Path) -> Progress:
    arrays = read_arrays(path, ("header",))
    try:
        return progress_from_arrays(arrays)
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{path}: the file is damaged") from None


def load_checkpoint(directory: Path) -> Progress:
    """The newest checkpoint that is intact. A run that was killed before its first one starts afresh."""
    damage = None
    for path in filter(Path.exists, (directory / CHECKPOINT, directory / PREVIOUS)):
        try:
            progress = _read(path)
        except UnknownVersion:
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
        if (directory / CHECKPOINT).exists():
            _read(directory / CHECKPOINT)
    except InputError:
        (directory / CHECKPOINT).replace(directory / "checkpoint.damaged.npz")
