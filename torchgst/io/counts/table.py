"""Collects what any reader finds, and turns it into a `Dataset` with one set of checks."""

from __future__ import annotations

import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchgst.errors import InputError, InputWarning, excerpt
from torchgst.io.counts.numbers import parse_numbers
from torchgst.io.text import UNDECODED
from torchgst.model.circuits import Circuits
from torchgst.model.dataset import Dataset, complete_outcomes
from torchgst.model.grammar import CircuitParser, layer_gates

MAX_TOTAL_LENGTH = 250_000_000
MAX_GATES = 10_000
MAX_OUTCOMES = 1024
_COMPLEMENTS = {"0": "1", "1": "0", "plus": "minus", "minus": "plus"}


class Column(NamedTuple):
    outcome: str
    kind: str = "count"  # or "frequency" or "total"


TOTAL = Column("", "total")


class CountTable:
    """A reader sets `line`, calls `start` for each circuit and `add` for its values, and returns `finish()`."""

    def __init__(self, path: Path, *, spreadsheet: bool = False) -> None:
        self.path, self.line, self.spreadsheet = path, 1, spreadsheet
        self.parser = CircuitParser()
        self.columns: dict[Column, int] = {}
        self._codes: list[str] = []
        self._lines: list[int] = []
        self._rows: list[int] = []
        self._columns: list[int] = []
        self._tokens: list[str] = []
        self._length = 0
        self._by_appearance: dict[str, str] = {}

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Errors raised inside name the file and the current line."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path}, line {self.line}: {error}") from None

    def warn(self, message: str, line: int | None = None) -> None:
        warnings.warn(f"{self.path}, line {line or self.line}: {message}", InputWarning, stacklevel=2)

    def column(self, column: Column) -> int:
        if column not in self.columns:
            if ":" in column.outcome:
                raise InputError(f"outcome {excerpt(column.outcome)}: mid-circuit measurements are not supported yet")
            if column != TOTAL:
                _check_label(column.outcome)
                if column.outcome.isdigit() and not column.outcome.isascii():
                    raise InputError(f"write the outcome {excerpt(column.outcome)} with the digits 0 to 9")
            if len(self.columns) > MAX_OUTCOMES:
                raise InputError(f"there are more than {MAX_OUTCOMES} outcomes")
            self.columns[column] = len(self.columns)
        return self.columns[column]

    def start(self, code: str) -> None:
        self._length += len(code)
        if self._length > MAX_TOTAL_LENGTH:
            raise InputError(f"the circuits expand to more than {MAX_TOTAL_LENGTH:,} layers in all")
        if len(self.parser.labels) > MAX_GATES:
            raise InputError(f"there are more than {MAX_GATES:,} different gates")
        self._codes.append(code)
        self._lines.append(self.line)

    def start_named(self, circuit: str | Sequence[str]) -> None:
        """Start a circuit whose gates may have any names."""
        known = len(self.parser.labels)
        parser = self.parser
        code = parser.parse_words(circuit) if isinstance(circuit, str) else "".join(map(parser.code, circuit))
        for label in parser.labels[known:]:
            _check_label(label)
            twin = self._by_appearance.setdefault(unicodedata.normalize("NFKC", label), label)
            if twin != label:
                raise InputError(f"the gate names {twin[:40]!a} and {label[:40]!a} look alike; spell them one way")
        self.start(code)

    def add(self, columns: Sequence[int], tokens: Sequence[str]) -> None:
        self._rows += [len(self._codes) - 1] * len(tokens)
        self._columns += columns
        self._tokens += tokens

    def _place(self, row: int) -> str:
        return f"{self.path}, line {self._lines[row]}"

    def finish(self) -> Dataset:
        if not self._codes:
            raise InputError(f"{self.path}, line {self.line}: the file holds no circuits")
        numbers = parse_numbers(
            dict.fromkeys(self._tokens),
            lambda token: self._place(self._rows[self._tokens.index(token)]),
            spreadsheet=self.spreadsheet,
        )
        values = np.zeros((len(self._codes), len(self.columns)))
        index = np.array(self._rows, int), np.array(self._columns, int)
        np.add.at(values, index, [numbers[token] for token in self._tokens])
        circuits = Circuits.from_codes(self._codes, self.parser.labels, self.parser.lines)
        counts = self._restore_zeros(self._counts(values), circuits)
        totals = sum(counts.values(), np.zeros(len(values)))
        if not totals.any():
            raise InputError(f"{self._place(0)}: every count is zero or missing; this is an unfilled template")
        if np.allclose(totals[totals > 0], 1, atol=0.02) and any((column % 1).any() for column in counts.values()):
            raise InputError(f"{self._place(0)}: each row sums to 1; give counts, or frequencies with a total column")
        outcomes = complete_outcomes(counts)
        if len(outcomes) < 2:
            raise InputError(f"{self._place(0)}: there is only one outcome, {excerpt(outcomes[0])}")
        data = Dataset(circuits, np.stack([counts.get(name, 0 * totals) for name in outcomes], 1), outcomes)
        data.circuits = data.circuits.relabel()
        if len(empty := np.flatnonzero(totals == 0)):
            self.warn(f"left out {len(empty)} row(s) without counts, of which this is the first", self._lines[empty[0]])
        return data

    def _counts(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Resolve frequencies, totals and the one outcome that a total implies."""
        total = values[:, self.columns[TOTAL]] if TOTAL in self.columns else None
        given = {column: values[:, i] for column, i in self.columns.items() if column != TOTAL}
        if total is None:
            self._refuse(np.array([any(column.kind == "frequency" for column in given)]), "frequencies need a total")
            return {column.outcome: value for column, value in given.items()}
        counts = {}
        for column, value in given.items():
            if column.kind == "frequency":
                self._refuse(value > 1, "a frequency must lie between 0 and 1")
            counts[column.outcome] = value * total if column.kind == "frequency" else value
        counted = sum(counts.values(), 0 * total)
        if len(counts) == 1 and (outcome := next(iter(counts))) in _COMPLEMENTS:
            self._refuse(counted > total, "the count exceeds the total; if these are two counts, add a header")
            if Column(outcome) in given:
                self._refuse((counted > 0) & (counted < 1), "a count between 0 and 1 looks like a frequency")
            counts[_COMPLEMENTS[outcome]] = total - counted
        else:
            rounding = 1e-2 if any(column.kind == "frequency" for column in given) else 1e-5
            self._refuse(
                (counted > 0) & (abs(counted - total) > rounding * total), "the counts do not add up to the total"
            )
        return {{"plus": "1", "minus": "0"}.get(outcome, outcome): value for outcome, value in counts.items()}

    def _refuse(self, faulty: np.ndarray, cause: str) -> None:
        if faulty.any():
            raise InputError(f"{self._place(int(faulty.argmax()))}: {cause}")

    def _restore_zeros(self, counts: dict[str, np.ndarray], circuits: Circuits) -> dict[str, np.ndarray]:
        """Spreadsheets turn the outcomes 00, 01, 10, 11 into 0, 1, 10, 11."""
        widths = set(map(len, counts))
        if len(widths) < 2 or not all(re.fullmatch("[01]+", outcome) for outcome in counts):
            return counts
        named = {qubit for label in circuits.labels for gate in layer_gates(label) or () for qubit in gate.targets}
        width = max(widths)
        padded = {outcome.zfill(width): value for outcome, value in counts.items()}
        if len(padded) < len(counts) or len(circuits.lines or named) > width:
            raise InputError(
                f"{self._place(0)}: the outcomes {', '.join(list(counts)[:8])} differ in length, as if leading "
                "zeros were dropped; write them in full, and store them as text in a spreadsheet"
            )
        self.warn(f"restored the leading zeros of the outcomes, to {width} bits", self._lines[0])
        return padded


def _check_label(label: str) -> None:
    if UNDECODED in label:
        raise InputError(f"the label {excerpt(label)} is not UTF-8; save the file as UTF-8, or pass --encoding")
    if not label or not label.isprintable():
        raise InputError(f"the label {excerpt(label)} is empty or holds an invisible character")
