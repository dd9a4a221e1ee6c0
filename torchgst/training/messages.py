"""Finished runs travel between processes as archives of plain arrays, never as pickles."""

from __future__ import annotations

import io
import json
from typing import NamedTuple

import numpy as np
import torch

from torchgst.analysis.summary import Analysis
from torchgst.fitting.runtime.group import Group
from torchgst.fitting.runtime.session import Progress
from torchgst.io.stored.checkpoints import progress_arrays, progress_from_arrays
from torchgst.io.stored.estimates import estimate_arrays, estimate_from_arrays
from torchgst.io.stored.storage import pack_arrays, to_json


class Finished(NamedTuple):
    progress: Progress
    analysis: Analysis


def collect(mine: Finished | None, group: Group, device: torch.device) -> list[Finished]:
    """On process 0, what every process sent, in the order of ranks."""
    packed = b"" if mine is None else _packed(mine)
    sizes = group.gather(torch.tensor([len(packed)], device=device)).tolist()
    messages = group.gather(torch.from_numpy(np.frombuffer(packed, np.uint8).copy()).to(device)).split(sizes)
    return [_unpacked(message.cpu().numpy().tobytes()) for message in messages if len(message) and group.rank == 0]


def _packed(finished: Finished) -> bytes:
    progress, analysis = finished
    parts = {
        "progress": progress_arrays(progress),
        "model": estimate_arrays(analysis.model),
        "reference": estimate_arrays(analysis.reference),
        "summary": {"json": np.frombuffer(to_json(analysis.summary).encode(), np.uint8)},
    }
    return pack_arrays({f"{part}.{name}": x for part, arrays in parts.items() for name, x in arrays.items()})


def _unpacked(message: bytes) -> Finished:
    parts: dict[str, dict[str, np.ndarray]] = {}
    with np.load(io.BytesIO(message), allow_pickle=False) as archive:
        for key, array in archive.items():
            part, _, name = key.partition(".")
            parts.setdefault(part, {})[name] = array
    model, reference = (estimate_from_arrays(parts[name]) for name in ("model", "reference"))
    summary = json.loads(parts["summary"]["json"].tobytes())
    return Finished(progress_from_arrays(parts["progress"]), Analysis(model, reference, summary))
