"""pyGSTi's text data sets, in every dialect. docs/formats.md shows them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import groupby
from pathlib import Path

import numpy as np

from torchgst.caching import cached_property
from torchgst.data.circuits import Circuits
from torchgst.data.dataset import MAX_QUBITS, Dataset, bit_strings, is_wide
from torchgst.data.grammar import MAX_LENGTH, is_layer
from torchgst.errors import InputError, excerpt
from torchgst.io.counts.bit_strings import is_bits
from torchgst.io.counts.numbers import format_count, looks_numeric
from torchgst.io.counts.options import ReadOptions
from torchgst.io.counts.rows import TOTAL, Column, RowCollector
from torchgst.io.counts.table import CountTable
from torchgst.io.text import read_text

_DIRECTIVE = re.compile(r"\s*\"?##?\s*(columns|outcomes|stdoutcomequbits|lookup)\s*=(.*)", re.IGNORECASE)
_ABBREVIATION = re.compile(r"\s*## +(\S) *= *(\S+)\s*$")
_ROW_START = re.compile(r"[({\[]|G[a-z0-9_]*(?:[:;^@G(\[!|*]|$)|rho0|S\[")
_LOOKUP_REFERENCE = re.compile(r"S\[(\w+)\](?:\[(\d{0,9}):(\d{0,9})\])?")
_PLAIN_PAIRS = re.compile("[0-9]++:[0-9]++(?: [0-9]++:[0-9]++)*+")
_TARGET = re.compile(r":(Q?\d+)")
_BLOCK_KEYS = ("times:", "outcomes:", "repetitions:", "aux:")
_HEADERLESS = "plus count, count total"


def looks_like_row(line: str) -> bool:
    fields = line.split("#")[0].split()
    if not fields or not _ROW_START.match(fields[0]):
        return False
    return len(fields) == 1 or any(looks_numeric(field.rpartition(":")[2]) for field in fields[1:])


def read_pygsti(path: Path, text: str, options: ReadOptions) -> Dataset:
    return _Reader(CountTable(path, options)).read(text.split("\n"))


class _Reader:
    """Goes through the lines once. What the headers so far have said decides how a row is read."""

    def __init__(self, table: CountTable) -> None:
        self.table = table
        self.rows = RowCollector(table)
        self.dataset = table.options.dataset
        self.lines: list[str] = []
        self.columns: list[Column | None] | None = None  # None for a column of another data set
        self.is_old_dialect = False
        self.is_headerless = False
        self.has_declared_outcomes = False
        self.abbreviations: dict[str, str] = {}
        self.lookup: dict[str, str] = {}
        self.block: dict[str, list[str]] | None = None  # the time-stamped lines below a bare circuit
        # Time series repeat a circuit on many rows in succession.
        self.parse = lru_cache(maxsize=8)(table.parser.parse)

    def read(self, lines: list[str]) -> Dataset:
        self.lines = lines
        first = next((index for index, line in enumerate(lines) if _DIRECTIVE.match(line) or looks_like_row(line)), 0)
        n_title_lines = first if _DIRECTIVE.match(lines[first]) else 0
        with self.table.reading():
            for number, line in enumerate(lines, 1):
                self._line(number, line, is_title=number <= n_title_lines)
            self._close_block()
            if self.dataset is not None and self.columns is None:
                raise InputError("--dataset was given, but the file holds a single data set")
        return self.rows.finish()

    def _line(self, number: int, line: str, is_title: bool) -> None:
        content, hash_sign, _ = line.partition("#")
        fields = content.split()
        if directive := _DIRECTIVE.match(line):
            self.table.line = number
            self._directive(directive[1].lower(), directive[2].partition("#")[0].strip())
        elif abbreviation := _ABBREVIATION.match(line):
            self.abbreviations[abbreviation[1]] = abbreviation[2]
        elif fields and fields[0].lower() in _BLOCK_KEYS:
            self._block_line(fields, number)
        elif fields and not is_title:
            self._close_block()
            self.table.line = number
            if hash_sign and fields == [content.lstrip()]:
                raise InputError("a gate name cannot hold '#' here, because it begins a comment; use a CSV file")
            self._row(fields)

    def _directive(self, key: str, value: str) -> None:
        if key == "columns":
            self._set_columns(value)
        elif key == "lookup":
            for line in read_text(self.table.path.parent / value).split("\n"):
                if fields := line.partition("#")[0].split():
                    self.lookup[fields[0]] = "".join(fields[1:])
        elif key == "outcomes":
            self._declare(_entries(value))
        elif value in map(str, range(1, MAX_QUBITS + 1)):
            self._declare(list(bit_strings(int(value))))
        else:
            raise InputError(f"StdOutcomeQubits must be from 1 to {MAX_QUBITS}, got {excerpt(value)}")

    def _declare(self, outcomes: list[str]) -> None:
        for outcome in outcomes:
            self.table.outcome(outcome)
        self.has_declared_outcomes = True

    def _set_columns(self, header: str) -> None:
        entries = [_column(entry) for entry in _entries(header)]
        names = list(dict.fromkeys(name for name, column in entries if name and column))
        chosen = self.dataset or (names[0] if len(names) == 1 else None)
        if names and chosen not in names:
            raise InputError(f"the file holds the data sets {', '.join(names)}; choose one with --dataset")
        if self.dataset and not names:
            raise InputError("--dataset was given, but the file holds a single data set")
        columns = [column if name == chosen else None for name, column in entries]
        used = [column for column in columns if column]
        self.is_old_dialect = self.table.parser.chained_exponents = TOTAL in used and not names
        if None in columns and not (self.is_old_dialect or names):
            entry = _entries(header)[columns.index(None)]
            raise InputError(f"expected a column such as '00 count', got {excerpt(entry)}")
        if not used or len({column.outcome for column in used}) < len(used):
            raise InputError("the header must name each outcome once")
        if self.columns is not None and set(used) != set(filter(None, self.columns)):
            raise InputError("this header names other columns than the one before")
        for column in used:
            if column != TOTAL:
                self.table.outcome(column.outcome)
        self.columns = columns

    def _circuit(self, text: str) -> str:
        return self.parse(_LOOKUP_REFERENCE.sub(self._looked_up, text) if "S[" in text else text)

    def _looked_up(self, reference: re.Match[str]) -> str:
        name, start, stop = reference.groups()
        if name not in self.lookup:
            raise InputError(f"{excerpt(reference[0])} is not in a Lookup file")
        code = self.parse(self.lookup[name])[int(start or 0) : int(stop or MAX_LENGTH)]
        return f"({Circuits.from_codes([code], self.table.parser.labels).text(0)})"

    def _row(self, fields: list[str]) -> None:
        fields = _without_separators(fields)
        if self.columns is None and not self.abbreviations and self._are_shots(fields):
            self.rows.start(self._circuit(fields[0]))
            shots = Counter(fields[1:])
            self._add(list(shots), list(map(str, shots.values())))
            return
        has_bare_numbers = len(fields) > 1 and looks_numeric(fields[-1]) and not self.abbreviations
        if self.columns is None and has_bare_numbers:
            if self.table.outcomes:
                raise InputError("expected outcome:count fields, because there is no '## Columns' header")
            if _is_on_several_qubits(fields[0]):
                raise InputError(
                    "counts of several qubits need a header such as '## Columns = 00 count, 01 count, ...'"
                )
            self.is_headerless = True
            self._set_columns(_HEADERLESS)
            self.table.warn(f"there is no header, so the columns are taken to be '{_HEADERLESS}'")
        if self.columns is not None:
            self._column_row(fields, self.columns)
            return
        code = self._circuit(fields[0])
        if fields[1:] == ["BAD"]:
            return
        self.rows.start(code)
        if len(fields) == 1:
            self.block = {}
        elif self.abbreviations:
            self._add_shots("".join(fields[1:]))
        else:
            self._add_pairs(fields[1:])

    def _are_shots(self, fields: list[str]) -> bool:
        """Whether a row lists a bit string for each shot. If it could be a count and a total, other rows decide."""
        if len(fields) < 2 or not all(map(is_bits, fields[1:])):
            return False
        return not _could_be_count_and_total(fields) or self._lists_shots

    @cached_property
    def _lists_shots(self) -> bool:
        rows = (_without_separators(line.partition("#")[0].split()) for line in self.lines)
        for fields in (fields for fields in rows if len(fields) > 1 and ":" not in fields[-1]):
            if not all(map(is_bits, fields[1:])):
                return False
            if not _could_be_count_and_total(fields):
                return True
        return False

    def _add_shots(self, characters: str) -> None:
        symbols, which = np.unique(np.frombuffer(characters.encode("utf-32-le", "replace"), "<u4"), return_inverse=True)
        shots = list(map(chr, symbols))
        if unknown := set(shots) - set(self.abbreviations):
            raise InputError(f"the shot {excerpt(min(unknown))} has no '## character = outcome' line")
        self.rows.add_shots(np.array([self._outcome(self.abbreviations[shot]) for shot in shots])[which])

    def _add_pairs(self, fields: list[str]) -> None:
        # A chip's file has a million fields, so plain rows are split in one go.
        if _PLAIN_PAIRS.fullmatch(text := " ".join(fields)):
            parts = text.replace(":", " ").split()
            self._add(parts[::2], parts[1::2])
            return
        outcomes, colons, counts = zip(*(field.rstrip(",").rpartition(":") for field in fields), strict=True)
        if "" in colons or "," in "".join(outcomes):
            bad = next(field for field in fields if ":" not in field or re.search(",.*:", field))
            raise InputError(f"expected outcome:count fields separated by spaces, got {excerpt(bad)}")
        self._add(outcomes, counts)

    def _outcome(self, name: str) -> int:
        is_new = name not in self.table.outcomes
        index = self.table.outcome(name)
        if is_new and self.has_declared_outcomes:
            raise InputError(f"the outcome {excerpt(name)} is not among those that the header declares")
        return index

    def _add(self, outcomes: Sequence[str], counts: Sequence[str], times: list[str] | None = None) -> None:
        if is_wide(outcomes) and not self.has_declared_outcomes:
            self.rows.add_counts(self.table.digit_strings(outcomes), counts, times)
        else:
            self.rows.add_counts(list(map(self._outcome, outcomes)), counts, times)

    def _column_row(self, fields: list[str], columns: list[Column | None]) -> None:
        # The old dialect allows spaces in a circuit, and surplus numbers after the columns.
        n_words = 1
        while self.is_old_dialect and n_words < len(fields) and _ROW_START.match(fields[n_words]):
            n_words += 1
        code = self._circuit("".join(fields[:n_words]))
        values = fields[n_words:]
        surplus = values[len(columns) :]
        is_surplus_allowed = self.is_old_dialect and all(map(looks_numeric, surplus))
        if len(values) < len(columns) or (surplus and not is_surplus_allowed):
            raise InputError(f"expected {len(columns)} values after the circuit, got {len(values)}")
        if self.is_headerless and set(surplus) - {"0", "0.0"}:
            raise InputError(f"{len(values)} values need a header such as '## Columns = 00 count, 01 count, ...'")
        if "BAD" in values:
            return
        self.rows.start(code)
        kept = [(column, value) for column, value in zip(columns, values, strict=False) if column]
        self.rows.add([column for column, _ in kept], ["0" if value == "--" else value for _, value in kept])

    def _block_line(self, fields: list[str], number: int) -> None:
        key = fields[0].lower()
        if self.block is None or key in self.block:
            self.table.line = number
            raise InputError(f"{fields[0]!r} must follow a line that holds only a circuit, once")
        self.block[key] = fields[1:]

    def _close_block(self) -> None:
        block, self.block = self.block, None
        if not block:
            return
        outcomes = block.get("outcomes:", [])
        repetitions = block.get("repetitions:", ["1"] * len(outcomes))
        if not len(outcomes) == len(repetitions) == len(block.get("times:", [])):
            raise InputError("this circuit's times, outcomes and repetitions differ in number")
        self._add(outcomes, repetitions, block.get("times:"))


def _without_separators(fields: list[str]) -> list[str]:
    """Shots may be listed with commas, and a spreadsheet may end a row with one."""
    if len(fields) < 2 or not is_bits(fields[1].rstrip(",;")):
        return fields
    return [fields[0], *filter(None, (field.rstrip(",;") for field in fields[1:]))]


def _is_on_several_qubits(circuit: str) -> bool:
    return "," in circuit.partition("@")[2] or len(set(_TARGET.findall(circuit))) > 1


def _could_be_count_and_total(fields: list[str]) -> bool:
    """For a row whose values are all bit strings. Files without a header are of one qubit, and may add zeros."""
    circuit, *values = fields
    if _is_on_several_qubits(circuit) or len(values) < 2 or set(values[2:]) - {"0"}:
        return False
    are_plain_numbers = all(value == "0" or (value[0] == "1" and len(value) <= MAX_QUBITS) for value in values)
    return are_plain_numbers and int(values[0]) <= int(values[1])


def _entries(value: str) -> list[str]:
    entries = (entry.strip(' \t"') for entry in re.split("[,;]", value))
    return list(filter(None, entries))


def _column(entry: str) -> tuple[str | None, Column | None]:
    """The name of the data set, if any, and the column, if it is one that holds data."""
    words = entry.split()
    if len(words) not in (2, 3):
        return None, None
    name = words[0] if len(words) == 3 else None
    outcome, kind = words[-2], words[-1].lower()
    if (outcome.lower(), kind) == ("count", "total"):
        return name, TOTAL
    if kind not in ("count", "frequency"):
        return None, None
    if outcome.lower() in ("plus", "minus"):
        outcome = outcome.lower()
    return name, Column(outcome, kind)


def _require_writable(circuits: Circuits, outcomes: Iterable[str]) -> None:
    if bad := [label for label in circuits.labels if not is_layer(label)]:
        raise InputError(f"the gate name {excerpt(bad[0])} is outside pyGSTi's grammar; write a .csv file")
    if bad := [outcome for outcome in outcomes if not outcome.isalnum() and re.search(r"[\s,;:=#\"]", outcome)]:
        raise InputError(f"the outcome {excerpt(bad[0])} cannot stand in a pyGSTi header; write a .csv file")


def format_pairs(circuits: Circuits, counts: list[dict[str, float]]) -> str:
    _require_writable(circuits, {part for row in counts for name in row for part in name.split(":")})
    fields = (" ".join(f"{name}:{format_count(count)}" for name, count in row.items()) for row in counts)
    return "".join(f"{circuits.text(index)}  {row}\n" for index, row in enumerate(fields))


def format_blocks(
    circuits: Circuits, outcomes: tuple[str, ...], cells: dict[tuple[int, float], dict[str, float]]
) -> str:
    """From the counts by circuit and time, which must be sorted."""
    names = {part for cell in cells.values() for name in cell for part in name.split(":")}
    _require_writable(circuits, [*names, *outcomes])
    blocks = [f"## Outcomes = {', '.join(outcomes)}\n"] if outcomes else []
    for circuit, own in groupby(cells.items(), lambda item: item[0][0]):
        entries = [(repr(time), name, format_count(count)) for (_, time), cell in own for name, count in cell.items()]
        lines = (
            f"{key} {' '.join(fields)}\n" for key, fields in zip(_BLOCK_KEYS, zip(*entries, strict=True), strict=False)
        )
        blocks.append(f"{circuits.text(circuit)}\n{''.join(lines)}\n")
    return "".join(blocks)


def format_pygsti(circuits: Circuits, outcomes: tuple[str, ...], counts: list[list[float]]) -> str:
    _require_writable(circuits, outcomes)
    header = "## Columns = " + ", ".join(f"{outcome} count" for outcome in outcomes)
    rows = ["  ".join([circuits.text(index), *map(format_count, row)]) for index, row in enumerate(counts)]
    return "\n".join([header, *rows, ""])
