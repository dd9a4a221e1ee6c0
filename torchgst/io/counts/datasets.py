"""Read counts in any supported format."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from torchgst.data.dataset import Dataset, pooled
from torchgst.data.outcomes import marginal, with_outcomes_edited
from torchgst.errors import InputError, located
from torchgst.io.counts.mgst import read_mgst
from torchgst.io.counts.options import ReadOptions
from torchgst.io.counts.pygsti_text import read_pygsti
from torchgst.io.counts.table import CountTable
from torchgst.io.counts.times import on_one_clock
from torchgst.io.stored.storage import DESIGN, read_mapping
from torchgst.io.tables.csv_text import find_header, read_csv
from torchgst.io.tables.json_counts import looks_like_json, read_json
from torchgst.io.tables.names import CIRCUIT
from torchgst.io.tables.tabular import read_sheet
from torchgst.io.tables.workbook import read_workbook
from torchgst.io.text import read_text, suffix_of

PathLike = str | os.PathLike[str]
_IN_DIRECTORY = ("data/dataset.txt", "counts.txt", "counts.csv", "dataset.txt")


def read_dataset(
    path: PathLike | Sequence[PathLike],
    *,
    dataset: str | None = None,
    bit_order: str = "pygsti",
    encoding: str | None = None,
    select: Mapping[str, object] | Iterable[str] = (),
    shots: int | None = None,
    pool: bool = False,
    merge: Mapping[str, str] | Iterable[str] = (),
    drop: Iterable[str] = (),
    keep_qubits: Iterable[int | str] = (),
) -> Dataset:
    """Read pyGSTi text, CSV, TSV, JSON or .xlsx, or a pyGSTi, mGST or design directory. The format is detected.

    Args:
        path: with `pool`, also a list of paths.
        dataset: which set, or sheet, to take from a file that holds several.
        bit_order: `"pygsti"` if the first qubit is the left outcome bit, `"qiskit"` if it is the right one.
        encoding: needed only for labels in a legacy code page, such as `"cp1252"`.
        select: the rows of a table to take, as `{"device": "A"}` or `["device=A"]`.
        shots: the shots behind a table of probabilities or percentages.
        pool: join several files, or the rows that a column such as `run` tells apart, as passes in time.
        merge: outcomes to relabel, as `{"2": "1"}` or `["2=1"]`. A single digit applies to each qubit's.
        drop: outcomes to leave out, named likewise.
        keep_qubits: take the marginal counts of these qubits, and the gates on them.
    """
    rules: dict = {"select": select, "merge": merge, "drop": drop, "keep_qubits": keep_qubits}
    options = ReadOptions(dataset=dataset, bit_order=bit_order, encoding=encoding, shots=shots, pool=pool, **rules)
    return read_files(as_paths(path), options)


def as_paths(paths: PathLike | Sequence[PathLike]) -> list[Path]:
    return [Path(paths)] if isinstance(paths, str | os.PathLike) else list(map(Path, paths))


def read_files(paths: Sequence[Path], options: ReadOptions) -> Dataset:
    if not paths or (len(paths) > 1 and not options.pool):
        raise InputError(f"expected one data set, got {len(paths)}; --pool joins several files into one")
    resolved = [path.resolve() for path in paths]
    parts = [_edited(path, options) for path in paths]
    data, *others = on_one_clock(paths, parts) if len(parts) > 1 else parts
    for index, more in enumerate(others, 1):
        with located(paths[index]):
            if resolved[index] in resolved[:index]:
                raise InputError("this file is given twice, so its shots would count twice")
            data = pooled(data, more)
    return data


def _edited(path: Path, options: ReadOptions) -> Dataset:
    """Outcomes are named as the file has them, so they are edited before their bits are reversed."""
    data = _read(path, options)
    with located(path):
        if options.merge or options.drop:
            data = with_outcomes_edited(data, options.merges(), options.drop)
        if options.bit_order == "qiskit":
            data = data.with_reversed_bits()
        return marginal(data, options.keep_qubits) if options.keep_qubits else data


def _read(path: Path, options: ReadOptions) -> Dataset:
    if (path / "exp_design").is_dir():
        _refuse_flags(path, dataset=options.dataset, select=options.select)
        return read_mgst(path, options)
    if path.is_dir():
        found = [path / name for name in _IN_DIRECTORY if (path / name).is_file()]
        if len(found) != 1:
            raise InputError(f"{path}: expected exactly one of {', '.join(_IN_DIRECTORY)}, or mGST's exp_design/")
        path = found[0]
    table, suffix = CountTable(path, options), suffix_of(path)
    if suffix in (".xlsx", ".xlsm"):
        return read_sheet(table, read_workbook(table), _gates_of_design(path))
    text = read_text(path, options.encoding)
    if looks_like_json(text) or suffix == ".json":
        return read_sheet(table, read_json(table, text), _gates_of_design(path))
    if header := find_header(text, CIRCUIT):
        _refuse_flags(path, dataset=options.dataset)
        return read_sheet(table, read_csv(table, text, header), _gates_of_design(path))
    if suffix in (".csv", ".tsv") and not re.search(r"^##", text, re.MULTILINE):
        raise InputError(f"{path}, line 1: expected a header with a 'circuit' column; for mGST, give the directory")
    _refuse_flags(path, select=options.select)
    return read_pygsti(path, text, options)


def _refuse_flags(path: Path, **flags: object) -> None:
    for name, value in flags.items():
        if value:
            raise InputError(f"{path}: --{name} was given, but this format holds a single data set")


def _gates_of_design(path: Path) -> tuple[str, ...]:
    """In a design's directory the gates' names are known, however they are spelled."""
    design = path.with_name("design.json")
    if path.stem != "counts" or not design.is_file():
        return ()
    labels = read_mapping(design, DESIGN).get("labels")
    return tuple(map(str, labels)) if isinstance(labels, list) else ()
