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
# Far above rounding, and far below any angle that an experiment can see.
_EXACT = 1e-9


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
    """Whether two unitaries are equal up to a phase."""
    return a.shape == b.shape and np.allclose(a * np.vdot(a, b) / len(a), b, rtol=0, atol=_EXACT)


def _split(unitary: np.ndarray, n_qubits: int) -> list[Operation]:
    """The tensor factors, smallest first."""
    operations = []
    unassigned = set(range(n_qubits))
    for size in range(1, n_qubits + 1):
        for group in itertools.combinations(range(n_qubits), size):
            if set(group) <= unassigned and (factor := _factor(unitary, group, n_qubits)) is not None:
                operations.append(_operation(factor, group))
                unassigned -= set(group)
    # In an idle layer every qubit idles explicitly; beside a gate, the others just wait at the barrier.
    return [operation for operation in operations if operation.name != "id"] or operations


def _factor(unitary: np.ndarray, group: tuple[int, ...], n_qubits: int) -> np.ndarray | None:
    """A if the unitary is A ⊗ B, with A on `group`. That is so if it has one term in its Schmidt decomposition."""
    rest = [qubit for qubit in range(n_qubits) if qubit not in group]
    axes = [qubit + side for part in (group, rest) for side in (0, n_qubits) for qubit in part]
    size = 2 ** len(group)
    group_by_rest = unitary.reshape((2,) * 2 * n_qubits).transpose(axes).reshape(size**2, -1)
    vectors, weights, _ = np.linalg.svd(group_by_rest, full_matrices=False)
    if weights[1:].sum() >= _EXACT:
        return None
    return vectors[:, 0].reshape(size, size) * math.sqrt(size)


def _operation(matrix: np.ndarray, qubits: tuple[int, ...]) -> Operation:
    if special := _named_gate(matrix, qubits) or _pauli_rotation(matrix, qubits):
        return special
    if len(qubits) > 1:
        return Operation("unitary", (), qubits, matrix)
    return Operation("u", _euler_angles(matrix), qubits, matrix)


def _named_gate(matrix: np.ndarray, qubits: tuple[int, ...]) -> Operation | None:
    if _same(matrix, np.eye(2)):
        return Operation("id", (), qubits, np.eye(2))
    for name, our_name in _NAMED.items():
        gate = UNITARIES[our_name]
        if _same(matrix, gate):
            return Operation(name, (), qubits, gate)
        if len(gate) == 4 and _same(matrix, embed(gate, [1, 0], 2)):
            return Operation(name, (), qubits[::-1], gate)
    return None


def _pauli_rotation(matrix: np.ndarray, qubits: tuple[int, ...]) -> Operation | None:
    """exp(−iθP/2) is a + bP, whose eigenvalues a ± b differ by the phase θ."""
    for word in (word for word in _ROTATIONS if len(word) == len(qubits)):
        a = np.trace(matrix) / len(matrix)
        b = np.trace(pauli(word) @ matrix) / len(matrix)
        if np.allclose(matrix, a * np.eye(len(matrix)) + b * pauli(word), rtol=0, atol=_EXACT):
            angle = float(np.angle((a - b) / (a + b)))
            is_half_turn = angle < _EXACT - math.pi
            return Operation(f"r{word.lower()}", (math.pi if is_half_turn else angle,), qubits, matrix)
    return None


def _euler_angles(matrix: np.ndarray) -> tuple[float, float, float]:
    """θ, φ and λ of Rz(φ) Ry(θ) Rz(λ)."""
    top, bottom = (matrix / np.sqrt(np.linalg.det(matrix)))[:, 0]
    top_phase, bottom_phase = float(np.angle(top)), float(np.angle(bottom))
    return 2 * math.atan2(abs(bottom), abs(top)), bottom_phase - top_phase, -bottom_phase - top_phase
