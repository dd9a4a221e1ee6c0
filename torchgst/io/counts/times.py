"""When the counts were taken: from time stamps, or else from the order of repeated passes."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchgst.data.dataset import Dataset
from torchgst.io.counts.stamps import parse_times
from torchgst.io.counts.tally import Tally

# Seconds since 1970, between the years 2001 and 2065.
_UNIX_TIME = re.compile(r"(?<![\d.])[12]\d{9}(?:\.\d+)?(?!\d)")
_STAMP = re.compile(r"(?<!\d)20\d\d-?\d\d-?\d\d[-_T ]?\d\d[-_.:]?\d\d[-_.:]?\d\d(?!\d)")


def tells_repeats_apart(tally: Tally, record: np.ndarray, time: np.ndarray | None) -> bool:
    """Whether some circuit has two different times. `record` and `time` have the shape (E,)."""
    if time is None:
        return False
    latest = np.zeros(tally.circuit.max() + 1)
    latest[tally.circuit[record]] = time
    return bool((latest[tally.circuit[record]] != time).any())


def passes_in(tally: Tally, counts: np.ndarray) -> np.ndarray | None:
    """For each record, how often its circuit has come before; None unless the file is a series of passes.

    It is one if most circuits come more than once. Rows of single shots are not, since they are often sorted.
    """
    n_records = np.bincount(tally.circuit)
    if np.median(n_records[n_records > 0]) < 2 or counts.sum() < 2 * len(tally.circuit) or np.max(tally.repeats) > 1:
        return None
    by_circuit = np.argsort(tally.circuit, kind="stable")
    passes = np.empty(len(by_circuit))
    passes[by_circuit] = np.arange(len(by_circuit)) - np.repeat(n_records.cumsum() - n_records, n_records)
    return passes


def on_one_clock(paths: Sequence[Path], parts: Sequence[Dataset]) -> list[Dataset]:
    """Files that are to be pooled, with times that can be compared.

    Files without times are passes, at the times in their names or else numbered from 0. A file whose own
    clock starts where an earlier one did is taken to follow it.
    """
    if any(part.times is None for part in parts):
        times = _times_in_names(paths) or range(len(paths))
        return [part.at_time(time) for part, time in zip(parts, times, strict=True)]
    starts, end, timed = set(), -math.inf, []
    for part in parts:
        events, own = part.all_events(), part.times
        assert own is not None and events.time is not None
        step = np.median(np.diff(own)) if len(own) > 1 else 1.0
        shift = end + step - own[0] if own[0] in starts else 0.0
        timed.append(Dataset.from_events(part.circuits, part.outcomes, replace(events, time=events.time + shift)))
        starts.add(own[0])
        end = max(end, own[-1] + shift)
    return timed


def _times_in_names(paths: Sequence[Path]) -> list[float] | None:
    """If each name holds one time, and each another."""
    for pattern in _STAMP, _UNIX_TIME:
        stamps = [found[0] for path in paths if len(found := pattern.findall(path.name)) == 1]
        if len(set(stamps)) == len(paths) and (times := parse_times(stamps)):
            return times.values.tolist()
    return None
