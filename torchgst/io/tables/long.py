"""A long table has a row for each outcome of each circuit, or for each shot."""

from __future__ import annotations

import re

import numpy as np

from torchgst.errors import InputError, excerpt
from torchgst.io.counts.numbers import as_digits
from torchgst.io.counts.tally import Tally, Unit
from torchgst.io.tables import names
from torchgst.io.tables.layout import SAME_SUM, Layout, agree, are_shares, is_constant
from torchgst.io.tables.sheet import OMITTED, Column, Sheet


def outcome_pattern(sheet: Sheet) -> re.Pattern[str] | None:
    """What the name of the outcomes' column matches. None if there is no such column, so that the table is wide."""
    header = [column.name for column in sheet.columns]
    is_wide = any(map(names.outcome_named, header))
    patterns = [names.OUTCOME] if is_wide else [names.OUTCOME, names.PERHAPS_OUTCOME]
    return next((pattern for pattern in patterns if any(names.is_named(name, pattern) for name in header)), None)


def _repeats(circuit: np.ndarray, time: np.ndarray) -> bool:
    return len(np.unique(np.stack([circuit, time], 1), axis=0)) < len(circuit)


class LongLayout(Layout):
    def tally(self) -> Tally:
        pattern = outcome_pattern(self.sheet) or names.OUTCOME
        outcome_cells = self.take_named("outcome", lambda name: names.is_named(name, pattern))
        assert outcome_cells is not None
        total = self.take_named("total", lambda name: names.is_named(name, names.TOTAL))
        self.record = self._records(total, len(outcome_cells.texts))
        self.first_rows = np.unique(self.record, return_index=True)[1]
        outcome = self._outcomes(outcome_cells)
        pairs, multiplicities = np.unique(self.record * (outcome.max() + 2) + outcome + 1, return_counts=True)
        self.repeats = np.zeros(len(self.first_rows))
        np.maximum.at(self.repeats, pairs // (outcome.max() + 2), multiplicities)

        cells, total = self._value_and_total(total)
        numbers = self.numbers([column for column in (cells, total) if column])
        values = numbers[0] if cells else np.ones(len(outcome))
        if cells is None:
            self.repeats = np.ones(len(self.first_rows))
        if np.any((outcome < 0) & ~np.isnan(values)):
            raise InputError(f"{self.place(outcome_cells, '')}: the outcome is blank")
        is_listed = ~np.isnan(values)
        totals = self.totals(total, numbers[-1] if total else None, self._sums(values)[self.record])
        unit = self.unit([cells], {names.unit_named(cells.name) or Unit.UNSTATED}) if cells else Unit.COUNT
        return Tally(
            circuit=self.circuit[self.first_rows],
            line=self.sheet.lines[self.first_rows],
            total=totals[self.first_rows],
            repeats=self.repeats,
            has_empty_cell=np.bincount(self.record, ~is_listed) > 0,
            record=self.record[is_listed],
            outcome=outcome[is_listed],
            value=values[is_listed],
            time=None if self.time is None else self.time[is_listed],
            unit=unit,
        )

    def _records(self, total: Column | None, n_outcomes: int) -> np.ndarray:
        """For each row, its measurement: the rows of one circuit from one source. They are numbered as they appear."""
        if self.sheet.records is not None:
            return np.unique(self.sheet.records, return_inverse=True)[1]
        keys = [
            self.circuit,
            *(column.codes for column in self.unexplained if names.is_named(column.name, names.SOURCE)),
        ]
        has_values = any(names.unit_named(column.name) for column in self.unexplained)
        if total and has_values:
            keys.append(total.codes)
        if self.time is not None and has_values and (n_outcomes == 1 or _repeats(self.circuit, self.time)):
            # Unless each row has a time of its own, which would part the outcomes of one measurement.
            keys.append(self.time)
        _, first_rows, record = np.unique(np.stack(keys, 1), axis=0, return_index=True, return_inverse=True)
        return np.argsort(np.argsort(first_rows))[record.ravel()]

    def _outcomes(self, cells: Column) -> np.ndarray:
        """(rows,), with −1 for a blank cell."""
        indices = []
        with self.table.reading():
            for text, line in zip(cells.texts, self.first_lines(cells), strict=True):
                self.table.line = line
                if text == OMITTED or names.is_named(text, names.TOTAL, names.MISSING):
                    raise InputError(f"expected an outcome, got {excerpt(text)}; remove this row")
                indices.append(self.table.outcome(as_digits(text)) if text else -1)
        return np.array(indices)[cells.codes]

    def _sums(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.record, np.nan_to_num(values)) / self.repeats

    def _is_per_record(self, column: Column) -> bool:
        return bool((column.codes == column.codes[self.first_rows][self.record]).all())

    def _value_and_total(self, total: Column | None) -> tuple[Column | None, Column | None]:
        """With no column of values, each row is one shot."""
        cells = self._named_values()
        if cells is None and total is not None and not self._is_per_record(total):
            return total, None  # the shots that gave this row's outcome
        if cells is None and total is not None and not self.unknown_numbers():
            is_row_count = (self.readable(total)[self.first_rows] == np.bincount(self.record)).all()
            if is_row_count and len(self.first_rows) < len(self.record):
                return None, total
            if len(self.record) > 2 * len(self.first_rows) > 4 and total.texts != ["1"]:
                raise self.header_error(
                    f"{total.description()} is the same for all outcomes; expected a 'count' column"
                )
            return total, None
        cells = cells or self._unnamed_values(total)
        first = self.sheet.columns[0]
        is_nameless = first.could_be_counts and not first.name
        # An index of the shots steps back only where circuits or tables begin.
        if cells is None and is_nameless and (np.diff(self.readable(first)) < 0).sum() > len(self.circuit) // 4:
            raise self.header_error("the first column has no name; call it 'count' or 'index'")
        if cells is not None:
            total = total or self._unnamed_total(cells)
            self._take_redundant_shares(cells)
        return cells, total

    def _named_values(self) -> Column | None:
        """Counts are preferred, and among them the plain name; any other such column must then agree with them."""
        named = [column for column in self.unexplained if names.unit_named(column.name)]
        named.sort(
            key=lambda column: (
                self._is_per_record(column),
                names.unit_named(column.name) != Unit.COUNT,
                len(column.name) < 2,
            )
        )
        self.take(named[:1])
        return named[0] if named else None

    def _unnamed_values(self, total: Column | None) -> Column | None:
        candidates = [column for column in self.unknown_numbers() if len(column.texts) > 1]
        fitting = []
        for column in candidates:
            sums = self._sums(self.readable(column))
            is_total = total is not None and agree(sums, self.readable(total)[self.first_rows])
            if is_total or are_shares(sums) or (is_constant(sums) and self.repeats.max() == 1):
                fitting.append(column)
        if len(fitting) != 1 and (suspects := self.unknown_numbers()):
            raise self.header_error(
                f"expected a 'count' column beside 'circuit' and 'outcome'; "
                f"if {suspects[0].description()} is it, rename it"
            )
        self.take(fitting)
        return fitting[0] if fitting else None

    def _unnamed_total(self, cells: Column) -> Column | None:
        sums = self._sums(self.readable(cells))
        for column in filter(self._is_per_record, self.unknown_numbers()):
            is_sum = not are_shares(sums) and agree(self.readable(column)[self.first_rows], sums)
            if is_sum or (names.simplified(column.name) == "n" and are_shares(sums)):
                self.take([column])
                return column
        return None

    def _take_redundant_shares(self, cells: Column) -> None:
        """A column that repeats the counts as probabilities or percentages says nothing new."""
        values = self.readable(cells)
        shares = values / np.maximum(self._sums(values), 1e-300)[self.record]
        for column in self.unknown_numbers():
            stated = self.readable(column)
            if any((abs(stated / whole - shares) <= SAME_SUM / 2).all() for whole in (1, 100)):
                self.take([column])
