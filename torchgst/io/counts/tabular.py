"""Counts as CSV or TSV: wide (a column per outcome) or long (circuit, outcome, count)."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path

from torchgst.errors import InputError, excerpt
from torchgst.io.counts.numbers import as_digits
from torchgst.io.counts.pygsti_text import format_count, looks_like_row
from torchgst.io.counts.table import TOTAL, Column, CountTable
from torchgst.io.text import plain_cell, spreadsheet_safe
from torchgst.model.circuits import Circuits
from torchgst.model.dataset import Dataset, complete_outcomes

CIRCUIT_NAMES = ("circuit", "circuits", "sequence", "sequences")
OUTCOME_NAMES = ("outcome", "outcomes", "bitstring", "bits", "result")
COUNT_NAMES = ("count", "counts")
_TOTAL_NAMES = ("shots", "total", "count total", "count_total")
_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 100  # lines


def find_header(text: str, names: tuple[str, ...]) -> tuple[int, str] | None:
    """The index of the first line with a cell called one of `names`, and its delimiter."""
    for index, line in enumerate(text.split("\n", _HEADER_WITHIN)[:_HEADER_WITHIN]):
        for delimiter in _DELIMITERS:
            cells = [cell.strip(' \t\xa0"').lower() for cell in line.split(delimiter)]
            if sum(map(bool, cells)) > 1 and set(cells) & set(names) and not line.startswith("#"):
                return index, delimiter
    return None


def table_rows(path: Path, text: str, header: tuple[int, str]) -> Iterator[tuple[int, list[str]]]:
    """Line numbers and cells, from the header on, without blank rows, comments and repeated headers."""
    start, delimiter = header
    lines = text.split("\n")[start:]
    csv.field_size_limit(max(csv.field_size_limit(), max(map(len, lines))))
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    names: list[str] | None = None
    try:
        for row in reader:
            cells = [plain_cell(cell) for cell in row]
            if not any(cells) or cells[0].startswith("#") or cells == names:
                continue
            names = names or cells
            needed = max(i for i, name in enumerate(names) if name) + 1
            if len(cells) < needed or any(cells[len(names) :]):
                raise InputError(f"{path}, line {start + reader.line_num}: expected {needed} cells, got {len(cells)}")
            yield start + reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}, line {start + reader.line_num}: {error}") from None


def read_csv(path: Path, text: str, header: tuple[int, str]) -> Dataset:
    table = CountTable(path, spreadsheet=True)
    for table.line, line in enumerate(text.split("\n", header[0])[: header[0]], 1):
        if looks_like_row(line.replace(header[1], " ")) and len(line.replace(header[1], " ").split()) > 2:
            raise InputError(f"{path}, line {table.line}: this row of data stands above the header")
    (table.line, names), *rows = table_rows(path, text, header)
    with table.reading():
        layout = RecordLayout(table, names)
        for table.line, cells in rows:
            layout.add(cells)
    return table.finish()


class RecordLayout:
    """What the named fields of a row mean."""

    def __init__(self, table: CountTable, names: list[str]) -> None:
        self.table = table
        lowered = [name.lower() for name in names]

        def position(options: tuple[str, ...]) -> int | None:
            found = [i for i, name in enumerate(lowered) if name in options]
            if len(found) > 1:
                raise InputError(f"more than one column could be the {options[0]}")
            return found[0] if found else None

        circuit = position(CIRCUIT_NAMES)
        if circuit is None:
            raise InputError(f"expected a 'circuit' field, got {excerpt(', '.join(names))}")
        self.circuit, self.outcome = circuit, position(OUTCOME_NAMES)
        self.count = position(COUNT_NAMES)
        if self.outcome is not None:
            self.count = position(("shots",)) if self.count is None else self.count
            if self.count is None and len([name for name in names if name]) > 2:
                raise InputError("expected a 'count' column beside 'circuit' and 'outcome'")
            return
        names = list(map(as_digits, names))
        columns = {i: _wide_column(name) for i, name in enumerate(names) if name and i != circuit}
        # Beside columns that clearly hold outcomes, others are notes.
        clear = {i for i, column in columns.items() if column.outcome.isdigit() or column.outcome != names[i]}
        if len(clear) > 1 and (ignored := [names[i] for i in columns if i not in clear]):
            table.warn(f"ignored the column(s) {excerpt(', '.join(ignored))}")
            columns = {i: columns[i] for i in sorted(clear)}
        outcomes = {column.outcome for column in columns.values()}
        if len(outcomes) < len(columns):
            raise InputError("the header must name each outcome once")
        # An outcome may be left out, unless a column with a damaged name could be holding its counts.
        unused = [i for i in range(circuit + 1, len(names)) if i not in columns and any(names[i:])]
        if unused and (missing := sorted(set(complete_outcomes(outcomes)) - outcomes)):
            raise InputError(
                f"the outcome {missing[0]} has no column, and column {unused[0] + 1} is named "
                f"{excerpt(names[unused[0]])}; rename or remove it"
            )
        self.columns = {i: table.column(column) for i, column in columns.items()}

    def add(self, cells: list) -> None:
        table, circuit = self.table, cells[self.circuit]
        if circuit == "":
            raise InputError("the circuit is blank; write the empty circuit as {}")
        if isinstance(circuit, str) and circuit.lower().rstrip(":") in ("total", "totals", "sum", "grand total"):
            table.warn(f"skipped the row {circuit!r}")
            return
        table.start_named(circuit)
        if self.outcome is None:
            filled = [i for i in self.columns if cells[i] not in ("", "--")]
            table.add([self.columns[i] for i in filled], [cells[i] for i in filled])
        else:
            outcome = as_digits(cells[self.outcome])
            table.add([table.column(Column(outcome))], ["1" if self.count is None else cells[self.count] or "0"])


def _wide_column(name: str) -> Column:
    if name.lower() in _TOTAL_NAMES:
        return TOTAL
    if match := re.fullmatch(r"(.+)[ _](count|frequency)s?", name, re.IGNORECASE):
        return Column(match[1].strip(), match[2].lower())
    return Column(re.sub(r"^counts?[ _]", "", name, flags=re.IGNORECASE))


def format_csv(circuits: Circuits, outcomes: tuple[str, ...], counts: list[list[float]]) -> str:
    if bad := [label for label in circuits.labels if len(label.split()) != 1]:
        raise InputError(f"the gate name {excerpt(bad[0])} holds white space, which separates gates in CSV")
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    # The word after each outcome stops a spreadsheet from dropping its leading zeros.
    writer.writerow(["circuit", *(spreadsheet_safe(f"{outcome} count") for outcome in outcomes)])
    writer.writerows([spreadsheet_safe(circuits.text(i)), *map(format_count, row)] for i, row in enumerate(counts))
    return buffer.getvalue()
