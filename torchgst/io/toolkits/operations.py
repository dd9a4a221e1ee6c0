"""Split a layer's unitary into operations on single qubits or small groups, for other toolkits."""

from __future__ import annotations

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from torchgst.data.circuits import Circuits
from torchgst.data.dataset import bit_strings
from torchgst.data.durations import DELAY, NANOSECOND
from torchgst.data.grammar import RESETTING, canonical, in_natural_order, instrument_gates, layer_gates, named_qubits
from torchgst.errors import InputError, excerpt
from torchgst.models.chip.clusters.plan import schedule_of
from torchgst.models.chip.clusters.virtual_z import frame_angles, is_virtual
from torchgst.models.chip.module import LocalGateSet
from torchgst.models.register.extended.ideal import is_standard
from torchgst.models.register.extended.module import ExtendedGateSet
from torchgst.models.register.extended.roster import positions_of
from torchgst.models.register.gateset import GateSet
from torchgst.quantum.channels import pauli
from torchgst.quantum.gates import EXACT, UNITARIES, embed, is_same_unitary, layer_unitary, rotation, tensor_factors

_NAMED = {"h": "Gh", "cx": "Gcnot", "cz": "Gcphase", "swap": "Gswap", "iswap": "Giswap", "ecr": "Gecr"}
# An estimate of a measurement is within this of the ideal one, in each entry. Others differ by 0.5 or more.
_NEAR_STANDARD = 0.25
_ROTATIONS = ("X", "Y", "Z", "XX", "YY", "ZZ")


class Operation(NamedTuple):
    name: str  # as in Qiskit; "unitary" for a matrix on several qubits that has no name
    angles: tuple[float, ...]
    qubits: tuple[int, ...]  # the first is the matrix's left factor
    matrix: np.ndarray


def count_qubits(model: GateSet | LocalGateSet) -> int:
    if isinstance(model, LocalGateSet):
        return len(model.qubits)
    if isinstance(model, ExtendedGateSet):
        return len(model.roster.space.qubits)
    if model.dim & (model.dim - 1):
        raise InputError(f"only qubits can be exported, and this gate set has dimension {model.dim}")
    return model.dim.bit_length() - 1


def qubit_names(model: GateSet | LocalGateSet) -> tuple[str, ...]:
    """In the order of the register: those that its gates name, or else 0, 1, 2 and so on."""
    if isinstance(model, LocalGateSet):
        return model.qubits
    if isinstance(model, ExtendedGateSet):
        return model.roster.space.qubits
    named = in_natural_order(named_qubits(model.operations))
    return named if len(named) == count_qubits(model) else tuple(map(str, range(count_qubits(model))))


def plain_outcomes(target: GateSet) -> tuple[str, ...]:
    """One for each basis state of the qubits: other toolkits know no third level."""
    return bit_strings(count_qubits(target)) if isinstance(target, ExtendedGateSet) else target.outcomes


def layer_operations(target: GateSet | LocalGateSet, circuits: Circuits) -> dict[str, list[Operation]]:
    """For each layer of the circuits. A measurement is the operation `measure`, and may be followed by `reset`."""
    if isinstance(target, LocalGateSet):
        return _of_chip(target, circuits)
    n_qubits, view = count_qubits(target), target.qubit_view()
    unitaries = dict(zip(view.labels, view.unitaries().detach().cpu().numpy().astype(complex), strict=True))
    if not isinstance(target, ExtendedGateSet):
        return {label: _split(unitary, n_qubits) for label, unitary in unitaries.items()}
    space = target.roster.space
    gates = {canonical(label): unitaries[label] for label in target.roster.gates}

    def operations_of(label: str) -> list[Operation]:
        if canonical(label) in gates:
            return _split(gates[canonical(label)], n_qubits)
        if instrument_gates(label) and not is_standard(target, label, _NEAR_STANDARD):
            raise InputError(f"the instrument {excerpt(label)} is no plain measurement, so it has no program")
        measuring = instrument_gates(label)
        others = "".join(str(gate) for gate in layer_gates(label) or () if gate not in measuring)
        operations = _split(layer_unitary(f"[{others}]", space.qubits, {}), n_qubits) if others else []
        for gate in measuring:
            names = ["measure", "reset"] if gate.name == RESETTING else ["measure"]
            operations += [Operation(name, (), tuple(positions_of(gate, space)), np.eye(2)) for name in names]
        return operations

    return {label: operations_of(label) for label in circuits.labels}


def _of_chip(target: LocalGateSet, circuits: Circuits) -> dict[str, list[Operation]]:
    """A qubit without a gate idles explicitly, since that is a gate of the model.

    If the circuits have delays, each qubit instead waits for what its gate leaves of each layer, since a scheduler
    might otherwise start a short gate late.
    """
    chip, schedule = target.chip, schedule_of(target.chip, circuits)
    unitaries = (unitary.cpu().resolve_conj().numpy() for unitary in target.unitaries())
    operations = [[_operation(unitary, site.qubits)] for unitary, site in zip(unitaries, chip.gates, strict=True)]
    for gate, resets in zip(chip.instruments, chip.resets, strict=True):
        names = ["measure", "reset"] if resets else ["measure"]
        operations[gate] = [Operation(name, (), chip.gates[gate].qubits, np.eye(2)) for name in names]
    by_name = list(map(chip.qubits.index, in_natural_order(chip.qubits)))

    def of_gates(gates: list[Any]) -> list[Operation]:
        """From each qubit's gate, or None. Results are listed by the names of their qubits."""
        in_order = [gates[qubit] for qubit in by_name] if len(chip.instruments) else gates
        return [each for gate in dict.fromkeys(in_order) if gate is not None for each in operations[gate]]

    @cache
    def timed(name: str, argument: float, qubit: int) -> Operation:
        return Operation(name, (argument,), (qubit,), rotation("Z", argument) if name == "rz" else np.eye(2))

    found, fills_layers = {}, any(DELAY in label for label in circuits.labels)
    for row, (label, gates) in enumerate(zip(circuits.labels, schedule.gate_at.tolist(), strict=False)):
        frames = frame_angles(chip, label).tolist() if chip.has_virtual_z else []
        found[label] = own = [timed("rz", angle, qubit) for qubit, angle in enumerate(frames) if angle]
        if chip.has_virtual_z and is_virtual(label):
            continue
        if chip.timing is None or not fills_layers:
            own += of_gates(gates)
            continue
        real = [gate if gate < len(chip.gates) and not chip.gates[gate].is_idle else None for gate in gates]
        own += of_gates(real)
        duration = schedule.layer_durations[row] * chip.timing.unit
        for qubit, gate in enumerate(real):
            left = duration - (0 if gate is None else chip.timing.durations[gate])
            if nanoseconds := round(float(left) / NANOSECOND, 3):
                own.append(timed("delay", nanoseconds, qubit))
    return found


def is_unitary(operation: Operation) -> bool:
    return operation.name not in ("measure", "reset")


def _split(unitary: np.ndarray, n_qubits: int) -> list[Operation]:
    """The tensor factors, smallest first."""
    operations = [_operation(factor, group) for group, factor in tensor_factors(unitary, n_qubits)]
    # In an idle layer every qubit idles explicitly; beside a gate, the others just wait at the barrier.
    return [operation for operation in operations if operation.name != "id"] or operations


def _operation(matrix: np.ndarray, qubits: tuple[int, ...]) -> Operation:
    if special := _named_gate(matrix, qubits) or _pauli_rotation(matrix, qubits):
        return special
    if len(qubits) > 1:
        return Operation("unitary", (), qubits, matrix)
    return Operation("u", _euler_angles(matrix), qubits, matrix)


def _named_gate(matrix: np.ndarray, qubits: tuple[int, ...]) -> Operation | None:
    if is_same_unitary(matrix, np.eye(2)):
        return Operation("id", (), qubits, np.eye(2))
    for name, our_name in _NAMED.items():
        gate = UNITARIES[our_name]
        if is_same_unitary(matrix, gate):
            return Operation(name, (), qubits, gate)
        if len(gate) == 4 and is_same_unitary(matrix, embed(gate, [1, 0], 2)):
            return Operation(name, (), qubits[::-1], gate)
    return None


def _pauli_rotation(matrix: np.ndarray, qubits: tuple[int, ...]) -> Operation | None:
    """exp(−iθP/2) is a + bP, whose eigenvalues a ± b differ by the phase θ."""
    for word in (word for word in _ROTATIONS if len(word) == len(qubits)):
        a = np.trace(matrix) / len(matrix)
        b = np.trace(pauli(word) @ matrix) / len(matrix)
        if np.allclose(matrix, a * np.eye(len(matrix)) + b * pauli(word), rtol=0, atol=EXACT):
            angle = float(np.angle((a - b) / (a + b)))
            is_half_turn = angle < EXACT - math.pi
            return Operation(f"r{word.lower()}", (math.pi if is_half_turn else angle,), qubits, matrix)
    return None


def _euler_angles(matrix: np.ndarray) -> tuple[float, float, float]:
    """θ, φ and λ of Rz(φ) Ry(θ) Rz(λ)."""
    top, bottom = (matrix / np.sqrt(np.linalg.det(matrix)))[:, 0]
    top_phase, bottom_phase = float(np.angle(top)), float(np.angle(bottom))
    return 2 * math.atan2(abs(bottom), abs(top)), bottom_phase - top_phase, -bottom_phase - top_phase
