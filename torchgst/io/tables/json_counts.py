"""Counts as JSON: a table of counts by circuit, a list of records, or any layout of pandas, with metadata around."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from torchgst.data.dataset import MAX_QUBITS
from torchgst.data.grammar import is_outside_grammar
from torchgst.errors import InputError, excerpt
from torchgst.io.counts.bit_strings import is_bits
from torchgst.io.counts.table import CountTable
from torchgst.io.tables.names import CIRCUIT, SHOTS, is_named, outcome_named, simplified, unit_named
from torchgst.io.tables.programs import QASM, ProgramRecords
from torchgst.io.tables.sheet import OMITTED, Sheet, SheetBuilder

_SPACE = re.compile(r"\s*")
_USUAL_WRAPPERS = ("counts", "data", "circuits", "rows", "results", "records")
_MAX_WRAPPERS = 4
_EACH_SHOT = re.compile(r"(memory|shots|samples|bit ?strings|outcomes|results)\Z")


def looks_like_json(text: str) -> bool:
    return bool(re.match(r'\s*(?:\{\s*"|\[\s*\{\s*")', text))


class _Object(dict):
    """A JSON object that remembers whether a key came twice."""

    def __init__(self, pairs: list[tuple[str, Any]]) -> None:
        super().__init__(pairs)
        self.has_repeated_key = len(self) < len(pairs)


# Numbers stay text, so that every format shares one check of their values.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str, object_pairs_hook=_Object)


class _Node(NamedTuple):
    key: str
    value: Any
    line: int
    start: int


class _Record(NamedTuple):
    fields: dict[str, Any]
    line: int


def read_json(table: CountTable, text: str) -> Sheet:
    with table.reading():
        try:
            reader = _Reader(table, text)
            return replace(_sheet(table, _with_programs_read(table, reader.records(), reader.dt)), shots=reader.shots)
        except json.JSONDecodeError as error:
            table.line = error.lineno
            raise InputError(f"invalid JSON: {error.msg}") from None
        except RecursionError:
            raise InputError("the JSON is nested too deeply") from None


class _Reader:
    """Finds the records. Walking containers by hand gives line numbers, and keeps circuits that are repeated."""

    def __init__(self, table: CountTable, text: str) -> None:
        self.table = table
        self.text = text
        self.shots: str | None = None
        self.dt: str | None = None
        self.unused_dataset = table.options.dataset

    def _after_space(self, position: int) -> int:
        return _SPACE.match(self.text, position).end()  # type: ignore[union-attr]

    def _nodes(self, position: int, line: int, *, keyed: bool, closer: str) -> Iterator[_Node]:
        """The values from `position`, which is on `line`, up to `closer`; or up to the end if that is empty."""
        counted = position
        while self.text[(position := self._after_space(position)) : position + 1] != closer:
            key = ""
            if keyed:
                key, position = _DECODER.raw_decode(self.text, position)
                position = self._after_space(self._after_space(position) + 1)
            line += self.text.count("\n", counted, position)
            counted = position
            value, position = _DECODER.raw_decode(self.text, position)
            yield _Node(key, value, line, counted)
            position = self._after_space(position)
            position += bool(closer) and self.text[position] == ","

    def _members(self, node: _Node) -> list[_Node]:
        is_object = isinstance(node.value, dict)
        return list(self._nodes(node.start + 1, node.line, keyed=is_object, closer="}" if is_object else "]"))

    def records(self) -> list[_Record]:
        documents = list(self._nodes(0, 1, keyed=False, closer=""))
        if len(documents) == 1 and not _is_record(documents[0].value):
            records = self._records_in(documents[0], depth=0)
        else:
            records = list(map(self._record, documents))  # one record per line
        if self.unused_dataset is not None:
            raise InputError("--dataset was given, but the file holds no data set of that name")
        return records

    def _record(self, node: _Node) -> _Record:
        self.table.line = node.line
        if _are_shots(node.value) and node.key:
            return _Record(_counted(node.value), node.line)
        if not isinstance(node.value, dict):
            raise InputError(f"expected an object with a circuit and its counts, got {excerpt(node.value)}")
        is_shots = _are_shots if QASM not in node.value else lambda value: isinstance(value, list)
        for key in [key for key, value in node.value.items() if is_shots(value) and is_named(key, _EACH_SHOT)]:
            node.value.setdefault("counts", _counted(node.value.pop(key)))
        return _Record(node.value, node.line)

    def _records_in(self, node: _Node, depth: int) -> list[_Record]:
        self.table.line = node.line
        if isinstance(node.value, list):
            return list(map(self._record, self._members(node)))
        if not isinstance(node.value, dict):
            raise InputError(f"expected an object or a list, got {excerpt(node.value)}")
        members = self._members(node)
        if isinstance(node.value.get("columns"), list) and isinstance(node.value.get("data"), list):
            return self._from_split(members)
        if any(is_named(member.key, CIRCUIT) and _is_circuit_column(member.value) for member in members):
            return self._from_columns(members)
        wrapped = [member for member in members if _holds_circuits(member, _MAX_WRAPPERS - depth)]
        if wrapped:
            chosen = self._chosen(wrapped)
            self._take_metadata([member for member in members if member not in wrapped])
            return self._records_in(chosen, depth + 1)
        return self._from_keys(members)

    def _chosen(self, candidates: list[_Node]) -> _Node:
        for candidate in candidates:
            if candidate.key == self.unused_dataset:
                self.unused_dataset = None
                return candidate
        # Settings can have the shape of counts, but do not have their names.
        usual = [candidate for candidate in candidates if candidate.key.lower() in _USUAL_WRAPPERS]
        others_are_counts = any(_has_outcomes(candidate.value) for candidate in candidates if candidate not in usual)
        if len(candidates) == 1 or (len(usual) == 1 and not others_are_counts):
            return (usual or candidates)[0]
        names = ", ".join(candidate.key for candidate in candidates)
        raise InputError(f"the file holds the data sets {names}; choose one with --dataset")

    def _take_metadata(self, members: list[_Node]) -> None:
        """Metadata describe the whole file. The shots, the qubits and the bit order bear on how it is read."""
        for member in members:
            self.table.line = member.line
            name, value = simplified(member.key), member.value
            if isinstance(value, dict) and _has_outcomes({"": value}) and not is_named(name, re.compile("meta")):
                raise InputError(
                    f"{excerpt(member.key)} looks like the counts of a circuit, but stands outside the data"
                )
            if isinstance(value, dict):
                self._take_metadata(self._members(member))
            elif is_named(name, SHOTS) and isinstance(value, str):
                self.shots = value
            elif name == "dt" and isinstance(value, str):
                self.dt = value
            elif name in ("qubits", "qubit labels", "physical qubits") and isinstance(value, list):
                self.table.parser.declare_lines(tuple(map(str, value)))
            elif re.search("bit ?order|endian", name):
                self._check_bit_order(member.key, str(value).lower())

    def _check_bit_order(self, key: str, value: str) -> None:
        is_qiskit = bool(re.search("qiskit|little", value)) or (value, "little" in key.lower()) == ("true", True)
        if is_qiskit and self.table.options.bit_order != "qiskit":
            raise InputError(f"the file says {key}: {excerpt(value)}; pass --bit-order qiskit")
        if not is_qiskit and value != self.table.options.bit_order:
            self.table.warn(f"the file says {key}: {excerpt(value)}; check that --bit-order agrees")

    def _from_split(self, members: list[_Node]) -> list[_Record]:
        """pandas' layout "split", whose index may hold the circuits."""
        by_key = {member.key: member for member in members}
        names = list(map(str, by_key["columns"].value))
        rows = self._members(by_key["data"])
        index = by_key["index"].value if "index" in by_key else None
        has_circuits = any(is_named(name, CIRCUIT) for name in names)
        self._take_metadata([member for member in members if member.key not in ("columns", "data", "index")])
        records = []
        for position, row in enumerate(rows):
            self.table.line = row.line
            if not isinstance(row.value, list) or len(row.value) != len(set(names)):
                raise InputError(
                    f"expected a list of {len(names)} values under distinct names, got {excerpt(row.value)}"
                )
            fields = dict(zip(names, row.value, strict=True))
            if not has_circuits and isinstance(index, list) and len(index) == len(rows):
                fields["circuit"] = index[position]
            records.append(_Record(fields, row.line))
        return records

    def _from_columns(self, members: list[_Node]) -> list[_Record]:
        """Each column is a list, or an object by row number as in pandas' layout "columns"."""
        circuits = next(member for member in members if is_named(member.key, CIRCUIT))
        rows = self._members(circuits)
        records = [_Record({}, row.line) for row in rows]
        for member in members:
            self.table.line = member.line
            is_column = type(member.value) is type(circuits.value) and not is_named(
                member.key, re.compile("meta|qubits")
            )
            if not is_column:
                self._take_metadata([member])
                continue
            values = member.value
            if isinstance(values, dict):
                values = [values[row.key] for row in rows] if values.keys() == circuits.value.keys() else []
            if len(values) != len(rows) or member.key in records[0].fields:
                raise InputError(
                    f"{excerpt(member.key)} must occur once, with a value for each of {len(rows)} circuits"
                )
            for record, value in zip(records, values, strict=True):
                record.fields[member.key] = value
        return records

    def _from_keys(self, members: list[_Node]) -> list[_Record]:
        """The keys are circuits; or, in pandas' layouts, row numbers or outcomes."""
        records = list(map(self._record, members))
        if all(_is_record(record.fields) for record in records):
            return records
        if not _has_outcomes({member.key: member.value for member in members}) and any(
            outcome_named(member.key) for member in members
        ):
            circuits = dict.fromkeys(circuit for member in members for circuit in member.value)
            cells = ({member.key: member.value.get(circuit) for member in members} for circuit in circuits)
            return [
                _Record({"circuit": circuit, **row}, members[0].line)
                for circuit, row in zip(circuits, cells, strict=True)
            ]
        only_outcomes = all(
            outcome_named(key) and (key[:1].isdigit() or ":" in key) and " c" not in key
            for record in records
            for key in record.fields
        )
        with_circuits = []
        for member, (fields, self.table.line) in zip(members, records, strict=True):
            _require_distinct_keys(fields)
            with_circuits.append(
                _Record({"circuit": member.key, **({"value": fields} if only_outcomes else fields)}, member.line)
            )
        return with_circuits


def _with_programs_read(table: CountTable, records: list[_Record], dt: str | None) -> list[_Record]:
    if not any(QASM in record.fields for record in records):
        return records
    spelled = [str(value) for fields, _ in records for key, value in fields.items() if is_named(key, CIRCUIT)]
    if spelled and not any(map(is_outside_grammar, spelled)):
        table.warn(f"the records spell out their circuits, so {QASM!r} is not read; check --bit-order", records[0].line)
        return records
    programs, found = ProgramRecords(table.options.bit_order, dt), []
    for fields, table.line in records:
        _require_distinct_keys(fields)
        counts_key = _counts_key(fields) or "counts"
        _require_distinct_keys(fields.get(counts_key, {}))
        found.append(_Record(programs.translated(fields, counts_key), table.line))
    table.origin = programs.circuits.description()
    return found


def _are_shots(value: Any) -> bool:
    """Whether it lists a bit string for each shot. Numbers reach this as text, and a few of them may be counts."""
    if not isinstance(value, list) or not all(isinstance(shot, str) and is_bits(shot) for shot in value):
        return False
    return len(value) > 4 or any(len(shot) > MAX_QUBITS or (len(shot) > 1 and shot[0] == "0") for shot in value)


def _counted(shots: list[str]) -> dict[str, str]:
    return {outcome: str(count) for outcome, count in Counter(map(str, shots)).items()}


def _is_record(value: Any) -> bool:
    """Whether it has one circuit: a string, or a list of gate names beside counts that are no list."""
    if not isinstance(value, dict):
        return False
    if isinstance(value.get(QASM), str):
        return True
    circuit = next((value[key] for key in value if is_named(key, CIRCUIT)), None)
    if isinstance(circuit, list):
        has_other_list = any(isinstance(member, list) for member in value.values() if member is not circuit)
        return all(isinstance(name, str) for name in circuit) and not has_other_list
    return isinstance(circuit, str) and not any(
        _holds_circuits(_Node(key, member, 0, 0), 1) for key, member in value.items()
    )


def _is_circuit_column(value: Any) -> bool:
    cells = list(value.values()) if isinstance(value, dict) else value
    return isinstance(cells, list) and bool(cells) and all(isinstance(cell, str | list) for cell in cells)


def _has_outcomes(by_circuit: Any) -> bool:
    rows = by_circuit.values() if isinstance(by_circuit, dict) else by_circuit
    return any(isinstance(row, dict) and any(map(outcome_named, row)) for row in rows)


def _holds_circuits(node: _Node, depth: int) -> bool:
    """Whether a member is a whole table, and not one circuit's counts or mere metadata."""
    value = node.value
    if depth <= 0 or not isinstance(value, dict | list) or not value:
        return False
    if isinstance(value, list):
        return isinstance(value[0], dict) and any(is_named(key, CIRCUIT) or key == QASM for key in value[0])
    has_circuit_column = any(is_named(key, CIRCUIT) and _is_circuit_column(member) for key, member in value.items())
    if has_circuit_column and not _is_record(value):
        return True
    if all(isinstance(member, dict) and unit_named(key) is None for key, member in value.items()):
        return True
    return any(_holds_circuits(_Node(key, member, 0, 0), depth - 1) for key, member in value.items())


def _require_distinct_keys(fields: dict[str, Any]) -> None:
    if getattr(fields, "has_repeated_key", False):
        raise InputError("a key occurs twice in one object")


def _sheet(table: CountTable, records: list[_Record]) -> Sheet:
    """A record with an object of counts becomes one row for each outcome."""
    builder = SheetBuilder("program", absent=OMITTED)
    record_of_row = []
    names: list[str] = []
    for number, (fields, table.line) in enumerate(records):
        _require_distinct_keys(fields)
        for row in _rows(_flattened(fields)):
            if list(row) != names:
                names = list(row)
                builder.header([name.strip() for name in names], table.line)
            builder.row([_cell(name, value) for name, value in row.items()], table.line)
            record_of_row.append(number)
    is_nested = any(_counts_key(fields) for fields, _ in records)
    return replace(builder.sheet(), records=np.array(record_of_row) if is_nested else None)


def _counts_key(fields: dict[str, Any]) -> str | None:
    objects = [key for key, value in fields.items() if isinstance(value, dict)]
    named = [key for key in objects if unit_named(key)]
    return next(iter(named or [key for key in objects if any(map(outcome_named, fields[key]))]), None)


def _flattened(fields: dict[str, Any]) -> dict[str, Any]:
    """A record's own metadata become columns, so that they can tell rows apart."""
    counts_key = _counts_key(fields)
    flat: dict[str, Any] = {}
    for key, value in fields.items():
        if isinstance(value, dict) and key != counts_key:
            flat |= {
                f"{key}.{inner}": json.dumps(member) if isinstance(member, dict) else member
                for inner, member in value.items()
            }
        else:
            flat[key] = value
    return flat


def _rows(fields: dict[str, Any]) -> list[dict[str, Any]]:
    key = _counts_key(fields)
    if key is None:
        return [fields]
    _require_distinct_keys(fields[key])
    others = {name: value for name, value in fields.items() if name != key}
    unit = key if unit_named(key) else "value"
    return [{**others, "outcome": outcome, unit: value} for outcome, value in (fields[key] or {"": None}).items()]


def _cell(name: str, value: Any) -> str:
    if isinstance(value, str):
        return value.strip()
    if value == [] and is_named(name, CIRCUIT):
        return "{}"
    return "" if value is None else json.dumps(value, ensure_ascii=False)
