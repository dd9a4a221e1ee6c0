"""When the counts were taken: from time stamps, or else from the order of repeated passes."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from torchgst.io.counts.tally import Tally
from torchgst.model.dataset import Dataset

_CLOCK = re.compile(r"(\d{1,4}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
# Seconds since 1970, between the years 2001 and 2065.
_UNIX_TIME = re.compile(r"(?<![\d.])[12]\d{9}(?:\.\d+)?(?!\d)")


def parse_times(texts: Sequence[str]) -> np.ndarray | None:
    """Numbers as they are, and ISO dates or clock times in seconds. None unless all are of one of these kinds."""
    for parse in _number, _date, _clock:
        try:
            return np.array([parse(text) for text in texts], float)
        except (ValueError, OverflowError):
            continue
    return None


def _number(text: str) -> float:
    value = float(text.replace(",", "."))
    if not math.isfinite(value) or abs(value) > 1e100:
        raise ValueError(text)
    return value


def _date(text: str) -> float:
    moment = datetime.fromisoformat(text)
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def _clock(text: str) -> float:
    if not (match := _CLOCK.fullmatch(text)):
        raise ValueError(text)
    hours, minutes, seconds = (float(part or 0) for part in match.groups())
    return 3600 * hours + 60 * minutes + seconds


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

    Files without times are passes, at the Unix times in their names or else numbered from 0. A file whose own
    clock starts where an earlier one did is taken to follow it.
    """
    if any(part.times is None for part in parts):
        stamps = [float(found[0]) for path in paths if len(found := _UNIX_TIME.findall(path.name)) == 1]
        times = stamps if len(set(stamps)) == len(paths) else range(len(paths))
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
