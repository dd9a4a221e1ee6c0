"""Counts as JSON: `{circuit: {outcome: count}}`, or a list of wide or long records."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torchgst.errors import InputError, excerpt
from torchgst.io.counts.table import Column, CountTable
from torchgst.io.counts.tabular import CIRCUIT_NAMES, COUNT_NAMES, RecordLayout
from torchgst.model.dataset import Dataset

_SPACE = re.compile(r"\s*")
_WRAPPER = re.compile(r'\s*\{\s*"(?:circuits|data|counts|rows)"\s*:', re.IGNORECASE)
_COUNTS_FIRST = re.compile(r'\s*\{\s*"counts"\s*:\s*(?:\{[^{}]*\}\s*,|[0-9])', re.IGNORECASE)
_RECORD = re.compile(r'\s*\{[^\n]*"(?:circuit|sequence)"\s*:', re.IGNORECASE)


def looks_like_json(text: str) -> bool:
    return bool(re.match(r'\s*(?:\{\s*"|\[\s*\{\s*")', text))


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(dict(pairs)) < len(pairs):
        raise InputError("a key occurs twice in one object")
    return dict(pairs)


# Numbers stay text, so that every format shares one check of their values.
_DECODER = json.JSONDecoder(
    parse_int=str, parse_float=lambda text: f"{float(text):.17e}", parse_constant=str, object_pairs_hook=_unique
)


def _members(text: str, table: CountTable) -> Iterator[tuple[str | None, Any]]:
    """The outer container's keys and values. Walking it by hand gives line numbers and keeps repeated keys."""
    position = counted = 0

    def skip(expected: str = "") -> str:
        nonlocal position
        position = _SPACE.match(text, position).end()  # type: ignore[union-attr]
        character = text[position : position + 1]
        if expected and (not character or character not in expected):
            raise json.JSONDecodeError(f"expected {' or '.join(expected)}", text, position)
        position += bool(expected)
        return character

    def value() -> Any:
        nonlocal position, counted
        skip()
        table.line += text.count("\n", counted, position)
        counted = position
        result, position = _DECODER.raw_decode(text, position)
        return result

    wrapper = None if _COUNTS_FIRST.match(text) else _WRAPPER.match(text)
    if _RECORD.match(text) and not wrapper:  # one record per line
        while skip():
            yield None, value()
        return
    position = wrapper.end() if wrapper else 0
    closer = {"{": "}", "[": "]"}[skip("{[")]
    more = skip() != closer
    position += not more
    while more:
        key = value() if closer == "}" else None
        if closer == "}":
            skip(":")
        yield key, value()
        more = skip("," + closer) == ","
    if wrapper:
        skip("}")
    if skip():
        raise json.JSONDecodeError("unexpected text after the data", text, position)


def read_json(path: Path, text: str) -> Dataset:
    table = CountTable(path)
    layouts: dict[tuple[str, ...], RecordLayout] = {}
    with table.reading():
        try:
            for key, record in _members(text, table):
                if not isinstance(record, dict):
                    raise InputError(f"expected an object of counts, got {excerpt(record)}")
                _add(table, layouts, {"circuit": key, "counts": record} if key is not None else record)
        except json.JSONDecodeError as error:
            table.line = error.lineno
            raise InputError(f"invalid JSON: {error.msg}") from None
        except RecursionError:
            raise InputError("the JSON is nested too deeply") from None
    return table.finish()


def _add(table: CountTable, layouts: dict[tuple[str, ...], RecordLayout], record: dict[str, Any]) -> None:
    fields = {name.strip().lower(): name for name in record}
    name = next((fields[name] for name in CIRCUIT_NAMES if name in fields), None)
    circuit = None if name is None else record[name]
    if not isinstance(circuit, str | list) or not all(isinstance(label, str) for label in circuit):
        raise InputError("each record needs a 'circuit': a string, or a list of gate names")
    counts = next((record[fields[name]] for name in COUNT_NAMES if name in fields), None)
    if isinstance(counts, dict):
        table.start_named(circuit)
        table.add([table.column(Column(outcome.strip())) for outcome in counts], list(map(_text, counts.values())))
        return
    if tuple(record) not in layouts:
        layouts[tuple(record)] = RecordLayout(table, [key.strip() for key in record])
    layouts[tuple(record)].add([(circuit or []) if key == name else _text(value) for key, value in record.items()])


def _text(value: Any) -> str:
    return value.strip() if isinstance(value, str) else json.dumps(value)
