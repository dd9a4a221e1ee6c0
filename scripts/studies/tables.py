"""Rows of results as Markdown and CSV."""

from __future__ import annotations

import csv
from collections.abc import Iterable
from pathlib import Path
from typing import Any

Row = dict[str, Any]


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.1f}" if abs(value) >= 100 else f"{value:.3g}"
    return "" if value is None else str(value)


def show(title: str, rows: Iterable[Row], path: Path) -> list[Row]:
    """Print each row as it arrives, then write them all to `path`."""
    print(f"\n## {title}\n", flush=True)
    seen: list[Row] = []
    for row in rows:
        if not seen or row.keys() != seen[-1].keys():
            print(f"{chr(10) * bool(seen)}| {' | '.join(row)} |\n|{'---|' * len(row)}")
        print(f"| {' | '.join(map(_cell, row.values()))} |", flush=True)
        seen.append(row)
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for row in seen for key in row)))
        writer.writeheader()
        writer.writerows(seen)
    return seen
