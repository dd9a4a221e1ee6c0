"""mGST's directory of sequence and shot files. Gate index k becomes the label Gk."""

from __future__ import annotations

import re
from collections import Counter
from pathlib import Path

from torchgst.data.dataset import Dataset
from torchgst.errors import InputError, excerpt
from torchgst.io.counts.numbers import as_digits
from torchgst.io.counts.options import ReadOptions
from torchgst.io.counts.rows import Column, RowCollector
from torchgst.io.counts.table import CountTable
from torchgst.io.text import read_text

_SHOT = re.compile("(?!nan$|inf$)[a-z0-9]+", re.IGNORECASE)
_FILLER = ' \t,;"'  # what a spreadsheet leaves of empty cells


def read_mgst(directory: Path, options: ReadOptions) -> Dataset:
    designs = sorted((directory / "exp_design").glob("*.csv"))
    shot_files = sorted((directory / "exp_data").glob("*.txt*"))
    if len(designs) != 1 or not shot_files:
        raise InputError(f"{directory}: expected one exp_design/*.csv file and at least one exp_data/*.txt file")
    table = CountTable(designs[0], options)
    codes = _read_sequences(table)
    rows = RowCollector(table)
    for table.path in shot_files:
        _read_shots(rows, codes)
    return rows.finish()


def _read_sequences(table: CountTable) -> list[str]:
    codes = [""]  # mGST always measures the empty sequence first
    lines = _numbered_lines(table)
    with table.reading():
        for table.line, line in lines:
            indices = _cells(line)
            if bad := [cell for cell in indices if not re.fullmatch("[0-9]{1,4}", cell)]:
                raise InputError(f"expected a gate index, got {excerpt(bad[0])}")
            codes.append("".join(table.parser.code(f"G{int(cell)}") for cell in indices))
    return codes


def _read_shots(rows: RowCollector, codes: list[str]) -> None:
    """Lines pair with sequences by position, whatever their numbers say."""
    table = rows.table
    lines = _numbered_lines(table)
    with table.reading():
        if len(lines) != len(codes):
            table.line = lines[-1][0] if lines else 1
            raise InputError(f"{len(lines)} lines of shots, but {len(codes)} sequences with the empty one")
        for code, (table.line, line) in zip(codes, lines, strict=True):
            number, colon, shots = line.partition(":")
            counts = Counter(_cells(shots))
            if not colon or not number.strip(' "').isdigit() or not all(map(_SHOT.fullmatch, counts)):
                raise InputError(f"expected '<number>: <shot>,<shot>,...', got {excerpt(line)}")
            for outcome in counts:
                table.outcome(outcome)
            rows.start(code)
            rows.add(list(map(Column, counts)), list(map(str, counts.values())))


def _numbered_lines(table: CountTable) -> list[tuple[int, str]]:
    lines = enumerate(read_text(table.path, table.options.encoding).split("\n"), 1)
    return [(number, line.strip()) for number, line in lines if line.strip(_FILLER) and not line.startswith("#")]


def _cells(text: str) -> list[str]:
    cells = re.split("[,;\t]", text.lstrip().rstrip(_FILLER))
    cleaned = {cell: as_digits(cell.strip(' "')) for cell in set(cells)}
    return [cleaned[cell] for cell in cells]
