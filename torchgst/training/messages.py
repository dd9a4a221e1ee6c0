"""Finished runs travel between processes as archives of plain arrays, never as pickles."""

from __future__ import annotations

import io
import json
from typing import NamedTuple

import numpy as np
import torch

from torchgst.api import Analysis, failed_analysis
from torchgst.fitting.result import FAILED
from torchgst.fitting.runtime.group import Group
from torchgst.fitting.runtime.records import Progress
from torchgst.io.stored import storage
from torchgst.io.stored.checkpoints import progress_arrays, progress_from_arrays
from torchgst.io.stored.estimates import estimate_arrays, estimate_from_arrays


class Finished(NamedTuple):
    progress: Progress
    analysis: Analysis


def collect(mine: Finished | None, group: Group) -> list[Finished]:
    """On process 0, what every process sent, in the order of ranks."""
    packed = b"" if mine is None else _packed(mine)
    sizes = group.numbers(len(packed))
    everyones = group.gather(torch.from_numpy(np.frombuffer(packed, np.uint8).copy()).to(group.device))
    if group.rank:
        return []
    return [_unpacked(message.cpu().numpy().tobytes()) for message in everyones.split(sizes) if len(message)]


def _packed(finished: Finished) -> bytes:
    progress, analysis = finished
    groups = {
        "progress": progress_arrays(progress),
        "summary": {"json": np.frombuffer(storage.to_json(analysis.summary).encode(), np.uint8)},
    }
    if analysis.summary["status"] != FAILED:
        groups |= {"model": estimate_arrays(analysis.model), "reference": estimate_arrays(analysis.reference)}
    return storage.pack_arrays(storage.CHECKPOINT, storage.prefixed(groups))


def _unpacked(message: bytes) -> Finished:
    with np.load(io.BytesIO(message), allow_pickle=False) as archive:
        arrays = dict(archive)
    summary = json.loads(arrays["summary.json"].tobytes())
    analysis = failed_analysis(summary["reason"])
    if summary["status"] != FAILED:
        model, reference = (estimate_from_arrays(storage.group_of(arrays, name)) for name in ("model", "reference"))
        analysis = Analysis(model, reference, summary)
    return Finished(progress_from_arrays(storage.group_of(arrays, "progress")), analysis)
