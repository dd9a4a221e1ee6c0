"""Write counts as pyGSTi text or as CSV, with their mid-circuit results and their times."""

from __future__ import annotations

import os
from pathlib import Path

from torchgst.data.circuits import Circuits
from torchgst.data.dataset import Dataset, as_dataset, is_wide
from torchgst.data.grammar import named_qubits
from torchgst.io.counts.pygsti_text import format_blocks, format_pairs, format_pygsti
from torchgst.io.stored.storage import write_file
from torchgst.io.tables.csv_text import format_csv, format_long_csv


def _is_csv(path: Path) -> bool:
    return path.suffix.lower() == ".csv"


def _on_register(circuits: Circuits, outcomes: tuple[str, ...]) -> Circuits:
    if circuits.lines is not None:
        return circuits
    register = tuple(map(str, range(len(outcomes[0]))))
    named = named_qubits(circuits.labels)
    if named and named <= set(register):
        # Without the suffix, pyGSTi would put each circuit on just the qubits that it touches.
        return Circuits.from_codes(circuits.codes, circuits.labels, register)
    return circuits


def format_counts(path: Path, circuits: Circuits, outcomes: tuple[str, ...], counts: list[list[float]]) -> str:
    """Wide CSV or pyGSTi text, by the suffix of `path`."""
    write = format_csv if _is_csv(path) else format_pygsti
    return write(_on_register(circuits, outcomes), outcomes, counts)


def format_records(path: Path, circuits: Circuits, outcomes: tuple[str, ...], counts: list[dict[str, float]]) -> str:
    """For circuits that differ in their outcomes: long CSV, or pyGSTi text with outcome:count fields."""
    write = format_long_csv if _is_csv(path) else format_pairs
    return write(_on_register(circuits, outcomes), counts)


def _counts_by_name(data: Dataset) -> dict[tuple[int, float], dict[str, float]]:
    """By circuit and time, in that order."""
    events = data.all_events()
    times = [0.0] * len(events.count) if events.time is None else events.time.tolist()
    names = (
        f"{events.records[record]}:{data.outcomes[outcome]}".lstrip(":")
        for record, outcome in zip(events.record.tolist(), events.outcome.tolist(), strict=True)
    )
    cells: dict[tuple[int, float], dict[str, float]] = {}
    for circuit, time, name, count in sorted(
        zip(events.circuit.tolist(), times, names, events.count.tolist(), strict=True)
    ):
        cell = cells.setdefault((circuit, time), {})
        cell[name] = cell.get(name, 0.0) + count
    return cells


def _format_with_times(path: Path, data: Dataset) -> str:
    circuits, cells = _on_register(data.circuits, data.outcomes), _counts_by_name(data)
    is_sparse = data.has_records or is_wide(data.outcomes)
    if not _is_csv(path):
        return format_blocks(circuits, () if is_sparse else data.outcomes, cells)
    rows, times = circuits.select(circuit for circuit, _ in cells), [time for _, time in cells]
    if is_sparse:
        return format_long_csv(rows, list(cells.values()), times)
    counts = [[cell.get(outcome, 0.0) for outcome in data.outcomes] for cell in cells.values()]
    return format_csv(rows, data.outcomes, counts, times)


def write_dataset(data: Dataset, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write CSV if `path` ends in .csv, and otherwise text that pyGSTi loads."""
    data, path = as_dataset(data), Path(path)
    if data.times is not None:
        text = _format_with_times(path, data)
    elif data.has_records or is_wide(data.outcomes):
        text = format_records(path, data.circuits, data.outcomes, list(_counts_by_name(data).values()))
    else:
        text = format_counts(path, data.circuits, data.outcomes, data.counts.tolist())
    write_file(path, text, overwrite=overwrite)
