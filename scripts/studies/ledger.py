"""Seeded trials whose results are stored one by one, so that an interrupted study continues."""

from __future__ import annotations

import itertools
import json
import statistics
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from tqdm import tqdm

from torchgst.io.stored.storage import Format, read_mapping, write_json

from .tables import Row

_TRIALS = Format("trials", 1)


class Ledger:
    def __init__(self, path: Path, seed: int, quick: bool) -> None:
        self.path, self.seed, self.quick = path, seed, quick
        self.done: dict[str, Row] = read_mapping(path, _TRIALS)["trials"] if path.exists() else {}

    def sweep(self, trial: Callable[..., Row], repeats: int, **axes: Iterable[Any]) -> list[Row]:
        """`trial(seed=..., **point)` on a grid. A quick study takes one repetition."""
        points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
        rows = []
        for point, repeat in tqdm(
            list(itertools.product(points, range(1 if self.quick else repeats))),
            trial.__name__,
            leave=False,
            disable=None,
        ):
            key = json.dumps([trial.__name__, point, repeat, self.seed])
            if key not in self.done:
                self.done[key] = trial(seed=zlib.crc32(f"{self.seed} {repeat}".encode()), **point)
                write_json(self.path, _TRIALS, {"trials": self.done})
            rows.append(point | self.done[key])
        return rows

    def choose(self, full: list[Any], quick: list[Any]) -> list[Any]:
        return quick if self.quick else full


def grouped(rows: list[Row], *keys: str) -> dict[tuple[Any, ...], list[Row]]:
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def medians(rows: list[Row], keys: tuple[str, ...], *values: str) -> list[Row]:
    return [
        {
            **dict(zip(keys, point, strict=True)),
            "repeats": len(group),
            **{v: statistics.median(row[v] for row in group) for v in values},
        }
        for point, group in grouped(rows, *keys).items()
    ]
