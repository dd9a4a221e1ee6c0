"""Work with finished runs."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchgst.analysis.comparison import compare
from torchgst.api import Analysis
from torchgst.errors import InputError
from torchgst.io.stored.estimates import load_estimate
from torchgst.models.chip.module import LocalGateSet
from torchgst.models.kinds import sections_of
from torchgst.training.directory import REPORT, SUMMARY, TARGET, RunDirectory
from torchgst.training.lock import locked

PathLike = str | os.PathLike[str]


@contextmanager
def _intact(*directories: PathLike) -> Iterator[None]:
    """A summary that has lost a key, or holds a wrong type, fails wherever that is first used."""
    try:
        yield
    except (KeyError, TypeError, AttributeError, IndexError) as error:
        files = " or ".join(str(Path(directory) / SUMMARY) for directory in directories)
        raise InputError(f"{files} is damaged: {error!r}") from None


def load_analysis(directory: PathLike) -> Analysis:
    """The analysis of a finished run, as `analyze` returned it."""
    path = Path(directory)
    summary = RunDirectory(path).read_summary()
    model = load_estimate(path)
    target = load_estimate(path / TARGET) if (path / TARGET).exists() else model
    if isinstance(model, LocalGateSet):
        return Analysis(model, target, summary)  # type: ignore[arg-type]
    target = target.qubit_view()
    unitary = target.factors()._replace(kraus=target.unitaries()[:, None])
    return Analysis(model, target.with_factors(unitary), summary)


def rebuild_report(directory: PathLike) -> Path:
    """Write a run's `report.html` and `figures/` again, from its estimate and summary, and return the page's path."""
    run = RunDirectory(Path(directory))
    run.read_summary()  # before the lock, which would create the directory
    with locked(run.path), _intact(directory):
        run.write_report(load_analysis(directory))
    return run.path / REPORT


def compare_runs(before: PathLike, after: PathLike) -> str:
    """A table of what changed between two finished runs."""
    with _intact(before, after):
        return compare(*(sections_of(RunDirectory(Path(run)).read_summary()) for run in (before, after)))
