"""Circuits to Qiskit, counts back, and estimates as channels and noise models. Needs the `qiskit` extra.

Qubit k here is Qiskit's qubit k. Qiskit prints it on the right of a bit string, and these functions convert.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchgst.errors import InputError, excerpt
from torchgst.io.toolkits.extras import require
from torchgst.io.toolkits.operations import count_qubits, layer_operations
from torchgst.model.circuits import Circuits, CircuitsLike, as_circuits
from torchgst.model.dataset import Dataset
from torchgst.model.gateset import GateSet
from torchgst.planning.design import Design

__all__ = ["from_results", "to_channels", "to_circuits", "to_noise_model"]


def to_circuits(design: Design, *, idle_ns: float | None = None) -> list[Any]:
    """`QuantumCircuit`s with a barrier after each layer.

    An idle is an `id` gate, which only `optimization_level=0` keeps. With `idle_ns` it is a delay of
    that many nanoseconds, which every level keeps.
    """
    qiskit, n_qubits = require("qiskit", "qiskit"), count_qubits(design.target)
    layers = {}
    for label, operations in layer_operations(design.target).items():
        layers[label] = layer = qiskit.QuantumCircuit(n_qubits)
        for name, angles, qubits, matrix in operations:
            if name == "id" and idle_ns is not None:
                layer.delay(idle_ns, qubits[0], unit="ns")
            elif name == "unitary":
                layer.unitary(matrix, qubits[::-1])
            else:
                getattr(layer, name)(*angles, *(qubits[::-1] if name == "ecr" else qubits))
        layer.barrier()
    return _assembled([[layers[label] for label in circuit] for circuit in design.circuits], n_qubits)


def _assembled(circuits: list[list[Any]], n_qubits: int) -> list[Any]:
    built = []
    for index, layers in enumerate(circuits):
        built.append(require("qiskit", "qiskit").QuantumCircuit(n_qubits, n_qubits, name=f"gst_{index}"))
        for layer in layers:
            built[-1].compose(layer, inplace=True)
        built[-1].measure(range(n_qubits), range(n_qubits))
    return built


def from_results(design: Design, results: Any) -> Dataset:
    """Data from a `Result`, a Sampler result, or a list of count dictionaries, in the circuits' order."""
    if hasattr(results, "get_counts"):
        results = results.get_counts()
    rows = [results] if isinstance(results, Mapping) else list(results)
    if len(rows) != len(design.circuits):
        raise InputError(f"expected results for {len(design.circuits)} circuits, got {len(rows)}")
    n_qubits = count_qubits(design.target)
    counts = np.zeros((len(rows), 2**n_qubits))
    for index, row in enumerate(rows):
        for key, count in (row if isinstance(row, Mapping) else row.join_data().get_counts()).items():
            bits = format(int(str(key), 0), f"0{n_qubits}b") if isinstance(key, int) or key.startswith("0x") else key
            if not re.fullmatch(f"[01]{{{n_qubits}}}", bits):
                raise InputError(f"result {index}: expected outcomes of {n_qubits} bit(s), got {excerpt(key)}")
            counts[index, int(bits[::-1], 2)] += count
    return Dataset(design.circuits, counts, design.target.outcomes)


def _channel(kraus: np.ndarray) -> Any:
    n_qubits = kraus.shape[-1].bit_length() - 1
    order = [int(format(index, f"0{n_qubits}b")[::-1], 2) for index in range(2**n_qubits)]
    return require("qiskit.quantum_info", "qiskit").Kraus(list(kraus[:, order][:, :, order]))


def to_channels(model: GateSet) -> dict[str, Any]:
    """Each gate as a `qiskit.quantum_info.Kraus` on the whole register."""
    count_qubits(model)
    return dict(zip(model.labels, map(_channel, model.double_factors().kraus.cpu().numpy()), strict=True))


def to_noise_model(model: GateSet, circuits: Circuits | CircuitsLike) -> tuple[Any, list[Any]]:
    """An Aer `NoiseModel`, and `circuits` in the form in which it reproduces `model`'s probabilities.

    Aer applies noise only to an instruction's own qubits, while an estimated gate may disturb all of
    them. So each layer, the preparation and the readout become a labelled instruction on the whole
    register. Run the circuits without transpiling.
    """
    qiskit, noise, n_qubits = (require("qiskit", "qiskit"), require("qiskit_aer.noise", "qiskit"), count_qubits(model))
    if sorted(model.outcomes) != [format(index, f"0{n_qubits}b") for index in range(model.dim)]:
        raise InputError("a noise model needs all bit strings as outcomes")
    model = model.select(model.labels, sorted(model.outcomes))
    kraus, povm, state = (factor.cpu().resolve_conj().numpy() for factor in model.double_factors())
    identity, unitaries = np.eye(model.dim), model.unitaries().detach().cpu().numpy()
    noise_model = noise.NoiseModel()

    def instruction(label: str, unitary: np.ndarray, error: np.ndarray) -> Any:
        noise_model.add_all_qubit_quantum_error(noise.QuantumError(_channel(error.reshape(-1, *unitary.shape))), label)
        layer = qiskit.QuantumCircuit(n_qubits)
        layer.unitary(_channel(unitary[None]).data[0], layer.qubits, label=label)
        return layer

    prepare = instruction("gst_prepare", identity, np.einsum("ka,ib->kiab", state, identity))
    read = instruction("gst_read", identity, np.einsum("ja,jkb->jkab", identity, povm))
    layers = {
        label: instruction(f"gst_layer_{i}", unitaries[i], kraus[i] @ unitaries[i].conj().T)
        for i, label in enumerate(model.labels)
    }
    sequences = [
        [prepare, *(layers[label] for label in circuit), read] for circuit in as_circuits(circuits, model.labels)
    ]
    return noise_model, _assembled(sequences, n_qubits)
