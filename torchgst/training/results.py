"""Work with finished runs."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchgst.analysis.comparison import compare_summaries
from torchgst.errors import InputError
from torchgst.io.stored.estimates import load_estimate
from torchgst.io.stored.storage import read_mapping, write_file
from torchgst.reporting.plots import draw_plots
from torchgst.reporting.report import render
from torchgst.training.run import REPORT, SUMMARY, TARGET

PathLike = str | os.PathLike[str]


def read_summary(directory: PathLike) -> dict[str, Any]:
    if not (Path(directory) / SUMMARY).is_file():
        raise InputError(f"{directory} holds no finished run: {SUMMARY} is missing")
    return read_mapping(Path(directory) / SUMMARY)


@contextmanager
def _intact(*directories: PathLike) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, AttributeError, IndexError) as error:
        files = " or ".join(str(Path(directory) / SUMMARY) for directory in directories)
        raise InputError(f"{files} is damaged: {error!r}") from None


def rebuild_report(directory: PathLike) -> Path:
    """Write a run's `report.html` again, from its estimate and summary, and return its path."""
    directory = Path(directory)
    summary, model = read_summary(directory), load_estimate(directory)
    target = load_estimate(directory / TARGET) if (directory / TARGET).exists() else None
    with _intact(directory):
        write_file(directory / REPORT, render(summary, draw_plots(summary, model, target)))
    return directory / REPORT


def compare_runs(before: PathLike, after: PathLike) -> str:
    """A table of what changed between two finished runs."""
    with _intact(before, after):
        return compare_summaries(read_summary(before), read_summary(after))
