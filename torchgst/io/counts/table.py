"""Collects what any reader finds, and turns it into a `Dataset` with one set of checks."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchgst.errors import InputError, InputWarning, excerpt
from torchgst.io.counts.options import ReadOptions
from torchgst.io.counts.tally import Counter, Tally
from torchgst.io.counts.times import passes_in
from torchgst.io.text import UNDECODED
from torchgst.memory import require_room
from torchgst.model.circuits import MAX_TOTAL_LENGTH, Circuits
from torchgst.model.dataset import MAX_QUBITS, Dataset, complete_outcomes, is_wide
from torchgst.model.events import Events, count_measurements, split_outcomes
from torchgst.model.grammar import CircuitParser, gate_texts, named_qubits

MAX_GATES = 10_000
# Each layer is one code point, and Unicode has 1.1 million.
_MAX_ANGLES = 1_000_000
_ANGLE = re.compile(";[-0-9.e]+")
MAX_OUTCOMES = 2**MAX_QUBITS
# A `Dataset` is built through about this many copies of its counts and of its circuits.
_COPIES = 4
_COMPLEMENTS = {"0": "1", "1": "0", "plus": "minus", "minus": "plus"}
_OLD_NAMES = {"plus": "1", "minus": "0"}
HEX_KEY = re.compile("0x[0-9a-f]{1,8}", re.IGNORECASE)
SPACED_KEY = re.compile("[01]+(?: +[01]+)+")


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
        self._finals: set[str] = set()
        self._most_labels = MAX_GATES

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
        if name not in self.outcomes and (is_wide([name]) or is_wide(self.outcomes)):
            return self.wide_outcomes([name])[0]
        if name not in self.outcomes:
            check_label(name)
            if name.isdigit() and not name.isascii():
                raise InputError(f"write the outcome {excerpt(name)} with the digits 0 to 9")
            self._finals.add(split_outcomes([name])[2][0])
            if len(self._finals) > MAX_OUTCOMES:
                raise InputError(f"there are more than {MAX_OUTCOMES:,} outcomes")
            self.outcomes[name] = len(self.outcomes)
        return self.outcomes[name]

    def wide_outcomes(self, names: Sequence[str]) -> list[int]:
        """The indices of many digit strings of a wide register, which may be any number."""
        width = len(next(iter(self.outcomes), names[0]))
        if set(map(len, names)) != {width} or "".join(names).encode().translate(None, b"012"):
            odd = next(name for name in names if len(name) != width or name.strip("012"))
            raise InputError(f"expected an outcome of {width} bits, got {excerpt(odd)} with {len(odd)} characters")
        outcomes = self.outcomes
        return [outcomes.setdefault(name, len(outcomes)) for name in names]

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
        if entries.time is None and (passes := passes_in(tally, entries.count)) is not None:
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
        data.first_lines = first_lines[order]
        return data

    def _columns(self, tally: Tally) -> tuple[tuple[str, ...], np.ndarray, tuple[str, ...], np.ndarray]:
        """The final outcomes and the mid-circuit records, each with its index for every name in the file."""
        seen = list(self.outcomes)
        if is_wide(seen) and not self._finals:
            order = sorted(range(len(seen)), key=seen.__getitem__)
            return tuple(map(seen.__getitem__, order)), np.argsort(order), ("",), np.zeros(len(seen), int)
        results, results_of_name, finals = split_outcomes(seen)
        distinct = list(dict.fromkeys(finals))
        names = self._with_leading_zeros(self._from_qiskit_keys(distinct))
        if np.isfinite(tally.total).any():  # as pyGSTi's old dialect does
            names = [_OLD_NAMES.get(name, name) for name in names]
        outcomes = complete_outcomes(names)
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

    def _n_qubits(self) -> int:
        """As far as the circuits tell."""
        return len(self.parser.lines or named_qubits(self.parser.labels))

    def _from_qiskit_keys(self, names: list[str]) -> list[str]:
        """Qiskit writes outcomes in hexadecimal, or with a space between registers. Both keep its bit order."""
        is_hex = [bool(HEX_KEY.fullmatch(name)) for name in names]
        keys = [
            name for name, hexadecimal in zip(names, is_hex, strict=True) if hexadecimal or SPACED_KEY.fullmatch(name)
        ]
        if not keys:
            return names
        if len(keys) < len(names) or any(is_hex) != all(is_hex):
            raise InputError(f"the outcomes {', '.join(names[:8])} are written in different ways")
        bits = [name.replace(" ", "") for name in names]
        if all(is_hex):
            numbers = [int(name, 16) for name in names]
            width = max(1, self._n_qubits(), max(numbers).bit_length())
            bits = [format(number, f"0{width}b") for number in numbers]
        if len(set(map(len, bits))) > 1 or len(bits[0]) > MAX_QUBITS:
            raise InputError(
                f"the outcomes {', '.join(names[:8])} are not those of one register of up to {MAX_QUBITS} qubits"
            )
        if len(bits[0]) > 1 and self.options.bit_order != "qiskit":
            raise InputError(
                f"outcomes such as {excerpt(keys[-1])} are Qiskit's, which puts qubit 0 on the right; "
                "pass --bit-order qiskit, or write plain bit strings with qubit 0 on the left"
            )
        return bits

    def _with_leading_zeros(self, names: list[str]) -> list[str]:
        """Spreadsheets turn the outcomes 00, 01, 10, 11 into 0, 1, 10, 11."""
        widths = set(map(len, names))
        if len(widths) < 2 or not all(re.fullmatch("[01]+", name) for name in names):
            return names
        if self.parser.has_partial_lines:
            raise InputError(
                "rows on different qubits have outcomes of different widths; each must show the whole register"
            )
        padded = [name.zfill(max(widths)) for name in names]
        has_kept_zeros = any(len(name) > 1 and name.startswith("0") for name in names)
        if has_kept_zeros or self._n_qubits() > max(widths):
            raise InputError(
                f"the outcomes {', '.join(names[:8])} differ in length, as if leading zeros were dropped; "
                "write them in full, and store them as text in a spreadsheet"
            )
        self.warn(f"restored the leading zeros of the outcomes, to {max(widths)} bits")
        return padded


def check_label(label: str) -> None:
    if UNDECODED in label:
        raise InputError(f"the label {excerpt(label)} is not UTF-8; save the file as UTF-8, or pass --encoding")
    if not label or not label.isprintable():
        raise InputError(f"the label {excerpt(label)} is empty or holds an invisible character")
