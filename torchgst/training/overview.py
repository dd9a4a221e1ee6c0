"""One line for each of several runs."""

from __future__ import annotations

import csv
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchgst.analysis.sections.blocks import Table
from torchgst.analysis.sections.figure import NOT_DETERMINED
from torchgst.analysis.sections.results import Sections
from torchgst.errors import InputError
from torchgst.io.stored.storage import write_file
from torchgst.io.text import spreadsheet_safe
from torchgst.models.kinds import sections_of

OVERVIEW = "overview.csv"
_HEADER = ("run", "status", "fit", "n_sigma", "mean_average_infidelity", "largest_diamond_distance", "worst_gate")


def overview(summaries: Mapping[str, Mapping[str, Any]]) -> Table:
    """From the summaries by their directory."""
    return Table(_HEADER, [_row(Path(run).name, sections_of(summary)) for run, summary in summaries.items()])


def _row(name: str, sections: Sections) -> list[str]:
    n_sigma = sections.test.n_sigma
    row = [name, sections.run.status, sections.test.verdict, "" if n_sigma is None else f"{n_sigma:z.1f}"]
    gates = sections.gates.gates
    infidelities = [value for gate in gates if (value := gate.figures.average_infidelity.best) is not None]
    distances = {value: gate.label for gate in gates if (value := gate.figures.diamond_distance.value) is not None}
    # A mean or a maximum over only some of the gates would mislead.
    if len(infidelities) < len(gates):
        return [*row, NOT_DETERMINED, NOT_DETERMINED, ""]
    row.append(f"{sum(infidelities) / len(gates):.3e}")
    if not distances:  # a chip's gates have none
        return [*row, "", gates[infidelities.index(max(infidelities))].label]
    return [*row, f"{max(distances):.3e}", distances[max(distances)]]


def require_replaceable(directory: Path) -> None:
    """An overview is ours if it has our header, and lists only runs that lie beside it."""
    path = directory / OVERVIEW
    if not path.exists():
        return
    rows = list(csv.reader(io.StringIO(path.read_text(errors="replace")))) if path.is_file() else []
    has_our_shape = bool(rows) and tuple(rows[0]) == _HEADER and all(len(row) == len(_HEADER) for row in rows)
    if not has_our_shape or not all((directory / row[0].removeprefix("'")).is_dir() for row in rows[1:]):
        raise InputError(f"{path} was not written by torchgst, and would be replaced; move it, or choose another --out")


def write_overview(directory: Path, table: Table) -> None:
    require_replaceable(directory)
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(table.header)
    # The first and the last cell are the user's text.
    writer.writerows([spreadsheet_safe(row[0]), *row[1:-1], spreadsheet_safe(row[-1])] for row in table.rows)
    write_file(directory / OVERVIEW, buffer.getvalue())
