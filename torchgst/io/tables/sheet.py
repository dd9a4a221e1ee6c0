"""A table of text cells with named columns, whichever file it came from."""

from __future__ import annotations

import re
from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchgst.caching import cached_property
from torchgst.errors import InputError, excerpt
from torchgst.io.counts.numbers import looks_numeric
from torchgst.io.counts.table import MAX_OUTCOMES
from torchgst.io.tables.names import CIRCUIT, is_named
from torchgst.memory import require_room

# An outcome that a record does not mention, and that therefore has no counts. It is pyGSTi's spelling.
OMITTED = "--"
_MAX_COLUMNS = MAX_OUTCOMES + 100
# Bytes per cell, through to the counts: a code here, and a record, an outcome and a value later, twice over.
_BYTES_PER_CELL = 52
# What pandas and Excel put in place of a blank header.
_NO_NAME = re.compile(r"^(?:Unnamed: \d+|Column ?\d+)$")
_NOT_IN_A_NUMBER = re.compile(r"[\s'’]|%$")


@dataclass(frozen=True)
class Column:
    """Each distinct text is held once, so a long circuit on a million rows costs no more than a short one."""

    name: str
    texts: list[str]
    codes: np.ndarray  # (rows,) indices into `texts`
    is_first: bool = False  # where pandas writes its index, under no name

    def rows(self, indices: np.ndarray) -> Column:
        """With just the texts that these rows use, in the order in which they appear."""
        used, first_rows, codes = np.unique(self.codes[indices], return_index=True, return_inverse=True)
        order = np.argsort(first_rows)
        return replace(self, texts=[self.texts[code] for code in used[order].tolist()], codes=np.argsort(order)[codes])

    def where(self, texts: Iterable[str]) -> np.ndarray:
        """Whether each row holds one of `texts`."""
        wanted = set(texts)
        return np.array([text in wanted for text in self.texts], bool)[self.codes]

    def first_row(self, text: str) -> int:
        return int(np.argmax(self.codes == self.texts.index(text)))

    @cached_property
    def filled(self) -> list[str]:
        return [text for text in self.texts if text not in ("", OMITTED)]

    @cached_property
    def is_numeric(self) -> bool:
        return bool(self.filled) and all(looks_numeric(_NOT_IN_A_NUMBER.sub("", text)) for text in self.filled)

    @cached_property
    def could_be_counts(self) -> bool:
        """Whether it has numbers that are not negative, and not all zero."""
        has_signs = any(text.startswith(("-", "−")) for text in self.filled)
        return self.is_numeric and not has_signs and any(text.strip("0.,%") for text in self.filled)

    def description(self) -> str:
        return f"the column {excerpt(self.name)}" if self.name else "a column with no name"


@dataclass(frozen=True)
class Sheet:
    columns: list[Column]
    lines: np.ndarray  # (rows,)
    header_line: int
    origin: str  # of its numbers, as `parse_numbers` takes it
    records: np.ndarray | None = None  # (rows,) which rows are one measurement, if the file says so
    shots: str | None = None  # the number of shots that the file states once, for all rows

    def rows(self, is_kept: np.ndarray) -> Sheet:
        indices = np.flatnonzero(is_kept)
        columns = [column.rows(indices) for column in self.columns]
        records = None if self.records is None else self.records[indices]
        return replace(self, columns=columns, lines=self.lines[indices], records=records)


class SheetBuilder:
    """Takes rows under headers that may change. Columns are matched by name; `absent` fills those that a row lacks."""

    def __init__(self, origin: str, absent: str = "") -> None:
        self.origin = origin
        self.absent = absent
        self.header_line = 0
        self.lines = array("q")
        self._names: dict[str, str] = {}
        self._texts: dict[str, dict[str, int]] = {}
        self._codes: dict[str, array] = {}
        self._keys: list[str] = []
        self._absent_keys: list[str] = []

    def header(self, names: Sequence[str], line: int) -> None:
        self.header_line = self.header_line or line
        self._keys = [_key(name, position) for position, name in enumerate(names)]
        if len(set(self._keys)) < len(names):
            twice = next(name for index, name in enumerate(names) if self._keys[index] in self._keys[:index])
            raise InputError(f"the header must name each column once, but {excerpt(twice)} comes twice")
        for key, name in zip(self._keys, names, strict=True):
            if key not in self._names:
                if len(self._names) >= _MAX_COLUMNS:
                    raise InputError(f"there are more than {MAX_OUTCOMES:,} outcomes")
                self._names[key] = name
                self._require_room()
                self._texts[key] = {self.absent: 0}
                self._codes[key] = array("i", [0]) * len(self.lines)
        self._absent_keys = list(self._names.keys() - set(self._keys))

    def row(self, cells: Sequence[str], line: int) -> None:
        for key, cell in zip(self._keys, cells, strict=True):
            texts = self._texts[key]
            self._codes[key].append(texts.setdefault(cell, len(texts)))
        for key in self._absent_keys:
            self._codes[key].append(0)
        self.lines.append(line)
        if len(self.lines) % 4096 == 0:
            self._require_room()

    def _require_room(self) -> None:
        n_rows, n_columns = len(self.lines), len(self._names)
        require_room(_BYTES_PER_CELL * n_rows * n_columns, f"{n_rows:,} rows of {n_columns:,} cells")

    def sheet(self) -> Sheet:
        columns = [
            Column(_NO_NAME.sub("", name), list(self._texts[key]), np.array(self._codes[key]), is_first=index == 0)
            for index, (key, name) in enumerate(self._names.items())
        ]
        sheet = Sheet(columns, np.array(self.lines), self.header_line or 1, self.origin)
        return sheet.rows(np.ones(len(self.lines), bool))


def _key(name: str, position: int) -> str:
    if is_named(name, CIRCUIT):
        return "circuit"
    # Case matters only in short names, which may be outcomes such as g and G.
    return (name if len(name) < 3 else name.lower()) or f"\0{position}"


def add_grid(builder: SheetBuilder, cells: list[str], width: int, line: int) -> int:
    """Add one row of a spreadsheet, under a header of `width` cells (0 at first), and return the width from then on.

    A row that names the circuit column is a header, and restarts the table with its own order of columns.
    """
    if not width or any(len(cell) < 12 and cell.lower().rstrip("s") in ("circuit", "sequence") for cell in cells):
        builder.header(cells, line)
        return len(cells)
    if any(cells[width:]):
        raise InputError(f"expected {width} cells, got {len(cells)}")
    builder.row(cells[:width] + [""] * (width - len(cells)), line)
    return width
