"""pyGSTi's text data sets, in every dialect."""

from __future__ import annotations

import re
from collections import Counter
from pathlib import Path

from torchgst.errors import InputError, excerpt
from torchgst.io.counts.numbers import looks_numeric
from torchgst.io.counts.table import TOTAL, Column, CountTable
from torchgst.io.text import read_text
from torchgst.model.circuits import Circuits
from torchgst.model.dataset import MAX_QUBITS, Dataset, bit_strings
from torchgst.model.grammar import MAX_LENGTH, is_layer

DIRECTIVE = re.compile(r"\s*\"?##?\s*(columns|outcomes|stdoutcomequbits|lookup)\s*=(.*)", re.IGNORECASE)
_ABBREVIATION = re.compile(r"\s*## +(\S) *= *(\S+)\s*$")
_ROW_START = re.compile(r"[({\[]|G[a-z0-9_]*(?:[:;^@G(\[!|*]|$)|rho0|S\[")
_BLOCK_KEYS = ("times:", "outcomes:", "repetitions:", "aux:")
_HEADERLESS = "plus count, count total"


def looks_like_row(line: str) -> bool:
    fields = line.split("#")[0].split()
    if not fields or not _ROW_START.match(fields[0]):
        return False
    return len(fields) == 1 or any(looks_numeric(field.rpartition(":")[2]) for field in fields[1:])


def read_pygsti(path: Path, text: str, dataset: str | None) -> Dataset:
    return _Reader(path, text.split("\n"), dataset).read()


class _Reader:
    def __init__(self, path: Path, lines: list[str], dataset: str | None) -> None:
        self.lines, self.dataset = lines, dataset
        self.table = CountTable(path)
        self.columns: list[int | None] | None = None  # None for a column that is skipped
        self.old = self.declared = self.headerless = False
        self.abbreviations: dict[str, str] = {}
        self.lookup: dict[str, str] = {}
        self.block: dict[str, list[str]] | None = None

    def read(self) -> Dataset:
        table = self.table
        header = next((i for i, line in enumerate(self.lines) if DIRECTIVE.match(line) or looks_like_row(line)), 0)
        titled = bool(DIRECTIVE.match(self.lines[header]))
        with table.reading():
            for number, line in enumerate(self.lines, 1):
                fields = line.partition("#")[0].split()
                if fields and fields[0].lower() in _BLOCK_KEYS:
                    self._block_line(fields, number)
                    continue
                if fields and not (titled and number <= header):
                    self._close_block()
                    table.line = number
                    self._row(fields)
                elif directive := DIRECTIVE.match(line):
                    table.line = number
                    self._directive(directive[1].lower(), directive[2].partition("#")[0].strip())
                elif abbreviation := _ABBREVIATION.match(line):
                    self.abbreviations[abbreviation[1]] = abbreviation[2]
            self._close_block()
            if self.dataset is not None and self.columns is None:
                raise InputError("--dataset was given, but the file holds a single data set")
        return table.finish()

    def _directive(self, key: str, value: str) -> None:
        if key == "columns":
            self._set_columns(value)
        elif key == "lookup":
            for line in read_text(self.table.path.parent / value).split("\n"):
                if fields := line.partition("#")[0].split():
                    self.lookup[fields[0]] = "".join(fields[1:])
        else:
            if key != "outcomes" and value not in map(str, range(1, MAX_QUBITS + 1)):
                raise InputError(f"StdOutcomeQubits must be from 1 to {MAX_QUBITS}, got {excerpt(value)}")
            for outcome in _entries(value) if key == "outcomes" else bit_strings(int(value)):
                self.table.column(Column(outcome))
            self.declared = True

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
        self.old = TOTAL in used and not names
        self.table.parser.chained_exponents = self.old
        if None in columns and not (self.old or names):
            entry = _entries(header)[columns.index(None)]
            raise InputError(f"expected a column such as '00 count', got {excerpt(entry)}")
        if not used or len({column.outcome for column in used}) < len(used):
            raise InputError("the header must name each outcome once")
        if self.columns is not None and set(used) != set(self.table.columns):
            raise InputError("this header names other columns than the one before")
        self.columns = [column and self.table.column(column) for column in columns]

    def _circuit(self, text: str) -> str:
        return self.table.parser.parse(
            re.sub(r"S\[(\w+)\](?:\[(\d{0,9}):(\d{0,9})\])?", self._looked_up, text) if "S[" in text else text
        )

    def _looked_up(self, reference: re.Match[str]) -> str:
        if reference[1] not in self.lookup:
            raise InputError(f"{excerpt(reference[0])} is not in a Lookup file")
        parser = self.table.parser
        code = parser.parse(self.lookup[reference[1]])[int(reference[2] or 0) : int(reference[3] or MAX_LENGTH)]
        return f"({Circuits.from_codes([code], parser.labels).text(0)})"

    def _row(self, fields: list[str]) -> None:
        table = self.table
        if self.columns is None and not self.abbreviations and len(fields) > 1 and looks_numeric(fields[-1]):
            if table.columns:
                raise InputError("expected outcome:count fields, because there is no '## Columns' header")
            self.headerless = True
            self._set_columns(_HEADERLESS)
            table.warn(f"there is no header, so the columns are taken to be '{_HEADERLESS}'")
        if self.columns is not None:
            self._column_row(fields, self.columns)
            return
        code = self._circuit(fields[0])
        if fields[1:] == ["BAD"]:
            return
        table.start(code)
        if len(fields) == 1:
            self.block = {}
        elif self.abbreviations:
            shots = Counter("".join(fields[1:]))
            if unknown := set(shots) - set(self.abbreviations):
                raise InputError(f"the shot {excerpt(min(unknown))} has no '## character = outcome' line")
            self._add([self.abbreviations[shot] for shot in shots], [str(count) for count in shots.values()])
        else:
            if bad := [field for field in fields[1:] if ":" not in field or re.search(",.*:", field)]:
                raise InputError(f"expected outcome:count fields separated by spaces, got {excerpt(bad[0])}")
            pairs = [field.rstrip(",").rpartition(":") for field in fields[1:]]
            self._add([outcome for outcome, _, _ in pairs], [count for _, _, count in pairs])

    def _add(self, outcomes: list[str], counts: list[str]) -> None:
        table = self.table
        if self.declared and (unknown := [name for name in outcomes if Column(name) not in table.columns]):
            table.column(Column(unknown[0]))  # names a mid-circuit measurement as the cause, if it is one
            raise InputError(f"the outcome {excerpt(unknown[0])} is not among those that the header declares")
        table.add([table.column(Column(outcome)) for outcome in outcomes], counts)

    def _column_row(self, fields: list[str], columns: list[int | None]) -> None:
        # The old dialect allows spaces in a circuit and surplus numbers after the columns.
        first = 1
        while self.old and first < len(fields) and _ROW_START.match(fields[first]):
            first += 1
        code, values = self._circuit("".join(fields[:first])), fields[first:]
        surplus = values[len(columns) :]
        if len(values) < len(columns) or (surplus and not (self.old and all(map(looks_numeric, surplus)))):
            raise InputError(f"expected {len(columns)} values after the circuit, got {len(values)}")
        if surplus and self.headerless and set(surplus) - {"0", "0.0"}:
            raise InputError(f"{len(values)} values need a header such as '## Columns = 00 count, 01 count, ...'")
        if "BAD" in values:
            return
        self.table.start(code)
        kept = [(i, value) for i, value in zip(columns, values, strict=False) if i is not None and value != "--"]
        self.table.add([i for i, _ in kept], [value for _, value in kept])

    def _block_line(self, fields: list[str], number: int) -> None:
        if self.block is None or fields[0].lower() in self.block:
            self.table.line = number
            raise InputError(f"{fields[0]!r} must follow a line that holds only a circuit, once")
        self.block[fields[0].lower()] = fields[1:]

    def _close_block(self) -> None:
        block, self.block = self.block, None
        if block:
            outcomes = block.get("outcomes:", [])
            repetitions = block.get("repetitions:", ["1"] * len(outcomes))
            if not len(outcomes) == len(repetitions) == len(block.get("times:", [])):
                raise InputError("this circuit's times, outcomes and repetitions differ in number")
            self._add(outcomes, repetitions)


def _entries(value: str) -> list[str]:
    return [entry.strip(' \t"') for entry in re.split("[,;]", value) if entry.strip(' \t"')]


def _column(entry: str) -> tuple[str | None, Column | None]:
    """The name of the data set, if any, and the column, if it is one that holds data."""
    words = entry.split()
    if len(words) in (2, 3):
        name, outcome, kind = (words[0] if len(words) == 3 else None), words[-2], words[-1].lower()
        if (outcome.lower(), kind) == ("count", "total"):
            return name, TOTAL
        if kind in ("count", "frequency"):
            return name, Column(outcome.lower() if outcome.lower() in ("plus", "minus") else outcome, kind)
    return None, None


def format_pygsti(circuits: Circuits, outcomes: tuple[str, ...], counts: list[list[float]]) -> str:
    if bad := [label for label in circuits.labels if not is_layer(label)]:
        raise InputError(f"the gate name {excerpt(bad[0])} is outside pyGSTi's grammar; write a .csv file")
    if bad := [outcome for outcome in outcomes if re.search(r"[\s,;:=#\"]", outcome)]:
        raise InputError(f"the outcome {excerpt(bad[0])} cannot stand in a pyGSTi header; write a .csv file")
    rows = ["  ".join([circuits.text(i), *map(format_count, row)]) for i, row in enumerate(counts)]
    return "\n".join([f"## Columns = {', '.join(f'{outcome} count' for outcome in outcomes)}", *rows, ""])


def format_count(count: float) -> str:
    text = str(int(count)) if count == int(count) else repr(count)
    return text + "0" if re.fullmatch(r"\d+\.\d{3}", text) else text  # three decimals could be a thousands mark
