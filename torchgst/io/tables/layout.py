"""What wide and long tables share: finding the role of each column, and reading its numbers."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from torchgst.errors import InputError, excerpt
from torchgst.io.counts.numbers import as_digits, parse_numbers
from torchgst.io.counts.table import CountTable
from torchgst.io.counts.tally import Tally, Unit
from torchgst.io.tables import names
from torchgst.io.tables.circuit_cells import read_circuits
from torchgst.io.tables.extra_columns import is_identifier, is_length
from torchgst.io.tables.sheet import OMITTED, Column, Sheet
from torchgst.io.tables.time_columns import TimeColumns

# Sums of rounded shares agree to this, and so, for the purpose of recognising a column, may counts.
SAME_SUM = 0.02
# How pyGSTi marks an outcome that a circuit cannot have. It is as good as an empty cell.
_DOES_NOT_APPLY = "--"
_DESCRIPTIVE = names.NOTE, names.COUNTER, names.SOURCE, names.TIME, names.DURATION


class Layout:
    """Gives the columns their roles, one by one. What is left in `unexplained` is checked afterwards."""

    def __init__(self, table: CountTable, sheet: Sheet, known_gates: tuple[str, ...]) -> None:
        self.table = table
        self.sheet = sheet
        self.unexplained = [column for column in sheet.columns if column.name or column.filled]
        cells = self.take_named("circuit", lambda name: names.is_named(name, names.CIRCUIT))
        if cells is None:
            found = ", ".join(column.name for column in sheet.columns)
            raise self.header_error(f"expected a 'circuit' field, got {excerpt(found)}")
        if OMITTED in cells.texts:
            raise InputError(f"{self.place(cells, OMITTED)}: each record needs a 'circuit'")
        self.circuit = np.array(read_circuits(table, cells, self.first_lines(cells), known_gates))[cells.codes]
        times = TimeColumns(table, sheet, self.unexplained, self.circuit)
        self.take(times.understood)
        self.time = times.time

    def header_error(self, cause: str) -> InputError:
        return InputError(f"{self.table.place(self.sheet.header_line)}: {cause}")

    def place(self, column: Column, text: str) -> str:
        return self.table.place(int(self.sheet.lines[column.first_row(text)]))

    def first_lines(self, column: Column) -> list[int]:
        return self.sheet.lines[np.unique(column.codes, return_index=True)[1]].tolist()

    def take(self, columns: Sequence[Column]) -> None:
        taken = set(map(id, columns))
        self.unexplained = [column for column in self.unexplained if id(column) not in taken]

    def take_named(self, role: str, has_name: Callable[[str], bool]) -> Column | None:
        found = [column for column in self.unexplained if has_name(column.name)]
        if len(found) > 1:
            raise self.header_error(f"more than one column could be the {role}: {found[0].name} or {found[1].name}")
        self.take(found)
        return found[0] if found else None

    def unknown_numbers(self) -> list[Column]:
        """Numeric columns whose names say nothing, and that neither number the rows nor give the lengths."""
        chosen = set(map(names.simplified, self.table.options.selection()))
        return [
            column
            for column in self.unexplained
            if column.is_numeric
            and not names.is_named(column.name, *_DESCRIPTIVE)
            and names.simplified(column.name) not in chosen
            and not (len(column.texts) > 2 and is_identifier(column, self.circuit))
            and not (len(column.texts) > 2 and is_length(self.table, column, self.circuit))
        ]

    def numbers(self, columns: Sequence[Column]) -> list[np.ndarray]:
        """Each column's values (rows,): NaN for an empty cell. One decimal mark holds for them all."""
        sources: dict[str, tuple[Column, str]] = {}
        for column in columns:
            for text in (text for text in column.filled if text != _DOES_NOT_APPLY):
                sources.setdefault(_without_percent(text), (column, text))
        values = parse_numbers(sources, lambda token: self.place(*sources[token]), self.sheet.origin)
        values |= {"": np.nan, _DOES_NOT_APPLY: np.nan, OMITTED: 0.0}
        return [np.array([values[_without_percent(text)] for text in column.texts])[column.codes] for column in columns]

    def readable(self, column: Column) -> np.ndarray:
        """The values of a column that may turn out to be something else; NaN if they are no counts."""
        try:
            return self.numbers([column])[0]
        except InputError:
            return np.full(len(column.codes), np.nan)

    def unit(self, columns: Sequence[Column], stated: set[Unit]) -> Unit:
        """From the names, unless the cells have percent signs. Then all but the zeros must have one."""
        if any(text.endswith("%") for column in columns for text in column.filled):
            for column in columns:
                if bare := [text for text in column.filled if not text.endswith("%") and text.strip("0.,")]:
                    raise InputError(
                        f"{self.place(column, bare[0])}: {excerpt(bare[0])} lacks the % that other cells have"
                    )
            return Unit.PERCENT
        if len(stated - {Unit.UNSTATED}) > 1:
            raise self.header_error("the header mixes counts, probabilities and percentages")
        return next(iter(stated - {Unit.UNSTATED}), Unit.UNSTATED)

    def totals(self, column: Column | None, values: np.ndarray | None, sums: np.ndarray) -> np.ndarray:
        """The shots of each row. Those that the file states once apply only to shares: counts speak for themselves."""
        if column is not None and values is not None:
            return np.where(column.where([OMITTED]), np.nan, values)
        stated = as_digits(self.sheet.shots or "")
        if not stated.isdecimal() or len(stated) > 15:
            return np.full(len(self.circuit), np.nan)
        shots = float(stated)
        is_measured = sums > 0
        if are_shares(sums[is_measured]) or (sums[is_measured] == shots).all():
            return np.full(len(self.circuit), shots)
        self.table.warn(
            f"the file states {stated} shots, but some counts add up to another number; the counts are used"
        )
        return np.full(len(self.circuit), np.nan)

    def tally(self) -> Tally:
        raise NotImplementedError


def _without_percent(text: str) -> str:
    return text.removesuffix("%").strip() or text


def agree(first: np.ndarray, second: np.ndarray | float) -> bool:
    """On most rows, so that one wrong cell is reported as such and does not hide what its column is."""
    return bool(np.mean(abs(first - second) <= SAME_SUM * np.abs(second)) > 0.5) if len(first) else False


def are_shares(sums: np.ndarray) -> bool:
    return agree(sums, 1) or agree(sums, 100)


def is_constant(sums: np.ndarray) -> bool:
    return len(sums) > 2 and bool(np.ptp(sums) <= 1e-6 * np.max(sums))
