"""Checkpoints: a fit's `Progress` as plain arrays and JSON."""

from __future__ import annotations

import json
import warnings
from pathlib import Path

import numpy as np
import torch

from ..errors import InputError, InputWarning
from ..fitting.progress import Progress
from .storage import pack_arrays, read_arrays, write_file

CHECKPOINT, PREVIOUS = "checkpoint.npz", "checkpoint.previous.npz"


def progress_arrays(progress: Progress) -> dict[str, np.ndarray]:
    index = [(key, name) for key, state in progress.states.items() for name in state]
    header = json.dumps({"index": index, "history": progress.history, "seconds": progress.seconds})
    arrays = {f"tensor{i}": progress.states[key][name].cpu().resolve_conj().numpy() for i, (key, name) in enumerate(index)}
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


def load_checkpoint(directory: Path, *, set_aside: bool = True) -> Progress:
    """The newest checkpoint that is intact. A run that was killed before its first one starts afresh."""
    damage = None
    for path in directory / CHECKPOINT, directory / PREVIOUS:
        if not path.exists():
            continue
        try:
            progress = progress_from_arrays(read_arrays(path, ("header",)))
        except (KeyError, TypeError, ValueError) as error:
            if "upgrade torchgst" in str(error):
                raise
            damage = damage or (str(error) if isinstance(error, InputError) else f"{path}: the file is damaged")
            continue
        if damage and set_aside:
            warnings.warn(f"{damage}; resuming from {PREVIOUS}", InputWarning, stacklevel=2)
            # Otherwise the next save would put the damaged file in place of the good one.
            (directory / CHECKPOINT).replace(directory / "checkpoint.damaged.npz")
        return progress
    if damage:
        raise InputError(f"{damage}; there is no earlier checkpoint, so delete it to start the run afresh")
    return Progress()
