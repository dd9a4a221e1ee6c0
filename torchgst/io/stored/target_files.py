"""JSON or TOML files of unitaries. docs/formats.md describes them."""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from torchgst.data.dataset import Dataset, default_outcomes, digits_per_outcome
from torchgst.data.grammar import canonical, layer_gates, named_qubits
from torchgst.data.qubits import register
from torchgst.errors import InputError, excerpt, located
from torchgst.io.text import UNDECODED, line_of, read_text
from torchgst.models.register.extended.ideal import Branches, checked_branches, is_standard
from torchgst.models.register.extended.module import ExtendedGateSet
from torchgst.models.register.gateset import GateSet
from torchgst.quantum.channels import qubit_count
from torchgst.quantum.gates import MAX_TARGET_QUBITS, UNITARIES, layer_unitary

# Typed entries such as 0.707 are accepted, and made exactly unitary.
_ROUNDING = 1e-3
_KEYS = ("format_version", "description", "gates", "qubits", "outcomes", "instruments", "family", "levels")


def place_of(path: Path, text: str, key: str) -> str:
    """The file and the line on which `key` is defined, since neither parser keeps line numbers."""
    found = re.search(rf"(?<![\w:])[\"']?{re.escape(key)}[\"']?\s*(?:=|:\s*[\[\"{{])", text)
    return f"{path}, line {line_of(text, found.start() if found else 0)}"


def _entry(value: Any) -> complex:
    if isinstance(value, list) and len(value) == 2:
        return complex(float(value[0]), float(value[1]))
    if isinstance(value, str):
        return complex(re.sub(r"i(?=\)?$)", "j", value.replace(" ", "")))
    return complex(value)


def parse_unitary(name: str, rows: Any) -> np.ndarray:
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


def target_from_mapping(path: Path, content: dict[str, Any], data: Dataset | None) -> GateSet:
    """With `data`, its gates, which may also be standard ones that the file leaves out."""
    text = read_text(path)
    if unknown := [key for key in content if key not in _KEYS]:
        raise InputError(
            f"{place_of(path, text, unknown[0])}: unknown key {excerpt(unknown[0])}; use {', '.join(_KEYS)}"
        )
    gates = content.get("gates")
    if not isinstance(gates, dict) or not gates:
        raise InputError(f"{path}, line 1: expected a table 'gates' of names and unitaries")
    definitions = _Definitions(list(data.labels if data else gates), data)
    for label, value in gates.items():
        with located(place_of(path, text, label)):
            definitions.add(label, value)

    outcomes = content.get("outcomes")
    with located(path):
        dim = definitions.dimension(content.get("qubits"), outcomes)
        if outcomes is None:
            outcomes = _outcomes_for(data, dim)
        if not isinstance(outcomes, list | tuple) or len(outcomes) != dim:
            raise InputError(f"expected {dim} outcomes, one for each basis state, got {excerpt(outcomes)}")
    unitaries = {}
    for label in definitions.labels:
        with located(place_of(path, text, label)):
            unitaries[label] = definitions.unitary(label, dim)
    with located(path):
        return GateSet.from_unitaries(unitaries, outcomes=list(map(str, outcomes)))


def _outcomes_for(data: Dataset | None, dim: int) -> list[str]:
    """Names of the user's own are taken in alphabetical order."""
    usual = default_outcomes(dim)
    if data is None or set(usual) <= set(data.outcomes) or set(data.outcomes) <= set(usual):
        return list(usual)
    return sorted(data.outcomes)


class _Definitions:
    """What a file says of its gates: matrices, and other names for standard layers."""

    def __init__(self, labels: list[str], data: Dataset | None) -> None:
        self.labels = labels
        self.data = data
        self.matrices: dict[str, np.ndarray] = {}
        self.aliases: dict[str, str] = {}

    def add(self, label: str, value: Any) -> None:
        if not label.strip() or UNDECODED in label or not label.isprintable():
            raise InputError(f"the gate name {excerpt(label)} must be printable UTF-8 text")
        if not isinstance(value, str):
            self.matrices[canonical(label)] = parse_unitary(label, value)
        elif value in UNITARIES:
            self.matrices[canonical(label)] = UNITARIES[value]
        else:
            self.aliases[canonical(label)] = value

    @property
    def _spellings(self) -> list[str]:
        return [*self.labels, *self.aliases.values()]

    def dimension(self, n_qubits: Any, outcomes: Any) -> int:
        if n_qubits is not None:
            if n_qubits not in range(1, MAX_TARGET_QUBITS + 1):
                raise InputError(f"qubits: expected a number from 1 to {MAX_TARGET_QUBITS}, got {excerpt(n_qubits)}")
            return 2 ** int(n_qubits)
        largest = max(map(len, self.matrices.values()), default=2)
        if not qubit_count(largest):
            return largest
        if self.data is None:
            return max(largest, 2 ** len(named_qubits(self._spellings)))
        if isinstance(outcomes, list) and len(outcomes) > 1:
            return len(outcomes)
        # Digits beyond 1 are stray outcomes of qubits, unless they number the levels of a larger system.
        width = digits_per_outcome(self.data.outcomes)
        is_qubit_register = width and largest <= 2**width and not qubit_count(len(self.data.outcomes))
        return 2**width if width and is_qubit_register else len(self.data.outcomes)

    def unitary(self, label: str, dim: int) -> np.ndarray:
        """A label's own matrix, or that of its name placed on its qubits, or its standard meaning."""
        key = canonical(label)
        gates = layer_gates(label)
        name = gates[0].name if gates and len(gates) == 1 and not gates[0].arguments else key
        matrix = self.matrices.get(key, self.matrices.get(name))
        n_qubits = qubit_count(dim)
        if matrix is not None and len(matrix) == dim and (key in self.matrices or not n_qubits):
            return matrix
        spelled = self.aliases.get(key, label)
        if not n_qubits:
            if matrix is None and spelled in ("[]", "Gi", "{idle}"):
                return np.eye(dim)
            raise InputError(f"gate {excerpt(label)} needs a unitary of dimension {dim}")
        if matrix is not None and not gates:
            raise InputError(f"gate {excerpt(label)} has dimension {len(matrix)}, but the device has {dim}")
        qubits = register(self._spellings, n_qubits, self.data.circuits.lines if self.data else None)
        own = {} if matrix is None else {name: matrix}
        return layer_unitary(spelled, qubits, self.matrices | own)


def instruments_in(path: Path, content: dict[str, Any]) -> dict[str, Branches | None]:
    """Each label's Kraus operators by result, or None where it asks for the standard meaning."""
    given = content.get("instruments", {})
    if isinstance(given, list) and all(isinstance(label, str) for label in given):
        return dict.fromkeys(given)
    text = read_text(path)
    if not isinstance(given, dict):
        raise InputError(f"{place_of(path, text, 'instruments')}: expected a list of labels, or a table by label")
    instruments: dict[str, Branches | None] = {}
    for label, results in given.items():
        with located(place_of(path, text, label)):
            try:
                operators = {
                    result: [[list(map(_entry, row)) for row in matrix] for matrix in matrices]
                    for result, matrices in results.items()
                }
                instruments[label] = checked_branches(label, operators) if results else None
            except (TypeError, AttributeError, OverflowError, ValueError) as error:
                if isinstance(error, InputError):
                    raise
                raise InputError(
                    f"instrument {excerpt(label)}: expected a list of Kraus matrices for each result"
                ) from None
    return instruments


def _as_text(array: Any) -> Any:
    return [_as_text(member) for member in array] if isinstance(array, list) else str(array).strip("()")


def format_target(target: GateSet) -> str:
    """The JSON that `read_target` reads, with one line per gate."""
    plain, extras = target, {}
    if isinstance(target, ExtendedGateSet):
        plain, extras = target.qubit_view().select(target.roster.gates), _extension_of(target)
    # At rank 1 the Kraus operator keeps the phase that the user gave it.
    unitaries = plain.kraus()[:, 0] if plain.rank == 1 else plain.unitaries()
    gates = [
        f"  {json.dumps(label)}: {json.dumps(_as_text(u))}"
        for label, u in zip(plain.labels, unitaries.tolist(), strict=True)
    ]
    header = {
        "format_version": 2 if extras else 1,
        "outcomes": [name for name in target.outcomes if not extras or "2" not in name],
    }
    lines = [f" {json.dumps(key)}: {json.dumps(value)}," for key, value in (header | extras).items()]
    return "\n".join(["{", *lines, ' "gates": {', ",\n".join(gates), " }", "}\n"])


def _extension_of(target: ExtendedGateSet) -> dict[str, Any]:
    inside = target.roster.space.inside
    instruments = {
        label: {}
        if is_standard(target, label)
        else {
            name: _as_text(kraus[:, inside][..., inside].tolist()) for name, kraus in target.instrument(label).items()
        }
        for label, _ in target.roster.instruments
    }
    return {
        "levels": target.levels,
        "family": [label for label, _ in target.roster.families],
        "instruments": instruments,
    }
