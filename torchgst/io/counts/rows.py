"""Collects the rows of a pyGSTi text file."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchgst.data.dataset import Dataset
from torchgst.errors import located
from torchgst.io.counts.numbers import parse_numbers
from torchgst.io.counts.stamps import Kind, across_midnight, parse_times
from torchgst.io.counts.table import CountTable
from torchgst.io.counts.tally import Tally


class Column(NamedTuple):
    outcome: str
    kind: str = "count"  # or "frequency" or "total"


TOTAL = Column("", "total")


class RowCollector:
    """Builds a `Tally` row by row: `start` each circuit, `add` its values, and `finish`."""

    def __init__(self, table: CountTable) -> None:
        self.table = table
        self.circuits: list[int] = []
        self.lines: list[int] = []
        self.records: list[int] = []
        self.outcomes: list[int] = []  # −1 for a total
        self.is_frequency: list[bool] = []
        self.tokens: list[str] = []
        self.times: list[str] = []
        self.series: dict[int, np.ndarray] = {}  # by record, the outcome of each shot

    def start(self, code: str) -> None:
        self.circuits.append(self.table.circuit(code))
        self.lines.append(self.table.line)

    def add(self, columns: Sequence[Column], tokens: Sequence[str]) -> None:
        """The columns' outcomes must be known to the table."""
        self.add_counts([self.table.outcomes.get(column.outcome, -1) for column in columns], tokens)
        self.is_frequency[len(self.tokens) - len(tokens) :] = [column.kind == "frequency" for column in columns]

    def add_counts(self, outcomes: Sequence[int], tokens: Sequence[str], times: Sequence[str] | None = None) -> None:
        self.records += [len(self.lines) - 1] * len(tokens)
        self.outcomes += outcomes
        self.is_frequency += [False] * len(tokens)
        self.tokens += tokens
        self.times += times or ()

    def add_shots(self, outcomes: np.ndarray) -> None:
        """One index into the table's outcomes for each shot, at the times 0, 1, 2 and so on."""
        self.series[len(self.lines) - 1] = outcomes

    def _times(self) -> np.ndarray | None:
        """Of the tokens, if all have one."""
        if not self.times:
            return None if self.tokens else np.zeros(0)
        with located(self.table.place(self.lines[0])):
            times = parse_times(self.times) if len(self.times) == len(self.tokens) else None
            if times and times.kind is Kind.CLOCK:
                return across_midnight(times.values, np.array(self.circuits)[self.records])
        if times is None:
            self.table.warn("some times are missing or are no numbers, so all are left aside", self.lines[0])
            return None
        return times.values

    def _with_series(self, tally: Tally) -> Tally:
        lengths = list(map(len, self.series.values()))
        return replace(
            tally,
            record=np.append(tally.record, np.repeat(list(self.series), lengths)),
            outcome=np.concatenate([tally.outcome, *self.series.values()]),
            value=np.append(tally.value, np.ones(sum(lengths))),
            is_frequency=np.append(tally.is_frequency, np.zeros(sum(lengths), bool)),
            time=None if tally.time is None else np.concatenate([tally.time, *map(np.arange, lengths)]),
        )

    def finish(self) -> Dataset:
        table = self.table

        def place(token: str) -> str:
            return table.place(self.lines[self.records[self.tokens.index(token)]])

        numbers = parse_numbers(dict.fromkeys(self.tokens), place, "text")
        values = np.fromiter(map(numbers.__getitem__, self.tokens), float, len(self.tokens))
        records, outcomes = np.array(self.records, int), np.array(self.outcomes, int)
        is_count = outcomes >= 0
        totals = np.full(len(self.lines), np.nan)
        totals[records[~is_count]] = values[~is_count]
        tally = Tally(
            circuit=np.array(self.circuits, int),
            line=np.array(self.lines, int),
            total=totals,
            record=records[is_count],
            outcome=outcomes[is_count],
            value=values[is_count],
            is_frequency=np.array(self.is_frequency, bool)[is_count],
            time=self._times(),
        )
        return table.finish(self._with_series(tally) if self.series else tally)
