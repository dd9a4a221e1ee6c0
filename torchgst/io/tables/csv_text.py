"""Tables as CSV or TSV."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from torchgst.data.circuits import Circuits
from torchgst.errors import InputError
from torchgst.io.counts.numbers import format_count, looks_numeric
from torchgst.io.counts.pygsti_text import looks_like_row
from torchgst.io.counts.table import CountTable
from torchgst.io.tables.circuit_cells import circuit_cell
from torchgst.io.tables.names import is_named
from torchgst.io.tables.sheet import Sheet, SheetBuilder, add_grid
from torchgst.io.text import lines_of, plain_cell, spreadsheet_safe

_DELIMITERS = ",;\t|"
HEADER_WITHIN = 100  # lines of titles and comments


class Header(NamedTuple):
    lines_above: int
    delimiter: str


def find_header(text: str, name: re.Pattern[str]) -> Header | None:
    """The first line with several cells, of which one has that `name`."""
    for index, line in enumerate(itertools.islice(lines_of(text), HEADER_WITHIN)):
        for delimiter in _DELIMITERS:
            cells = [cell.strip(' \t\n\xa0"') for cell in line.split(delimiter)]
            # A lone # is the name of a column that numbers the rows.
            is_comment = line.startswith("#") and cells[0] != "#"
            if sum(map(bool, cells)) > 1 and not is_comment and any(is_named(cell[:20], name) for cell in cells):
                return Header(index, delimiter)
    return None


def csv_rows(text: str, header: Header) -> Iterator[tuple[int, list[str]]]:
    """Line numbers and cells, from the header on, without blank rows. An error begins with its line."""
    limit = csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    lines = itertools.islice(lines_of(text), header.lines_above, None)
    reader = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [plain_cell(cell) for cell in row]
            if any(cells):
                yield header.lines_above + reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"from line {header.lines_above + reader.line_num} on, this is not CSV: {error}") from None
    finally:
        csv.field_size_limit(limit)


def read_csv(table: CountTable, text: str, header: Header) -> Sheet:
    builder = SheetBuilder("spreadsheet")
    width = n_named = 0
    with table.reading():
        for table.line, line in enumerate(itertools.islice(lines_of(text), header.lines_above), 1):
            spaced = line.replace(header.delimiter, " ")
            if looks_like_row(spaced) and len(spaced.split()) > 2:
                raise InputError("this row of data stands above the header")
        for table.line, cells in csv_rows(text, header):
            n_rows = len(builder.lines)
            if width and _is_comment(cells, n_named):
                continue
            width = add_grid(builder, cells, width, table.line)
            if len(builder.lines) == n_rows:
                n_named = max(index for index, name in enumerate(cells) if name) + 1
            elif len(cells) < n_named:
                raise InputError(f"expected {n_named} cells, got {len(cells)}")
    return builder.sheet()


def _is_comment(cells: list[str], n_named: int) -> bool:
    if not cells[0].startswith("#") or cells[0] == "#":
        return cells[0] == "#" and not any(cells[1:])
    if len(cells) >= n_named and any(map(looks_numeric, cells[1:])):
        raise InputError(
            "this row begins with '#', but holds numbers. If it is a comment, delete it; "
            'if "#" belongs to a gate\'s name, write the circuit as a list, such as ["#a", "b"]'
        )
    return True


def format_csv(
    circuits: Circuits, outcomes: tuple[str, ...], counts: list[list[float]], times: list[float] | None = None
) -> str:
    # The word after each outcome stops a spreadsheet from dropping its leading zeros.
    header = [spreadsheet_safe(f"{outcome} count") for outcome in outcomes]
    return _formatted(circuits, times, header, ([list(map(format_count, row))] for row in counts))


def format_long_csv(circuits: Circuits, counts: list[dict[str, float]], times: list[float] | None = None) -> str:
    rows = ([[spreadsheet_safe(name), format_count(count)] for name, count in row.items()] for row in counts)
    return _formatted(circuits, times, ["outcome", "count"], rows)


def _formatted(
    circuits: Circuits, times: list[float] | None, header: list[str], rows: Iterable[list[list[str]]]
) -> str:
    """Each circuit has some `rows`, which follow it and its time."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(["circuit", "time", *header] if times else ["circuit", *header])
    cell = circuit_cell(circuits)
    for index, own in enumerate(rows):
        start = [spreadsheet_safe(cell(index)), *([repr(times[index])] if times else [])]
        writer.writerows([*start, *row] for row in own)
    return buffer.getvalue()
