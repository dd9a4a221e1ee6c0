"""mGST's directory of sequence and shot files. Gate index k becomes the label Gk."""

from __future__ import annotations

import re
from collections import Counter
from pathlib import Path

from torchgst.errors import InputError, excerpt
from torchgst.io.counts.numbers import as_digits
from torchgst.io.counts.table import Column, CountTable
from torchgst.io.text import read_text
from torchgst.model.dataset import Dataset

_SHOT = re.compile("(?!nan$|inf$)[a-z0-9]+", re.IGNORECASE)


def _numbered_lines(path: Path, encoding: str | None) -> list[tuple[int, str]]:
    lines = enumerate(read_text(path, encoding).split("\n"), 1)
    return [(number, line.strip()) for number, line in lines if line.strip(' \t,;"') and not line.startswith("#")]


def _cells(text: str) -> list[str]:
    cells = re.split("[,;\t]", text.lstrip().rstrip(' \t,;"'))
    cleaned = {cell: as_digits(cell.strip(' "')) for cell in set(cells)}
    return [cleaned[cell] for cell in cells]


def read_mgst(directory: Path, encoding: str | None) -> Dataset:
    designs = sorted((directory / "exp_design").glob("*.csv"))
    shot_files = sorted((directory / "exp_data").glob("*.txt*"))
    if len(designs) != 1 or not shot_files:
        raise InputError(f"{directory}: expected one exp_design/*.csv file and at least one exp_data/*.txt file")
    table = CountTable(designs[0])
    codes = [""]  # mGST always measures the empty sequence first
    with table.reading():
        for table.line, line in _numbered_lines(designs[0], encoding):
            indices = _cells(line)
            if bad := [cell for cell in indices if not re.fullmatch("[0-9]{1,4}", cell)]:
                raise InputError(f"expected a gate index, got {excerpt(bad[0])}")
            codes.append("".join(table.parser.code(f"G{int(cell)}") for cell in indices))
    for table.path in shot_files:
        lines = _numbered_lines(table.path, encoding)
        with table.reading():
            if len(lines) != len(codes):
                table.line = lines[-1][0] if lines else 1
                raise InputError(f"{len(lines)} lines of shots, but {len(codes)} sequences with the empty one")
            for code, (table.line, line) in zip(codes, lines, strict=True):
                number, colon, shots = line.partition(":")
                tally = Counter(_cells(shots))
                if not colon or not number.strip(' "').isdigit() or not all(map(_SHOT.fullmatch, tally)):
                    raise InputError(f"expected '<number>: <shot>,<shot>,...', got {excerpt(line)}")
                table.start(code)
                table.add([table.column(Column(shot)) for shot in tally], [str(n) for n in tally.values()])
    return table.finish()
