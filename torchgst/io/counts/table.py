"""Collects what any reader finds, and turns it into a `Dataset` with one set of checks."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchgst.data.circuits import MAX_TOTAL_LENGTH, Circuits
from torchgst.data.dataset import MAX_QUBITS, Dataset, complete_outcomes, is_wide
from torchgst.data.events import Events, count_measurements, split_outcomes
from torchgst.data.grammar import CircuitParser, gate_texts, named_qubits
from torchgst.errors import InputError, InputWarning, excerpt
from torchgst.io.counts.bit_strings import OddOutcome, from_qiskit_keys, is_bits, refuse_rounded, with_leading_zeros
from torchgst.io.counts.options import ReadOptions
from torchgst.io.counts.tally import Counter, Tally
from torchgst.io.counts.times import passes_in, tells_repeats_apart
from torchgst.io.text import UNDECODED
from torchgst.memory import require_room

MAX_GATES = 10_000
# Each layer is one code point, and Unicode has 1.1 million.
_MAX_ANGLES = 1_000_000
_ANGLE = re.compile(";[-0-9.e]+")
MAX_OUTCOMES = 2**MAX_QUBITS
# A `Dataset` is built through about this many copies of its counts and of its circuits.
_COPIES = 4
_COMPLEMENTS = {"0": "1", "1": "0", "plus": "minus", "minus": "plus"}
_OLD_NAMES = {"plus": "1", "minus": "0"}


class _Entries(NamedTuple):
    """Each of shape (E,)."""

    record: np.ndarray  # in the tally
    outcome: np.ndarray
    count: np.ndarray  # type: ignore[assignment]
    time: np.ndarray | None


def _with_complement(listed: _Entries, remainders: np.ndarray, outcome: int) -> _Entries:
    """Each record's remainder is one more entry. It has a time only if the whole record has just one."""
    time = None
    if listed.time is not None:
        of_record = np.zeros(len(remainders))
        of_record[listed.record] = listed.time
        if (of_record[listed.record] == listed.time).all():
            time = np.append(listed.time, of_record)
    return _Entries(
        np.append(listed.record, np.arange(len(remainders))),
        np.append(listed.outcome, np.full(len(remainders), outcome)),
        np.append(listed.count, remainders),
        time,
    )


class CountTable:
    """The distinct circuits and outcomes of one file. Memory follows these, however often they are repeated.

    A reader keeps `line` up to date, and ends by passing its numbers to `finish`.
    """

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path = path
        self.options = options
        self.line = 1
        self.parser = CircuitParser()
        self.outcomes: dict[str, int] = {}
        self.codes: dict[str, int] = {}
        self._length = 0
        self._outcome_lines: list[int] = []  # where each first occurs
        self._finals: set[str] = set()
        self._most_labels = MAX_GATES
        self.origin: str | None = None  # as in a `Dataset`

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Errors raised inside name the file and the current line."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.place()}: {error}") from None

    def place(self, line: int | None = None) -> str:
        return f"{self.path}, line {line or self.line}"

    def warn(self, message: str, line: int | None = None) -> None:
        warnings.warn(f"{self.place(line)}: {message}", InputWarning, stacklevel=2)

    def outcome(self, name: str) -> int:
        """The index of an outcome, which is checked when it is first seen."""
        if name not in self.outcomes:
            # A wide register may give any number of bit strings.
            if not is_bits(name) and not (is_wide([name]) and name.isprintable()):
                self._check_outcome(name)
            self.outcomes[name] = len(self.outcomes)
            self._outcome_lines.append(self.line)
        return self.outcomes[name]

    def _check_outcome(self, name: str) -> None:
        check_label(name)
        refuse_rounded(name)
        if name.isdigit() and not name.isascii():
            raise InputError(f"write the outcome {excerpt(name)} with the digits 0 to 9")
        self._finals.add(split_outcomes([name])[2][0])
        if len(self._finals) > MAX_OUTCOMES:
            raise InputError(f"there are more than {MAX_OUTCOMES:,} outcomes")

    def digit_strings(self, names: Sequence[str]) -> list[int]:
        """`outcome` for many names at once. A chip's file has a million of them."""
        if "".join(names).encode().translate(None, b"012p:"):
            return list(map(self.outcome, names))
        outcomes = self.outcomes
        indices = [outcomes.setdefault(name, len(outcomes)) for name in names]
        self._outcome_lines += [self.line] * (len(outcomes) - len(self._outcome_lines))
        return indices

    def circuit(self, code: str) -> int:
        """The index of a circuit that `parser` has read."""
        if code not in self.codes:
            self._length += len(code)
            if self._length > MAX_TOTAL_LENGTH:
                raise InputError(f"the circuits expand to more than {MAX_TOTAL_LENGTH:,} layers in all")
            if len(code) > 10_000 or len(self.codes) % 1000 == 0:
                require_room(_COPIES * self._length, f"circuits of {self._length:,} layers")
            if len(self.parser.labels) > self._most_labels:
                self._check_number_of_gates()
            self.codes[code] = len(self.codes)
        return self.codes[code]

    def _check_number_of_gates(self) -> None:
        """A layer counts by its gates, whatever their angles. They are counted again when the layers have doubled."""
        labels = self.parser.labels
        if len({_ANGLE.sub("", gate) for label in labels for gate in gate_texts(label) or [label]}) > MAX_GATES:
            raise InputError(f"there are more than {MAX_GATES:,} different gates")
        if len(labels) > _MAX_ANGLES:
            raise InputError(f"there are more than {_MAX_ANGLES:,} different angles")
        self._most_labels = min(2 * len(labels), _MAX_ANGLES)

    def finish(self, tally: Tally) -> Dataset:
        if not len(tally.line):
            raise InputError(f"{self.place()}: the file holds no circuits")

        def refuse(is_faulty: np.ndarray, cause: str) -> None:
            if np.any(is_faulty):
                raise InputError(f"{self.place(int(tally.line[np.argmax(is_faulty)]))}: {cause}")

        counter = Counter(tally, self.options.shots, refuse)
        entries = _Entries(tally.record, tally.outcome, counter.values, tally.time)
        if len(self.outcomes) == 1 and counter.has_total.any() and (only := min(self.outcomes)) in _COMPLEMENTS:
            counts, remainders = counter.counts_with_complement()
            entries = _with_complement(entries._replace(count=counts), remainders, self.outcome(_COMPLEMENTS[only]))
        else:
            entries = entries._replace(count=counter.counts())
        if (
            not tells_repeats_apart(tally, entries.record, entries.time)
            and (passes := passes_in(tally, entries.count)) is not None
        ):
            entries = entries._replace(time=passes[entries.record])

        self.line = int(tally.line[0])
        is_empty = np.bincount(entries.record, entries.count, len(tally.line)) == 0
        with self.reading():
            if is_empty.all():
                raise InputError("every count is zero or missing; this is an unfilled template")
            # Circuits keep the order in which they were first measured.
            order = list(dict.fromkeys(tally.circuit[~is_empty].tolist()))
            data = self._dataset(order, tally, entries)
        if is_empty.any():
            first_line = int(tally.line[is_empty.argmax()])
            self.warn(f"left out {is_empty.sum()} row(s) without counts, of which this is the first", first_line)
        return data

    def _dataset(self, order: list[int], tally: Tally, entries: _Entries) -> Dataset:
        """The circuits `order`."""
        record, outcome, counts, time = entries
        outcomes, column, results, results_of_name = self._columns(tally)
        events = Events(
            circuit=tally.circuit[record],
            outcome=column[outcome],
            count=counts,
            record=results_of_name[outcome],
            records=results,
            time=time,
        )
        circuits = Circuits.from_codes(list(self.codes), self.parser.labels, self.parser.lines)
        if events.has_records and (misfits := events.misfits(circuits)).any():
            self.line = int(tally.line[record[misfits.argmax()]])
            raise InputError(events.describe_misfit(int(misfits.argmax()), circuits))
        row = np.full(len(circuits), -1)
        row[order] = np.arange(len(order))
        data = Dataset.from_events(circuits.select(order).relabel(), outcomes, events.moved(row))
        first_lines = np.full(len(circuits), tally.line.max())
        np.minimum.at(first_lines, tally.circuit, tally.line)
        data.first_lines, data.origin = first_lines[order], self.origin
        return data

    def _columns(self, tally: Tally) -> tuple[tuple[str, ...], np.ndarray, tuple[str, ...], np.ndarray]:
        """The final outcomes and the mid-circuit records, each with its index for every name in the file."""
        seen = list(self.outcomes)
        results, results_of_name, finals = split_outcomes(seen)
        distinct = list(dict.fromkeys(finals))
        try:
            names = self._as_meant(distinct)
        except OddOutcome as error:
            self.line = self._outcome_lines[finals.index(error.outcome)]
            raise
        if np.isfinite(tally.total).any():  # as pyGSTi's old dialect does
            names = [_OLD_NAMES.get(name, name) for name in names]
        outcomes = complete_outcomes(names)
        if not is_wide(outcomes):
            if len(outcomes) < 2:
                raise InputError(f"there is only one outcome, {excerpt(outcomes[0])}")
            shape = len(self.codes), len(outcomes)
            require_room(_COPIES * 8 * shape[0] * shape[1], f"{shape[0]:,} circuits with {shape[1]:,} outcomes")
        position = {name: index for index, name in enumerate(outcomes)}
        column = {final: position[name] for final, name in zip(distinct, names, strict=True)}
        return outcomes, np.array([column[final] for final in finals]), results, results_of_name

    def applies(self, circuit: np.ndarray, outcomes: Sequence[str]) -> np.ndarray:
        """(rows, outcomes): whether an outcome lists as many results as the row's circuit has measurements."""
        if not any(":" in outcome for outcome in outcomes):
            return np.ones((len(circuit), len(outcomes)), bool)
        n_measured = count_measurements(Circuits.from_codes(list(self.codes), self.parser.labels))
        return n_measured[circuit, None] == np.array([outcome.count(":") for outcome in outcomes])

    @property
    def n_qubits(self) -> int:
        """As far as the circuits tell."""
        return len(self.parser.lines or named_qubits(self.parser.labels))

    def _as_meant(self, names: Sequence[str]) -> Sequence[str]:
        """The final outcomes, with bit strings in their plain spelling."""
        is_declared = self.parser.lines is not None and not self.parser.has_partial_lines
        names = from_qiskit_keys(names, self.n_qubits, is_declared=is_declared, bit_order=self.options.bit_order)
        widths = set(map(len, names))
        other_characters = "".join(names).encode().translate(None, b"01")
        has_wide = max(widths) > MAX_QUBITS and any(is_wide([name]) for name in names)
        if has_wide and other_characters.replace(b"2", b""):
            odd = next(name for name in names if name.strip("012"))
            raise OddOutcome(odd, f"expected an outcome of {max(widths)} bits, got {excerpt(odd)}")
        if len(widths) == 1 or (other_characters and not has_wide):
            return names
        if self.parser.has_partial_lines:
            raise InputError(
                "rows on different qubits have outcomes of different widths; each must show the whole register"
            )
        padded = with_leading_zeros(names, self.n_qubits)
        self.warn(f"restored the leading zeros of the outcomes, to {max(widths)} bits")
        return padded


def check_label(label: str) -> None:
    if UNDECODED in label:
        raise InputError(f"the label {excerpt(label)} is not UTF-8; save the file as UTF-8, or pass --encoding")
    if not label or not label.isprintable():
        raise InputError(f"the label {excerpt(label)} is empty or holds an invisible character")
