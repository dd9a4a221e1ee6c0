"""Read counts in any supported format, and write them."""

from __future__ import annotations

import os
import re
from pathlib import Path

from torchgst.errors import InputError, located
from torchgst.io.counts.json_counts import looks_like_json, read_json
from torchgst.io.counts.mgst import read_mgst
from torchgst.io.counts.pygsti_text import format_pygsti, read_pygsti
from torchgst.io.counts.tabular import CIRCUIT_NAMES, find_header, format_csv, read_csv
from torchgst.io.stored.storage import write_file
from torchgst.io.text import read_text
from torchgst.model.circuits import Circuits
from torchgst.model.dataset import Dataset
from torchgst.model.grammar import layer_gates

_IN_DIRECTORY = ("data/dataset.txt", "counts.txt", "counts.csv", "dataset.txt")


def read_dataset(
    path: str | os.PathLike[str], *, dataset: str | None = None, bit_order: str = "pygsti", encoding: str | None = None
) -> Dataset:
    """Read pyGSTi text, CSV, TSV or JSON, or a pyGSTi, mGST or design directory. The format is detected.

    Args:
        dataset: which set to take from a file that holds several.
        bit_order: `"pygsti"` if the first qubit is the left outcome bit, `"qiskit"` if it is the right one.
        encoding: needed only for labels in a legacy code page, such as `"cp1252"`.
    """
    if bit_order not in ("pygsti", "qiskit"):
        raise InputError(f"bit_order: expected pygsti or qiskit, got {bit_order!r}")
    data = _read(Path(path), dataset, encoding)
    with located(path):
        return data.with_reversed_bits() if bit_order == "qiskit" else data


def _read(path: Path, dataset: str | None, encoding: str | None) -> Dataset:
    if (path / "exp_design").is_dir():
        _single_set(path, dataset)
        return read_mgst(path, encoding)
    if path.is_dir():
        found = [path / name for name in _IN_DIRECTORY if (path / name).is_file()]
        if len(found) != 1:
            raise InputError(f"{path}: expected exactly one of {', '.join(_IN_DIRECTORY)}, or mGST's exp_design/")
        path = found[0]
    text = read_text(path, encoding)
    if looks_like_json(text) or path.suffix.lower() == ".json":
        _single_set(path, dataset)
        return read_json(path, text)
    if header := find_header(text, CIRCUIT_NAMES):
        _single_set(path, dataset)
        return read_csv(path, text, header)
    if path.suffix.lower() in (".csv", ".tsv") and not re.search(r"^##", text, re.MULTILINE):
        raise InputError(f"{path}, line 1: expected a header with a 'circuit' column; for mGST, give the directory")
    return read_pygsti(path, text, dataset)


def _single_set(path: Path, dataset: str | None) -> None:
    if dataset is not None:
        raise InputError(f"{path}: --dataset was given, but this format holds a single data set")


def format_counts(path: Path, circuits: Circuits, outcomes: tuple[str, ...], counts: list[list[float]]) -> str:
    named = {qubit for label in circuits.labels for gate in layer_gates(label) or () for qubit in gate.targets}
    if circuits.lines is None and named and named <= set(map(str, range(len(outcomes[0])))):
        # Without the suffix, pyGSTi would put each circuit on just the qubits that it touches.
        circuits = Circuits.from_codes(circuits.codes, circuits.labels, tuple(map(str, range(len(outcomes[0])))))
    return (format_csv if path.suffix.lower() == ".csv" else format_pygsti)(circuits, outcomes, counts)


def write_dataset(data: Dataset, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write wide CSV if `path` ends in .csv, and otherwise text that pyGSTi loads."""
    path = Path(path)
    write_file(path, format_counts(path, data.circuits, data.outcomes, data.counts.tolist()), overwrite=overwrite)
