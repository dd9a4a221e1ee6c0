"""Files for shadow estimation: records, observables and calibrations."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchgst.data.circuits import Circuits
from torchgst.data.dataset import Dataset, bit_strings
from torchgst.errors import InputError, excerpt, located
from torchgst.io.counts.datasets import read_dataset
from torchgst.io.counts.numbers import as_digits
from torchgst.io.stored import storage
from torchgst.io.stored.designs import write_template
from torchgst.io.stored.estimates import estimate_arrays, estimate_from_arrays
from torchgst.io.tables import names
from torchgst.io.tables.csv_text import Header, csv_rows, find_header
from torchgst.io.text import read_text
from torchgst.memory import require_room
from torchgst.shadows import Calibration, Records
from torchgst.shadows.observables import parse_pauli

__all__ = [
    "load_calibration",
    "read_calibration_data",
    "read_observable",
    "read_records",
    "save_calibration",
    "write_calibration_templates",
]
PathLike = str | os.PathLike[str]
_COLUMNS = {
    "setting": re.compile(r"(settings?|basis|bases)\Z"),
    "bits": re.compile(r"(bits|outcomes?|bitstring)\Z"),
    "count": re.compile(r"(counts?|shots)\Z"),
}
# Forty million shots of a hundred qubits: days of measurement.
_MAX_BITS = 1 << 32
# Bytes that reading and estimating need for each shot, and for each of its bits.
_BYTES_PER_SHOT, _BYTES_PER_BIT = 48, 5


def read_records(path: PathLike) -> Records:
    """Read CSV with the columns `setting`, `bits` and optionally `count`, or an .npz archive with the arrays
    `settings` and `bits`, or PennyLane's `recipes` and `bits`.
    """
    path = Path(path)
    if path.suffix.lower() != ".npz":
        return _read_csv(path)
    arrays = storage.read_arrays(path, None, ("bits",))
    with located(path):
        if set(arrays) not in ({"bits", "settings"}, {"bits", "recipes"}):
            raise InputError(
                f"expected just the arrays 'bits' and 'settings' or, from PennyLane, 'recipes'; got {', '.join(arrays)}"
            )
        if "recipes" in arrays:
            return Records.from_pennylane(arrays["bits"], arrays["recipes"])
        return Records(arrays["settings"], arrays["bits"])


def _read_csv(path: Path) -> Records:
    text = read_text(path)
    header: list[str | None] = []
    settings: list[str] = []
    bits, counts = [], []
    line = n_shots = 0
    for line, cells in csv_rows(text, find_header(text, _COLUMNS["setting"]) or Header(0, ",")):
        with located(f"{path}, line {line}"):
            if not header or any(
                names.is_named(cell[:10], _COLUMNS["setting"]) for cell in cells if cell[:1] in "sSbB"
            ):
                header = _roles(cells)
            elif not cells[0].startswith("#"):
                setting, outcome, count = _shot(header, cells, len(settings[0]) if settings else None)
                settings.append(setting)
                bits.append(outcome)
                counts.append(count)
                n_shots += count
                if n_shots * len(setting) > _MAX_BITS:
                    raise InputError(f"by this row there are more than {_MAX_BITS:,} measured bits")
    with located(f"{path}, line {max(line, 1)}"):
        if not n_shots:
            raise InputError("expected the columns 'setting', 'bits' and optionally 'count', and at least one shot")
        require_room(n_shots * (_BYTES_PER_SHOT + _BYTES_PER_BIT * len(bits[0])), f"{n_shots:,} shots")

    row_of_shot = np.repeat(np.arange(len(counts)), counts)
    if max(counts) > 1:
        # Tallies have lost the order of shots, which a median of means needs to be random.
        np.random.default_rng(0).shuffle(row_of_shot)
    return Records(_as_numbers(settings, "X")[row_of_shot], _as_numbers(bits, "0")[row_of_shot])


def _roles(cells: list[str]) -> list[str | None]:
    """What each column holds; None for one with no name."""
    roles = [next((role for role, name in _COLUMNS.items() if names.is_named(cell, name)), None) for cell in cells]
    expected = "expected the columns 'setting', 'bits' and optionally 'count'"
    named = list(filter(None, roles))
    if sorted(named) not in (["bits", "setting"], ["bits", "count", "setting"]):
        raise InputError(expected)
    if unknown := [cell for cell, role in zip(cells, roles, strict=True) if cell and not role]:
        raise InputError(f"the column {excerpt(unknown[0])} is unknown; {expected}. Rename or remove it")
    return roles


def _shot(header: list[str | None], cells: list[str], n_qubits: int | None) -> tuple[str, str, int]:
    row = dict(zip(header, cells, strict=False))
    unnamed = [cell for index, cell in enumerate(cells) if index >= len(header) or not header[index]]
    if any(unnamed) or not set(filter(None, header)) <= set(row):
        raise InputError(f"expected a cell under each of {', '.join(filter(None, header))}, and no other")
    setting, bits, count = row["setting"].upper(), row["bits"], as_digits(row.get("count", "1"))
    n_qubits = n_qubits or len(setting)
    if not setting or setting.strip("XYZ") or len(setting) != n_qubits:
        raise InputError(f"expected X, Y or Z for each qubit, got {excerpt(setting)}")
    if bits.strip("01") or len(bits) != n_qubits:
        raise InputError(f"expected {n_qubits} bits, got {excerpt(bits)}; in a spreadsheet, store them as text")
    if not re.fullmatch(r"[0-9]{1,18}", count):
        raise InputError(f"expected a whole count without separators, got {excerpt(count)}")
    return setting, bits, int(count)


def _as_numbers(words: list[str], zero: str) -> np.ndarray:
    """Of shape (words, letters), counting from the letter `zero`."""
    return (np.frombuffer("".join(words).encode(), np.uint8) - ord(zero)).reshape(len(words), -1)


def read_observable(path: PathLike, n_qubits: int) -> list[tuple[str, float]]:
    """Read one term per line: a coefficient and a Pauli string, such as `-0.5 X0 X1`."""
    terms = []
    for number, line in enumerate(read_text(Path(path)).split("\n"), 1):
        coefficient, *rest = line.partition("#")[0].replace("−", "-").split(maxsplit=1) or [""]
        if not coefficient:
            continue
        string = "".join(rest).strip()
        with located(f"{path}, line {number}"):
            if not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,2})?", coefficient):
                raise InputError(f"expected a real coefficient such as -0.5, got {excerpt(coefficient)}")
            parse_pauli(string, n_qubits)
        terms.append((string, float(coefficient)))
    if not terms:
        raise InputError(f"{path}, line 1: the file holds no terms")
    return terms


def write_calibration_templates(circuits: Sequence[Circuits], directory: PathLike) -> list[Path]:
    """One counts template per block, in which the block's own qubits are called 0 and 1."""
    storage.require_empty(Path(directory))
    # One qubit has three layers, and a pair nine.
    return [
        write_template(Path(directory), block, bit_strings(2 if len(block.labels) > 3 else 1), f"block-{index:03}")
        for index, block in enumerate(circuits)
    ]


def read_calibration_data(directory: PathLike, *, bit_order: str = "pygsti") -> list[Dataset]:
    """The filled templates `block-000`, `block-001`, ..., in any format that `read_dataset` takes."""
    files = sorted(Path(directory).glob("block-[0-9]*"), key=lambda file: (len(_stem(file)), file.name))
    if not files or list(map(_stem, files)) != [f"block-{index:03}" for index in range(len(files))]:
        raise InputError(f"{directory}: expected one file each for block-000, block-001, ..., with none missing")
    return [read_dataset(file, bit_order=bit_order) for file in files]


def _stem(file: Path) -> str:
    return file.name.partition(".")[0]


def save_calibration(calibration: Calibration, path: PathLike, *, overwrite: bool = False) -> None:
    """Write an .npz archive with the arrays of `estimate.npz` for each block."""
    blocks = storage.prefixed({str(index): estimate_arrays(block) for index, block in enumerate(calibration.blocks)})
    content = {"n_blocks": len(calibration.blocks), "deviances": np.array(calibration.deviances), **blocks}
    storage.write_file(Path(path), storage.pack_arrays(storage.CALIBRATION, content), overwrite=overwrite)


def load_calibration(path: PathLike) -> Calibration:
    """Read what `save_calibration` wrote."""
    arrays = storage.read_arrays(Path(path), storage.CALIBRATION, ("n_blocks", "deviances"))
    with located(path):
        try:
            blocks = [
                estimate_from_arrays(storage.group_of(arrays, str(index))) for index in range(int(arrays["n_blocks"]))
            ]
        except KeyError as error:
            raise InputError(f"the array {error} of a block is missing") from None
        return Calibration(blocks, tuple(arrays["deviances"].tolist()))
