"""Circuits to Qiskit, counts back, and estimates as channels and noise models. Needs the `qiskit` extra.

Qubit k here is Qiskit's qubit k. Qiskit prints it on the right of a bit string, and these functions convert.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np

from torchgst.errors import InputError, excerpt, located
from torchgst.io.toolkits.backends import LayerCompiler, append_operation, physical_qubits
from torchgst.io.toolkits.chip_noise import chip_noise_model
from torchgst.io.toolkits.extras import require
from torchgst.io.toolkits.operations import Operation, count_qubits, is_unitary, layer_operations, plain_outcomes
from torchgst.model.circuits import Circuits, CircuitsLike, as_circuits
from torchgst.model.dataset import Dataset, bit_strings, complete_outcomes
from torchgst.model.events import Events, count_measurements
from torchgst.model.extended.module import ExtendedGateSet
from torchgst.model.gateset import GateSet
from torchgst.model.local.module import LocalGateSet
from torchgst.planning.design import Design

__all__ = ["from_results", "pulses", "to_channels", "to_circuits", "to_noise_model"]


def to_circuits(
    design: Design, *, idle_ns: float | None = None, backend: Any = None, qubits: Sequence[int] | None = None
) -> list[Any]:
    """`QuantumCircuit`s with a barrier after each layer.

    Args:
        idle_ns: make each idle a delay of about this many nanoseconds, in place of an `id` gate.
        backend: compile each gate once, to the fewest of this back end's pulses. Run the result as it is:
            transpiling it, or circuits made without a back end, can change which gate is measured.
        qubits: the physical qubits, in the design's order. By default those that its gates name.
    """
    if backend is None and qubits is not None:
        raise InputError("qubits are those of a back end; pass backend= too")
    operations = layer_operations(design.target, design.circuits)
    if backend is None:
        register = list(range(count_qubits(design.target)))
        layers, width = _abstract_layers(operations, len(register), _checked_idle(idle_ns)), len(register)
    else:
        register = physical_qubits(design.target, backend, qubits)
        layers = LayerCompiler(backend, register, _checked_idle(idle_ns)).layers(operations)
        # A simulator without a coupling map claims as many qubits as its memory could hold.
        width = backend.target.num_qubits if backend.coupling_map else max(register) + 1
    complete = {label: _with_readout(layer, operations[label]) for label, layer in layers.items()}
    return _assembled(([complete[label] for label in circuit] for circuit in design.circuits), register, width)


def _with_readout(gates: Any, operations: list[Operation]) -> Any:
    """A layer's gates, its measurements into bits of its own, and the barrier."""
    readouts = [operation for operation in operations if not is_unitary(operation)]
    n_bits = sum(operation.name == "measure" for operation in readouts)
    layer = require("qiskit", "qiskit").QuantumCircuit(gates.num_qubits, n_bits).compose(gates)
    bits = iter(range(n_bits))
    for name, _, (qubit,), _ in readouts:
        if name == "measure":
            layer.measure(qubit, next(bits))
        else:
            layer.reset(qubit)
    layer.barrier()
    return layer


def pulses(
    design: Design, *, backend: Any, qubits: Sequence[int] | None = None, idle_ns: float | None = None
) -> dict[str, str]:
    """What each gate becomes in `to_circuits` with the same arguments, such as "rz(-1.571) 3, sx 3, rz(1.571) 3"."""
    compiler = LayerCompiler(backend, physical_qubits(design.target, backend, qubits), _checked_idle(idle_ns))
    operations = layer_operations(design.target, design.circuits)
    layers = {label: _with_readout(gates, operations[label]) for label, gates in compiler.layers(operations).items()}
    return {label: compiler.description(layer) for label, layer in layers.items()}


def _checked_idle(idle_ns: float | None) -> float | None:
    if idle_ns is not None and not (isinstance(idle_ns, Real) and 0 <= idle_ns < math.inf):
        raise InputError(f"idle_ns: expected a duration in nanoseconds, got {idle_ns!r}")
    return idle_ns


def _abstract_layers(
    operations_by_label: dict[str, list[Operation]], n_qubits: int, idle_ns: float | None
) -> dict[str, Any]:
    layers = {}
    for label, operations in operations_by_label.items():
        layers[label] = layer = require("qiskit", "qiskit").QuantumCircuit(n_qubits)
        for operation in filter(is_unitary, operations):
            if operation.name == "id" and idle_ns is not None:
                layer.delay(idle_ns, operation.qubits[0], unit="ns")
            else:
                append_operation(layer, operation)
    return layers


def _assembled(sequences: Iterable[list[Any]], register: list[int], width: int) -> list[Any]:
    """Each sequence of layers on the qubits `register` of a circuit of `width`. Qubit k of it is read into bit k.

    Mid-circuit results go into the bits after those.
    """
    circuits = []
    for index, layers in enumerate(sequences):
        n_bits = len(register) + sum(layer.num_clbits for layer in layers)
        circuit = require("qiskit", "qiskit").QuantumCircuit(width, n_bits, name=f"gst_{index}")
        free_bits = iter(range(len(register), n_bits))
        for layer in layers:
            circuit.compose(layer, register, list(islice(free_bits, layer.num_clbits)), inplace=True)
        circuit.measure(register, range(len(register)))
        circuits.append(circuit)
    return circuits


def from_results(design: Design, results: Any) -> Dataset:
    """Data from a `Result`, a Sampler result, or a list of count dictionaries, in the circuits' order."""
    if hasattr(results, "get_counts"):
        results = results.get_counts()
    rows = [results] if isinstance(results, Mapping) else list(results)
    if len(rows) != len(design.circuits):
        raise InputError(f"expected results for {len(design.circuits)} circuits, got {len(rows)}")
    n_qubits = count_qubits(design.target)
    n_measured = count_measurements(design.circuits) * isinstance(design.target, ExtendedGateSet)
    finals: dict[str, int] = {}
    entries: list[tuple[int, int, float, int]] = []
    records: dict[str, int] = {}
    for index, row in enumerate(rows):
        tally = row if isinstance(row, Mapping) else row.join_data().get_counts()
        with located(f"result {index}"):
            for key, count in tally.items():
                bits = _bits(key, n_qubits + n_measured[index])
                record = records.setdefault(":".join(f"p{bit}" for bit in bits[n_qubits:]), len(records))
                entries.append((index, finals.setdefault(bits[:n_qubits], len(finals)), count, record))
            if any(count % 1 for count in tally.values()) and sum(tally.values()) < 1.1:
                raise InputError("these are probabilities; multiply them by the shots")
    if not entries:
        raise InputError("there are no counts")
    circuit, outcome, count, record_index = map(np.array, zip(*entries, strict=True))
    outcomes = complete_outcomes(finals)
    position = {name: index for index, name in enumerate(outcomes)}
    outcome = np.array([position[name] for name in finals])[outcome]
    events = Events(circuit=circuit, outcome=outcome, count=count + 0.0, record=record_index, records=tuple(records))
    names = outcomes if isinstance(design.target, LocalGateSet) else plain_outcomes(design.target)
    return Dataset.from_events(design.circuits, names, events)


def _bits(key: str | int, n_bits: int) -> str:
    """From bit 0 on, of one of Qiskit's outcomes: a number, hexadecimal text, or bits with spaces between registers."""
    bits = str(key).replace(" ", "")
    if not isinstance(key, str) or re.fullmatch("0x[0-9a-f]+", bits):
        bits = format(int(bits, 0), f"0{n_bits}b")
    if not re.fullmatch(f"[01]{{{n_bits}}}", bits):
        raise InputError(f"expected outcomes of {n_bits} bit(s), got {excerpt(key)}")
    return bits[::-1]


def _plain_qubits(model: GateSet) -> int:
    if isinstance(model, ExtendedGateSet):
        raise InputError("a gate set with measurements, families or a third level cannot be exported as channels")
    return count_qubits(model)


def _channel(kraus: np.ndarray) -> Any:
    """From Kraus operators (rank, d, d), with the order of the qubits reversed."""
    order = [int(bits[::-1], 2) for bits in bit_strings(kraus.shape[-1].bit_length() - 1)]
    return require("qiskit.quantum_info", "qiskit").Kraus(list(kraus[:, order][:, :, order]))


def to_channels(model: GateSet | LocalGateSet) -> dict[str, Any]:
    """Each gate as a `qiskit.quantum_info.Kraus` on the whole register, or for a local model on its own qubits."""
    if isinstance(model, LocalGateSet):
        return {label: _channel(model.channel(label).detach().cpu().resolve_conj().numpy()) for label in model.labels}
    _plain_qubits(model)
    return dict(zip(model.labels, map(_channel, model.double_factors().kraus.cpu().numpy()), strict=True))


def to_noise_model(model: GateSet | LocalGateSet, circuits: Circuits | CircuitsLike) -> tuple[Any, list[Any]]:
    """An Aer `NoiseModel`, and `circuits` in the form in which it reproduces `model`'s probabilities.

    Aer applies noise only to an instruction's own qubits, while an estimated gate may disturb all of
    them. So each layer, the preparation and the readout become a labelled instruction on the whole
    register. Run the circuits without transpiling. A local model's errors stay on their own qubits.
    """
    if isinstance(model, LocalGateSet):
        return chip_noise_model(model, circuits if isinstance(circuits, Circuits) else Circuits(circuits), _channel)
    qiskit, noise = require("qiskit", "qiskit"), require("qiskit_aer.noise", "qiskit")
    n_qubits = _plain_qubits(model)
    if tuple(sorted(model.outcomes)) != bit_strings(n_qubits):
        raise InputError("a noise model needs all bit strings as outcomes")
    model = model.select(model.labels, bit_strings(n_qubits))
    kraus, povm, state = (factor.cpu().resolve_conj().numpy() for factor in model.double_factors())
    noise_model = noise.NoiseModel()

    def instruction(label: str, unitary: np.ndarray, error: np.ndarray) -> Any:
        noise_model.add_all_qubit_quantum_error(noise.QuantumError(_channel(error.reshape(-1, *unitary.shape))), label)
        layer = qiskit.QuantumCircuit(n_qubits)
        layer.unitary(_channel(unitary[None]).data[0], layer.qubits, label=label)
        return layer

    # Preparation has the Kraus operators |b_k⟩⟨i|, and readout |j⟩⟨a_jk|, after which a perfect measurement gives j.
    identity = np.eye(model.dim)
    prepare = instruction("gst_prepare", identity, np.einsum("ka,ib->kiab", state, identity))
    read = instruction("gst_read", identity, np.einsum("ja,jkb->jkab", identity, povm))
    layers = {}
    for index, unitary in enumerate(model.unitaries().detach().cpu().numpy()):
        layers[model.labels[index]] = instruction(f"gst_layer_{index}", unitary, kraus[index] @ unitary.conj().T)
    sequences = ([prepare, *map(layers.get, circuit), read] for circuit in as_circuits(circuits, model.labels))
    return noise_model, _assembled(sequences, list(range(n_qubits)), n_qubits)
