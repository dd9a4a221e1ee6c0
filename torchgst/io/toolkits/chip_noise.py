"""A local model as an Aer noise model. Every error is local, so Aer's matrix-product method can run a whole chip."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch

from torchgst.data.circuits import Circuits
from torchgst.io.toolkits.extras import require
from torchgst.models.chip.clusters.network import Tables
from torchgst.models.chip.clusters.plan import schedule_of
from torchgst.models.chip.clusters.waiting import relaxed
from torchgst.models.chip.module import LocalGateSet
from torchgst.quantum.channels import PAULIS, choi_to_kraus, ptm_to_choi
from torchgst.quantum.factors import STIEFEL
from torchgst.quantum.gates import rotation

_Step = tuple[Any, list[int]]  # an instruction, and its qubits


def chip_noise_model(
    model: LocalGateSet, circuits: Circuits, as_channel: Callable[[np.ndarray], Any]
) -> tuple[Any, list[Any]]:
    """Each gate is a labelled instruction with its error. Crosstalk and SPAM are the errors of identities."""
    qiskit, noise = require("qiskit", "qiskit"), require("qiskit_aer.noise", "qiskit")
    chip, points, noise_model = (
        model.chip,
        model.double_points().map(lambda part: part.cpu().resolve_conj()),
        noise.NoiseModel(),
    )
    schedule, known = schedule_of(chip, circuits), {}

    def instruction(label: str, qubits: Sequence[int], kraus: Any, unitary: Any = None) -> _Step:
        if label not in known:
            unitary = np.eye(2 ** len(qubits)) if unitary is None else unitary
            error = np.reshape(kraus, (-1, *unitary.shape)) @ unitary.conj().T
            noise_model.add_quantum_error(noise.QuantumError(as_channel(error)), label, list(qubits))
            known[label] = qiskit.circuit.library.UnitaryGate(as_channel(unitary[None]).data[0], label=label)
        return known[label], list(qubits)

    tables = Tables.of(points.channels(), schedule)
    channels = [kraus.numpy() for part in points.kraus() for kraus in part]
    unitaries = [unitary.cpu().resolve_conj().numpy() for unitary in model.unitaries()]
    drives = np.concatenate([points.drives.numpy(), np.zeros((1, 3))])[schedule.context_drives].sum(1)

    def in_equal_layers(moment: int) -> list[_Step]:
        row = schedule.layer[moment]
        steps = [gate(index) for index in dict.fromkeys(schedule.gate_at[row].tolist())]
        for qubit, context in enumerate(schedule.context_at[row].tolist()):
            if drives[context].any():
                steps.append(instruction(f"gst_drive_{qubit}_{context}", [qubit], _turn(drives[context])))
        return steps + couplers(1.0)

    def in_physical_time(moment: int) -> list[_Step]:
        """A qubit's gate, drives and wait are one channel, since a wait alone may be negative."""
        assert schedule.moments is not None
        row = schedule.layer[moment]
        on_pairs = [
            index for index in dict.fromkeys(schedule.gate_at[row].tolist()) if chip.n_single <= index < len(chip.gates)
        ]
        steps = list(map(gate, on_pairs))
        for qubit, key in enumerate(
            zip(schedule.context_at[row].tolist(), schedule.wait_at[moment].tolist(), strict=True)
        ):
            label = "gst_moment_{}_{}".format(*key)
            steps.append(instruction(label, [qubit], None if label in known else _kraus_of_moment(tables, *key)))
        return steps + couplers(float(schedule.moments.zz_time[moment]))

    def gate(index: int) -> _Step:
        return instruction(f"gst_gate_{index}", chip.gates[index].qubits, channels[index], unitaries[index])

    def couplers(time: float) -> list[_Step]:
        suffix = "" if time == 1 else f"_{time:.9g}"
        angles = enumerate(zip(chip.edges, points.zz.tolist(), strict=True))
        return [
            instruction(f"gst_zz_{edge}{suffix}", pair, rotation("ZZ", time * angle))
            for edge, (pair, angle) in angles
            if angle
        ]

    def frames(angles: np.ndarray) -> list[_Step]:
        return [(qiskit.circuit.library.RZGate(angle), [qubit]) for qubit, angle in enumerate(angles.tolist()) if angle]

    def steps_of(number: int) -> Iterator[_Step]:
        if schedule.frames is not None:
            yield from frames(schedule.frames.after_preparation[number])
        for moment in schedule.first_moment[number] + np.arange(schedule.lengths[number]):
            yield from (in_equal_layers if chip.timing is None else in_physical_time)(moment)
            if schedule.frames is not None:
                yield from frames(schedule.frames.after_moment[moment])

    # As for a dense gate set: the operators |b_k⟩⟨i| prepare, and after |j⟩⟨a_jk| a perfect measurement gives j.
    prepare = np.einsum("qka,ib->qkiab", points.states.view(-1, 2, 2).numpy(), np.eye(2))
    read = np.einsum("ja,qjkb->qjkab", np.eye(2), points.povms.unflatten(1, (2, 2)).numpy())
    first = [instruction(f"gst_prepare_{qubit}", [qubit], kraus) for qubit, kraus in enumerate(prepare)]
    last = [instruction(f"gst_read_{qubit}", [qubit], kraus) for qubit, kraus in enumerate(read)]
    built, register = [], range(len(chip.qubits))
    for number in range(len(circuits)):
        built.append(circuit := qiskit.QuantumCircuit(len(register), len(register), name=f"gst_{number}"))
        for operation, qubits in [*first, *steps_of(number), *last]:
            circuit.append(operation, qubits, copy=False)
        circuit.measure(register, register)
    return noise_model, built


def _kraus_of_moment(tables: Tables, context: int, wait: int) -> np.ndarray:
    assert tables.waits is not None
    row = tables.waits.table[wait]
    transfer = relaxed(tables.contexts[context], row)
    transverse = torch.complex(row[0], row[1]) * torch.complex(transfer[1], transfer[2])
    transfer[1], transfer[2] = transverse.real, transverse.imag
    return STIEFEL.projx(choi_to_kraus(ptm_to_choi(transfer)).flatten(0, 1)).resolve_conj().numpy()


def _turn(angles: np.ndarray) -> np.ndarray:
    angle = np.linalg.norm(angles)
    axis = np.tensordot(angles / angle, [PAULIS[name] for name in "XYZ"], 1)
    return np.cos(angle / 2) * np.eye(2) - 1j * np.sin(angle / 2) * axis
