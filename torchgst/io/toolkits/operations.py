"""Split a layer's unitary into operations on single qubits or small groups, for other toolkits."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from torchgst.errors import InputError
from torchgst.model.channels import pauli
from torchgst.model.gateset import GateSet
from torchgst.model.standard import UNITARIES, embed

_NAMED = {"h": "Gh", "cx": "Gcnot", "cz": "Gcphase", "swap": "Gswap", "iswap": "Giswap", "ecr": "Gecr"}
_ROTATIONS = ("X", "Y", "Z", "XX", "YY", "ZZ")


class Operation(NamedTuple):
    name: str  # as in Qiskit; "unitary" for a matrix on several qubits that has no name
    angles: tuple[float, ...]
    qubits: tuple[int, ...]  # the first is the matrix's left factor
    matrix: np.ndarray


def count_qubits(model: GateSet) -> int:
    if model.dim & (model.dim - 1):
        raise InputError(f"only qubits can be exported, and this gate set has dimension {model.dim}")
    return model.dim.bit_length() - 1


def layer_operations(target: GateSet) -> dict[str, list[Operation]]:
    n_qubits = count_qubits(target)
    unitaries = target.unitaries().detach().cpu().numpy().astype(complex)
    return {label: _split(unitary, n_qubits) for label, unitary in zip(target.labels, unitaries, strict=True)}


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    """Equal up to a phase."""
    return a.shape == b.shape and np.allclose(a * np.vdot(a, b) / len(a), b, rtol=0, atol=1e-9)


def _split(unitary: np.ndarray, n_qubits: int) -> list[Operation]:
    operations, left = [], list(range(n_qubits))
    groups = (group for size in range(1, n_qubits + 1) for group in itertools.combinations(range(n_qubits), size))
    for group in groups:
        if set(group) <= set(left) and (factor := _factor(unitary, group, n_qubits)) is not None:
            operations.append(_named(factor, group))
            left = [qubit for qubit in left if qubit not in group]
    # In an idle layer every qubit idles explicitly; beside a gate, the others just wait at the barrier.
    return [operation for operation in operations if operation.name != "id"] or operations


def _factor(unitary: np.ndarray, group: tuple[int, ...], n_qubits: int) -> np.ndarray | None:
    rest = [qubit for qubit in range(n_qubits) if qubit not in group]
    axes = [qubit + side for part in (group, rest) for side in (0, n_qubits) for qubit in part]
    size = 2 ** len(group)
    vectors, values, _ = np.linalg.svd(
        unitary.reshape((2,) * 2 * n_qubits).transpose(axes).reshape(size**2, -1), full_matrices=False
    )
    return vectors[:, 0].reshape(size, size) * math.sqrt(size) if values[1:].sum() < 1e-9 else None


def _named(matrix: np.ndarray, qubits: tuple[int, ...]) -> Operation:
    if _same(matrix, np.eye(2)):
        return Operation("id", (), qubits, np.eye(2))
    for name, gate in _NAMED.items():
        if _same(matrix, UNITARIES[gate]):
            return Operation(name, (), qubits, UNITARIES[gate])
        if len(qubits) == 2 == len(UNITARIES[gate]) // 2 and _same(matrix, embed(UNITARIES[gate], [1, 0], 2)):
            return Operation(name, (), qubits[::-1], UNITARIES[gate])
    for word in (word for word in _ROTATIONS if len(word) == len(qubits)):
        even, odd = np.trace(matrix) / len(matrix), np.trace(pauli(word) @ matrix) / len(matrix)
        if np.allclose(matrix, even * np.eye(len(matrix)) + odd * pauli(word), rtol=0, atol=1e-9):
            angle = float(np.angle((even - odd) / (even + odd)))
            return Operation(f"r{word.lower()}", (math.pi if angle < 1e-9 - math.pi else angle,), qubits, matrix)
    if len(qubits) > 1:
        return Operation("unitary", (), qubits, matrix)
    top, bottom = (matrix / np.sqrt(np.linalg.det(matrix)))[:, 0]
    angles = (
        2 * math.atan2(abs(bottom), abs(top)),
        np.angle(bottom) - np.angle(top),
        -np.angle(bottom) - np.angle(top),
    )
    return Operation("u", tuple(map(float, angles)), qubits, matrix)
