"""Target gate sets: built-in names, JSON or TOML files of unitaries, and pyGSTi's processor_spec.json."""

from __future__ import annotations

import json
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchgst.errors import InputError, excerpt, located
from torchgst.io.stored.estimates import load_estimate
from torchgst.io.stored.storage import read_mapping
from torchgst.io.text import UNDECODED, line_of, read_text
from torchgst.model.dataset import Dataset, default_outcomes
from torchgst.model.gateset import GateSet
from torchgst.model.grammar import canonical, layer_gates
from torchgst.model.standard import (
    BUILTIN_NAMES,
    MAX_TARGET_QUBITS,
    UNITARIES,
    builtin,
    layer_unitary,
    register,
    standard_target,
)

_ROUNDING = 1e-3  # typed entries such as 0.707 are accepted, and made exactly unitary
_KEYS = ("format_version", "description", "gates", "qubits", "outcomes")


def read_target(source: str | os.PathLike[str], data: Dataset | None = None) -> GateSet:
    """A built-in gate set, a JSON or TOML file of unitaries, a processor_spec.json, or a saved estimate.

    With `data`, the result has exactly the data's gates and outcomes.
    """
    path = Path(source)
    if str(source) in BUILTIN_NAMES:
        target = _builtin_for(str(source), data)
    elif not path.exists():
        raise InputError(f"{source}: no such file, and not one of the gate sets {', '.join(BUILTIN_NAMES)}")
    elif path.is_dir() or path.suffix == ".npz":
        target = load_estimate(path)
    else:
        content = read_mapping(path)
        is_spec = "gate_names" in content
        target = _from_processor_spec(path, content, data) if is_spec else target_from_mapping(path, content, data)
    with located(source):
        return target if data is None else target.select(data.labels, data.outcomes)


def target_beside(data_path: Path) -> Path | None:
    """The target that an experiment directory or a design directory brings with it."""
    directory = data_path if data_path.is_dir() else data_path.parent
    options = [directory / "edesign/processor_spec.json", directory / "processor_spec.json"]
    if directory.name == "data":
        options.append(directory.parent / "edesign/processor_spec.json")
    if data_path.is_dir() or data_path.stem == "counts":
        options.append(directory / "target.json")
    return next((option for option in options if option.is_file()), None)


def _builtin_for(name: str, data: Dataset | None) -> GateSet:
    """A built-in gate set also answers to other standard spellings of its gates, such as Gx for Gxpi2:0."""
    target = builtin(name)
    if data is None or len(data.outcomes) != target.dim:
        return target
    with located(name):
        spelled = standard_target(data)
    overlaps = (spelled.kraus().flatten(1).conj() @ target.kraus().flatten(1).mT).abs().amax(1)
    return spelled if torch.allclose(overlaps, overlaps.new_tensor(target.dim)) else target


def _place(path: Path, text: str, key: str) -> str:
    found = re.search(rf"(?<![\w:])[\"']?{re.escape(key)}[\"']?\s*(?:=|:\s*[\[\"{{])", text)
    return f"{path}, line {line_of(text, found.start() if found else 0)}"


def _entry(value: Any) -> complex:
    if isinstance(value, list) and len(value) == 2:
        return complex(float(value[0]), float(value[1]))
    return complex(re.sub(r"i(?=\)?$)", "j", value.replace(" ", "")) if isinstance(value, str) else value)


def _unitary(name: str, rows: Any) -> np.ndarray:
    try:
        matrix = np.array([[_entry(value) for value in row] for row in rows])
    except (TypeError, ValueError, OverflowError):
        matrix = np.zeros(0)
    if matrix.ndim != 2 or not 1 < len(matrix) == matrix.shape[1] or not np.isfinite(matrix).all():
        raise InputError(
            f'gate {excerpt(name)} must be a square matrix of numbers, "0.5-0.5j" strings or [re, im] pairs'
        )
    error = np.abs(matrix.conj().T @ matrix - np.eye(len(matrix))).max()
    if not error <= _ROUNDING:
        raise InputError(f"gate {excerpt(name)} is not unitary: U†U differs from 1 by {error:.2g}")
    left, _, right = np.linalg.svd(matrix)
    return left @ right


def _from_processor_spec(path: Path, spec: dict[str, Any], data: Dataset | None) -> GateSet:
    custom, text = {}, read_text(path)
    unitaries = spec.get("nonstd_gate_unitaries", {})
    if data is None or not isinstance(unitaries, dict):
        raise InputError(f"{path}: a processor spec needs data to go with it, and a table of nonstd_gate_unitaries")
    for name, rows in unitaries.items():
        if isinstance(rows, list):  # pyGSTi stores an idle as its number of qubits
            with located(_place(path, text, name)):
                custom[name] = _unitary(name, rows)
    with located(path):
        return standard_target(data, custom)


def target_from_mapping(path: Path, content: dict[str, Any], data: Dataset | None) -> GateSet:
    text = read_text(path)
    gates = content.get("gates")
    if unknown := [key for key in content if key not in _KEYS]:
        raise InputError(f"{_place(path, text, unknown[0])}: unknown key {excerpt(unknown[0])}; use {', '.join(_KEYS)}")
    if not isinstance(gates, dict) or not gates:
        raise InputError(f"{path}, line 1: expected a table 'gates' of names and unitaries")
    matrices, aliases = {}, {}
    for label, value in gates.items():
        with located(_place(path, text, label)):
            if len(label.split()) != 1 or UNDECODED in label or not label.isprintable():
                raise InputError(f"the gate name {excerpt(label)} must be one word of UTF-8 text")
            if isinstance(value, str) and value not in UNITARIES:
                aliases[canonical(label)] = value
            else:
                matrices[canonical(label)] = UNITARIES[value] if isinstance(value, str) else _unitary(label, value)

    labels = list(gates) if data is None else list(data.labels)
    outcomes = content.get("outcomes")
    with located(path):
        dim = _dimension(content.get("qubits"), matrices, [*labels, *aliases.values()], data)
        if outcomes is None:
            outcomes = (
                sorted(data.outcomes)
                if data and set(data.outcomes) != set(default_outcomes(dim))
                else default_outcomes(dim)
            )
        if not isinstance(outcomes, list | tuple) or len(outcomes) != dim:
            raise InputError(f"expected {dim} outcomes, one for each basis state, got {excerpt(outcomes)}")
    unitaries = {}
    for label in labels:
        with located(_place(path, text, label)):
            unitaries[label] = _resolve(label, dim, matrices, aliases, data, labels)
    with located(path):
        return GateSet.from_unitaries(unitaries, outcomes=list(map(str, outcomes)))


def _dimension(qubits: Any, matrices: dict[str, np.ndarray], labels: list[str], data: Dataset | None) -> int:
    if qubits is not None:
        if qubits not in range(1, MAX_TARGET_QUBITS + 1):
            raise InputError(f"qubits: expected a number from 1 to {MAX_TARGET_QUBITS}, got {excerpt(qubits)}")
        return 2 ** int(qubits)
    if data is not None:
        return len(data.outcomes)
    largest = max(map(len, matrices.values()), default=2)
    named = {target for label in labels for gate in layer_gates(label) or () for target in gate.targets}
    return largest if largest & (largest - 1) else max(largest, 2 ** len(named))


def _resolve(
    label: str,
    dim: int,
    matrices: dict[str, np.ndarray],
    aliases: dict[str, str],
    data: Dataset | None,
    labels: list[str],
) -> np.ndarray:
    """A label's own matrix, or that of its name placed on its qubits, or its standard meaning."""
    gates = layer_gates(label)
    name = gates[0].name if gates and len(gates) == 1 and not gates[0].arguments else canonical(label)
    matrix = matrices.get(canonical(label), matrices.get(name))
    if matrix is not None and len(matrix) == dim and (canonical(label) in matrices or dim & (dim - 1)):
        return matrix
    spelled = aliases.get(canonical(label), label)
    if dim & (dim - 1):
        if matrix is None and spelled in ("[]", "Gi", "{idle}"):
            return np.eye(dim)
        raise InputError(f"gate {excerpt(label)} needs a unitary of dimension {dim}")
    if matrix is not None and not gates:
        raise InputError(f"gate {excerpt(label)} has dimension {len(matrix)}, but the device has {dim}")
    qubits = register([*labels, *aliases.values()], dim.bit_length() - 1, data.circuits.lines if data else None)
    return layer_unitary(spelled, qubits, matrices if matrix is None else {**matrices, name: matrix})


def format_target(target: GateSet) -> str:
    """The JSON that `read_target` reads, with one line per gate."""
    rows = [
        f"  {json.dumps(label)}: {json.dumps([[str(entry).strip('()') for entry in row] for row in unitary.tolist()])}"
        for label, unitary in zip(
            target.labels, target.kraus()[:, 0] if target.rank == 1 else target.unitaries(), strict=True
        )
    ]
    head = f'{{\n "format_version": 1,\n "outcomes": {json.dumps(target.outcomes)},\n "gates": {{\n'
    return head + ",\n".join(rows) + "\n }\n}\n"
