"""A local model as an Aer noise model. Every error is local, so Aer's matrix-product method can run a whole chip."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchgst.data.circuits import Circuits
from torchgst.errors import InputError
from torchgst.io.toolkits.extras import require
from torchgst.models.chip.clusters.plan import schedule_of
from torchgst.models.chip.module import LocalGateSet
from torchgst.quantum.channels import PAULIS
from torchgst.quantum.gates import rotation


def chip_noise_model(
    model: LocalGateSet, circuits: Circuits, as_channel: Callable[[np.ndarray], Any]
) -> tuple[Any, list[Any]]:
    """Each gate is a labelled instruction with its error. Crosstalk and SPAM are the errors of identities."""
    if model.chip.timing is not None or model.chip.has_virtual_z:
        raise InputError("a chip with durations or virtual Z cannot be exported as a noise model; use to_channels")
    qiskit, noise = require("qiskit", "qiskit"), require("qiskit_aer.noise", "qiskit")
    chip, points, noise_model = (
        model.chip,
        model.double_points().map(lambda part: part.cpu().resolve_conj()),
        noise.NoiseModel(),
    )
    schedule, known = schedule_of(chip, circuits), {}

    def instruction(label: str, qubits: Sequence[int], kraus: Any, unitary: Any = None) -> tuple[Any, list[int]]:
        if label not in known:
            unitary = np.eye(2 ** len(qubits)) if unitary is None else unitary
            error = np.reshape(kraus, (-1, *unitary.shape)) @ unitary.conj().T
            noise_model.add_quantum_error(noise.QuantumError(as_channel(error)), label, list(qubits))
            known[label] = qiskit.circuit.library.UnitaryGate(as_channel(unitary[None]).data[0], label=label)
        return known[label], list(qubits)

    channels = [kraus.numpy() for part in points.kraus() for kraus in part]
    unitaries = [unitary.cpu().resolve_conj().numpy() for unitary in model.unitaries()]
    drives = np.concatenate([points.drives.numpy(), np.zeros((1, 3))])[schedule.context_drives].sum(1)

    def layer(index: int) -> list[tuple[Any, list[int]]]:
        gates = dict.fromkeys(schedule.gate_at[index].tolist())
        steps = [instruction(f"gst_gate_{g}", chip.gates[g].qubits, channels[g], unitaries[g]) for g in gates]
        for qubit, context in enumerate(schedule.context_at[index].tolist()):
            if drives[context].any():
                steps.append(instruction(f"gst_drive_{qubit}_{context}", [qubit], _turn(drives[context])))
        couplers = enumerate(zip(chip.edges, points.zz.tolist(), strict=True))
        return steps + [
            instruction(f"gst_zz_{edge}", pair, rotation("ZZ", angle)) for edge, (pair, angle) in couplers if angle
        ]

    # As for a dense gate set: the operators |b_k⟩⟨i| prepare, and after |j⟩⟨a_jk| a perfect measurement gives j.
    prepare = np.einsum("qka,ib->qkiab", points.states.view(-1, 2, 2).numpy(), np.eye(2))
    read = np.einsum("ja,qjkb->qjkab", np.eye(2), points.povms.unflatten(1, (2, 2)).numpy())
    first = [instruction(f"gst_prepare_{qubit}", [qubit], kraus) for qubit, kraus in enumerate(prepare)]
    last = [instruction(f"gst_read_{qubit}", [qubit], kraus) for qubit, kraus in enumerate(read)]
    built, register = [], range(len(chip.qubits))
    for number, code in enumerate(circuits.codes):
        built.append(circuit := qiskit.QuantumCircuit(len(register), len(register), name=f"gst_{number}"))
        for gate, qubits in [*first, *(step for symbol in code for step in layer(ord(symbol))), *last]:
            circuit.append(gate, qubits, copy=False)
        circuit.measure(register, register)
    return noise_model, built


def _turn(angles: np.ndarray) -> np.ndarray:
    angle = np.linalg.norm(angles)
    axis = np.tensordot(angles / angle, [PAULIS[name] for name in "XYZ"], 1)
    return np.cos(angle / 2) * np.eye(2) - 1j * np.sin(angle / 2) * axis
