"""The files that set several runs side by side."""

from __future__ import annotations

import csv
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchgst.errors import InputError
from torchgst.fitting.result import FAILED
from torchgst.io.stored.storage import write_file
from torchgst.io.text import spreadsheet_safe
from torchgst.reporting.overview import HEADER, Overview
from torchgst.training.directory import require_ours

OVERVIEW, OVERVIEW_PAGE = "overview.csv", "overview.html"


def overview(summaries: Mapping[str, Mapping[str, Any]]) -> Overview:
    """From the summaries by their directory."""
    return Overview({Path(run).name: summary for run, summary in summaries.items()})


def require_replaceable(directory: Path) -> None:
    """An overview is ours if it has our header, and lists only runs that lie beside it or have failed."""
    require_ours([directory / OVERVIEW_PAGE])
    path = directory / OVERVIEW
    if not path.exists():
        return
    header, *rows = (list(csv.reader(io.StringIO(path.read_text(errors="replace")))) if path.is_file() else []) or [[]]
    has_our_shape = tuple(header[: len(HEADER)]) == HEADER and all(len(row) == len(header) for row in rows)
    if not has_our_shape or not all(
        row[1] == FAILED or (directory / row[0].removeprefix("'")).is_dir() for row in rows
    ):
        raise InputError(f"{path} was not written by torchgst, and would be replaced; move it, or choose another --out")


def write_overview(directory: Path, summaries: Mapping[str, Mapping[str, Any]], *, with_page: bool) -> None:
    require_replaceable(directory)
    runs, buffer = overview(summaries), io.StringIO()
    titles, numbers = runs.numbers()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow([*HEADER, *map(spreadsheet_safe, titles)])
    for row, own in zip(runs.table().rows, numbers, strict=True):
        # The first and the last cell of a row are the user's text.
        writer.writerow([spreadsheet_safe(row[0]), *row[1:-1], spreadsheet_safe(row[-1]), *own])
    write_file(directory / OVERVIEW, buffer.getvalue())
    (directory / OVERVIEW_PAGE).unlink(missing_ok=True)
    if with_page:
        write_file(directory / OVERVIEW_PAGE, runs.page())
