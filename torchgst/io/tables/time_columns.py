"""When each row of a table was measured. A wrong choice among its columns would hide drift, so doubt is refused."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchgst.errors import InputError, excerpt, located
from torchgst.io.counts.stamps import DAY, Kind, across_midnight, compact_clocks, parse_times
from torchgst.io.counts.table import CountTable
from torchgst.io.tables import names
from torchgst.io.tables.sheet import Column, Sheet

# A duration follows the circuit's gates, up to jitter. Stamps of repeated circuits leave nearly all of their variance.
_UNEXPLAINED_VARIANCE = 0.05
# Seconds since 1970 passed this in 2001. No duration is as long.
_UNIX_TIMES_FROM = 1e9


class _Reading(NamedTuple):
    column: Column
    kind: Kind
    values: np.ndarray  # (rows,)


class TimeColumns:
    """Reads those of `columns` that hold times. `circuit` (rows,) indexes the table's circuits.

    Attributes:
        time: (rows,), or None if no column gives it.
        understood: the columns that need no further check.
    """

    def __init__(self, table: CountTable, sheet: Sheet, columns: list[Column], circuit: np.ndarray) -> None:
        self.table = table
        self.sheet = sheet
        self.circuit = circuit
        self.unreadable: list[Column] = []
        readings = [reading for column in columns if (reading := self._read(column))]
        self.understood = [reading.column for reading in readings]
        self.time = self._chosen(readings)

    def _read(self, column: Column) -> _Reading | None:
        is_named = names.is_named(column.name, names.TIME)
        if not is_named and (
            column.is_numeric or names.is_named(column.name, names.NOTE, names.SOURCE, names.DURATION)
        ):
            return None
        with located(self.table.place(int(self.sheet.lines[0]))):
            times = parse_times(column.texts)
        if times is None and is_named and len(column.texts) > 1:
            self.unreadable.append(column)
        # Under any other name, only clock times speak for themselves: a date may be that of a calibration.
        if times is None or not (is_named or times.kind in (Kind.STAMP, Kind.CLOCK)):
            return None
        is_unix_time = times.kind is Kind.NUMBER and times.values.min() >= _UNIX_TIMES_FROM
        return _Reading(column, Kind.STAMP if is_unix_time else times.kind, times.values[column.codes])

    def _chosen(self, readings: list[_Reading]) -> np.ndarray | None:
        varying = [reading for reading in self._joined(readings) if np.ptp(reading.values) > 0]
        candidates = [reading for reading in varying if not self._is_duration(reading)]
        if self.unreadable:
            self._report_unreadable(candidates)
        if not candidates:
            for duration in varying:
                self.table.warn(f"took {duration.column.description()} for durations", self.sheet.header_line)
            return None
        stamps = [reading for reading in candidates if reading.kind is Kind.STAMP]
        finest = max(stamps or candidates, key=lambda reading: len(np.unique(reading.values)))
        for other in candidates:
            if not self._agree(finest, other):
                raise InputError(
                    f"{self.table.place(self.sheet.header_line)}: {finest.column.description()} and "
                    f"{other.column.description()} could each say when a row was measured, but they disagree; "
                    "rename the one that does not to 'note'"
                )
        return finest.values

    def _joined(self, readings: list[_Reading]) -> list[_Reading]:
        """With each clock time on its day."""
        date = next((reading for reading in readings if reading.kind is Kind.DATE), None)
        joined = []
        for reading in readings:
            column = reading.column
            if date and reading.kind is Kind.NUMBER and (clock := compact_clocks(column.texts)):
                reading = _Reading(column, Kind.CLOCK, clock.values[column.codes])
            if reading.kind is Kind.CLOCK and not self._is_duration(reading):
                reading = _Reading(column, Kind.STAMP, self._on_its_day(reading, date, readings))
            joined.append(reading)
        return joined

    def _on_its_day(self, clock: _Reading, date: _Reading | None, readings: list[_Reading]) -> np.ndarray:
        if date is not None and np.ptp(date.values) > 0:
            return date.values + clock.values
        for stamp in (reading for reading in readings if reading.kind is Kind.STAMP):
            if np.ptp((stamp.values - clock.values + DAY / 2) % DAY) < 60:  # the same moments, to the minute
                return stamp.values
        if date is None:
            with located(f"{self.table.place(self.sheet.header_line)}: {clock.column.description()}"):
                return across_midnight(clock.values, self.circuit)
        # One date for all rows may be that of the start, if the rows are in order but for one night.
        steps = np.diff(clock.values, prepend=clock.values[0])
        is_overnight = (
            np.count_nonzero(steps < 0) == 1 and steps.min() < -DAY / 2 and clock.values[-1] < clock.values[0]
        )
        return date.values + clock.values + (DAY * np.cumsum(steps < 0) if is_overnight else 0)

    def _is_duration(self, reading: _Reading) -> bool:
        """Whether circuits of the same gates have about the same value, wherever they stand in the file."""
        if reading.kind not in (Kind.NUMBER, Kind.CLOCK):
            return False
        # The rows of one measurement, in a long table, are no evidence.
        starts_visit = (np.diff(self.circuit, prepend=-1) != 0) | (np.diff(reading.values, prepend=np.nan) != 0)
        values = reading.values[starts_visit]
        if (np.diff(values) > 0).all():
            return False
        gates = ["".join(sorted(code)) for code in self.table.codes]
        numbers: dict[str, int] = {}
        group = np.array([numbers.setdefault(own, len(numbers)) for own in gates])[self.circuit[starts_visit]]
        sizes = np.bincount(group)
        n_repeats = len(values) - np.count_nonzero(sizes)
        residuals = values - np.bincount(group, values)[group] / sizes[group]
        is_in_order = (np.diff(values) >= 0).all() or (np.diff(values) <= 0).all()
        allowed = 1e-12 if is_in_order else _UNEXPLAINED_VARIANCE
        return bool(n_repeats and np.square(residuals).sum() < allowed * n_repeats * values.var())

    def _agree(self, chosen: _Reading, other: _Reading) -> bool:
        """Whether nothing is lost by taking `chosen`."""
        if chosen.kind is Kind.STAMP and other.kind is Kind.NUMBER:
            # Beside a stamp, a number is a run time, unless it tells apart measurements that the stamp does not.
            return _n_distinct(self.circuit, chosen.values, other.values) == _n_distinct(self.circuit, chosen.values)
        in_order_of_chosen = other.values[np.lexsort((other.values, chosen.values))]
        return bool((np.diff(in_order_of_chosen) >= 0).all())

    def _report_unreadable(self, candidates: list[_Reading]) -> None:
        """A date may be missing from the times that were read, or a clock time."""
        column = self.unreadable[0]
        culprit = next((text for text in column.texts if not _are_alike(column.texts[0], text)), "")
        line = int(self.sheet.lines[column.first_row(culprit)]) if culprit in column.texts else self.sheet.header_line
        cause = f"{excerpt(culprit)} is not read as a time"
        advice = "write all times as plain numbers, or all as in 2024-01-31T14:05:00"
        has_full_stamps = any(each.kind is Kind.STAMP and each.values.min() >= _UNIX_TIMES_FROM for each in candidates)
        if candidates and not has_full_stamps:
            raise InputError(
                f"{self.table.place(line)}: {cause}, and {candidates[0].column.description()} alone may not say when "
                f"a row was measured; {advice}"
            )
        self.table.warn(f"{cause}, so {column.description()} cannot show drift; {advice}", line)


def _are_alike(first: str, second: str) -> bool:
    try:
        return parse_times([first, second]) is not None
    except InputError:
        return True  # both are dates


def _n_distinct(*columns: np.ndarray) -> int:
    return len(np.unique(np.stack(columns, 1), axis=0))
