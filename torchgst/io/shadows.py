"""Files for shadow estimation: records, observables and calibrations."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchgst.errors import InputError, excerpt, located
from torchgst.io.counts.datasets import read_dataset
from torchgst.io.counts.numbers import as_digits
from torchgst.io.counts.tabular import find_header, table_rows
from torchgst.io.stored.designs import write_template
from torchgst.io.stored.estimates import estimate_arrays, estimate_from_arrays
from torchgst.io.stored.storage import pack_arrays, read_arrays, require_empty, write_file
from torchgst.io.text import read_text
from torchgst.model.circuits import Circuits
from torchgst.model.dataset import Dataset, bit_strings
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
_SETTING_NAMES, _BIT_NAMES = (("setting", "settings", "basis", "bases"), ("bits", "outcome", "outcomes", "bitstring"))
_MAX_BITS = 1 << 32


def read_records(path: PathLike) -> Records:
    """Read CSV with the columns `setting`, `bits` and optionally `count`, or an .npz archive with the arrays
    `settings` and `bits`, or PennyLane's `recipes` and `bits`.
    """
    path = Path(path)
    if path.suffix.lower() != ".npz":
        return _read_csv(path)
    arrays = read_arrays(path, ("bits",), versioned=False)
    with located(path):
        if ("settings" in arrays) == ("recipes" in arrays):
            raise InputError("expected one array named 'settings' or, from PennyLane, 'recipes'")
        if "recipes" in arrays:
            return Records.from_pennylane(arrays["bits"], arrays["recipes"])
        return Records(arrays["settings"], arrays["bits"])


def _read_csv(path: Path) -> Records:
    text = read_text(path)
    rows = table_rows(path, text, find_header(text, _SETTING_NAMES) or (0, ","))
    line, header = next(rows, (1, []))
    names = [name.lower() for name in header]
    found = [
        [i for i, name in enumerate(names) if name in options]
        for options in (_SETTING_NAMES, _BIT_NAMES, ("count", "counts", "shots"))
    ]
    if [len(columns) for columns in found] not in ([1, 1, 0], [1, 1, 1]):
        raise InputError(f"{path}, line {line}: expected the columns 'setting', 'bits' and optionally 'count'")
    settings: list[str] = []
    bits, counts = [], []
    for line, cells in rows:
        settings.append(cells[found[0][0]].upper())
        bits.append(cells[found[1][0]])
        count, width = as_digits(cells[found[2][0]]) if found[2] else "1", len(settings[0])
        if settings[-1].strip("XYZ") or len(settings[-1]) != width or not width:
            raise InputError(f"{path}, line {line}: expected X, Y or Z for each qubit, got {excerpt(settings[-1])}")
        if bits[-1].strip("01") or len(bits[-1]) != width:
            raise InputError(
                f"{path}, line {line}: expected {width} bits, got {excerpt(bits[-1])}; "
                "in a spreadsheet, store them as text"
            )
        if not re.fullmatch(r"[0-9]{1,10}", count):
            raise InputError(f"{path}, line {line}: expected a whole count without separators, got {excerpt(count)}")
        counts.append(int(count))
    if not 0 < sum(counts) * len("".join(settings[:1])) <= _MAX_BITS:
        raise InputError(f"{path}, line {line}: expected from 1 to {_MAX_BITS:,} measured bits")
    shots = np.repeat(np.arange(len(counts)), counts)
    if max(counts) > 1:  # tallies have lost the order of shots, which a median of means needs to be random
        np.random.default_rng(0).shuffle(shots)
    columns = (
        np.frombuffer("".join(words).encode(), np.uint8) - ord(zero) for words, zero in ((settings, "X"), (bits, "0"))
    )
    return Records(*(column.reshape(len(counts), -1)[shots] for column in columns))


def read_observable(path: PathLike, n_qubits: int) -> list[tuple[str, float]]:
    """Read one term per line: a coefficient and a Pauli string, such as `-0.5 X0 X1`."""
    terms = []
    for number, line in enumerate(read_text(Path(path)).split("\n"), 1):
        if fields := line.partition("#")[0].replace("−", "-").split(maxsplit=1):
            with located(f"{path}, line {number}"):
                if not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,2})?", fields[0]):
                    raise InputError(f"expected a real coefficient such as -0.5, got {excerpt(fields[0])}")
                terms.append(("".join(fields[1:]).strip(), float(fields[0])))
                parse_pauli(terms[-1][0], n_qubits)
    if not terms:
        raise InputError(f"{path}, line 1: the file holds no terms")
    return terms


def write_calibration_templates(circuits: Sequence[Circuits], directory: PathLike) -> list[Path]:
    """One counts template per block, in which the block's own qubits are called 0 and 1."""
    require_empty(Path(directory))
    return [
        write_template(Path(directory), block, bit_strings(1 + (len(block.labels) > 3)), f"block-{index:03}")
        for index, block in enumerate(circuits)
    ]


def read_calibration_data(directory: PathLike, *, bit_order: str = "pygsti") -> list[Dataset]:
    """The filled templates `block-000`, `block-001`, ..., in any format that `read_dataset` takes."""
    files = sorted(Path(directory).glob("block-[0-9]*"))
    if not files or [file.stem for file in files] != [f"block-{index:03}" for index in range(len(files))]:
        raise InputError(f"{directory}: expected one file each for block-000, block-001, ..., with none missing")
    return [read_dataset(file, bit_order=bit_order) for file in files]


def save_calibration(calibration: Calibration, path: PathLike, *, overwrite: bool = False) -> None:
    arrays = {
        f"{i}.{name}": x for i, block in enumerate(calibration.blocks) for name, x in estimate_arrays(block).items()
    }
    content = {"n_blocks": len(calibration.blocks), "deviances": np.array(calibration.deviances), **arrays}
    write_file(Path(path), pack_arrays(content), overwrite=overwrite)


def load_calibration(path: PathLike) -> Calibration:
    arrays = read_arrays(Path(path), ("n_blocks", "deviances"))
    with located(path):
        try:
            blocks = [
                estimate_from_arrays({key.partition(".")[2]: x for key, x in arrays.items() if key.startswith(f"{i}.")})
                for i in range(int(arrays["n_blocks"]))
            ]
        except KeyError as error:
            raise InputError(f"the array {error} of a block is missing") from None
        return Calibration(blocks, tuple(arrays["deviances"].tolist()))
