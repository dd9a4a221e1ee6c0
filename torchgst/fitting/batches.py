"""Which of many data sets are worked on at the same time."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

from torchgst.data.circuits import Circuits
from torchgst.data.dataset import Dataset

Item = TypeVar("Item")

# By the number of outcomes. Each data set holds the matrices of its analysis: under 1 MB on one qubit, and some
# 100 MB on two. Larger models fill the processor alone.
_AT_ONCE = {2: 128, 3: 16, 4: 8}
# Layers of all circuits up to which those numbers hold.
_FEW_LAYERS = 100_000


def batch_limit(data: Any) -> int:
    """How many data sets like this one are worked on together."""
    if not isinstance(data, Dataset):
        return max(_AT_ONCE.values())  # it fails at once
    usual = _AT_ONCE.get(len(data.outcomes), 1)
    return max(1, usual * _FEW_LAYERS // max(_FEW_LAYERS, int(data.circuits.lengths.sum())))


def waves(items: Sequence[Item], limits: Sequence[int]) -> Iterator[list[Item]]:
    """In order, with no more in a wave than each of its items' limits allow."""
    wave: list[Item] = []
    share = 0.0
    for item, limit in zip(items, limits, strict=True):
        if wave and share + 1 / limit > 1 + 1e-9:
            yield wave
            wave, share = [], 0.0
        wave.append(item)
        share += 1 / limit
    if wave:
        yield wave


def sharing_plans(data: Sequence[Any]) -> list[Any]:
    """With one object for equal circuits, since it keeps their contraction plans."""
    known: dict[Any, Circuits] = {}
    shared = []
    for each in data:
        if isinstance(each, Dataset):
            circuits = each.circuits
            each = copy.copy(each)
            each.circuits = known.setdefault((circuits.labels, circuits.lines, circuits.batch_key), circuits)
        shared.append(each)
    return shared
