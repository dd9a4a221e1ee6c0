"""Circuits to Qiskit, counts back, and estimates as channels and noise models. Needs the `qiskit` extra.

Qubit k here is Qiskit's qubit k. Qiskit prints it on the right of a bit string, and these functions convert.
"""

from __future__ import annotations

import math
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from torchgst.data.circuits import Circuits, CircuitsLike, as_circuits
from torchgst.data.dataset import Dataset, bit_strings
from torchgst.data.events import count_measurements
from torchgst.errors import InputError, InputWarning, excerpt, located
from torchgst.io.toolkits.backends import LayerCompiler, append_operation, mid_circuit_instruction, physical_qubits
from torchgst.io.toolkits.extras import require
from torchgst.io.toolkits.foreign import ForeignCircuits, parsed_qasm
from torchgst.io.toolkits.operations import Operation, count_qubits, is_unitary, layer_operations
from torchgst.io.toolkits.qiskit_noise import add_noise, as_channel, chip_noise_model, to_pauli_lindblad
from torchgst.io.toolkits.results import dataset_of, from_bit_zero
from torchgst.models.chip.module import LocalGateSet
from torchgst.models.register.extended.module import ExtendedGateSet
from torchgst.models.register.gateset import GateSet
from torchgst.planning.records import Design

__all__ = [
    "add_noise",
    "from_circuits",
    "from_results",
    "pulses",
    "to_channels",
    "to_circuits",
    "to_noise_model",
    "to_pauli_lindblad",
]

# The key of a circuit's metadata that holds its place in the design.
_NUMBER = "gst_circuit"


def to_circuits(
    design: Design,
    *,
    idle_ns: float | None = None,
    backend: Any = None,
    qubits: Sequence[int] | None = None,
    mid_circuit: Any = "measure",
) -> list[Any]:
    """`QuantumCircuit`s with a barrier after each layer.

    Args:
        idle_ns: make each idle a delay of about this many nanoseconds, in place of an `id` gate.
        backend: compile each gate once, to the fewest of this back end's pulses. Run the result as it is:
            transpiling it, or circuits made without a back end, can change which gate is measured.
        qubits: the physical qubits, in the design's order. By default those that its gates name.
        mid_circuit: the instruction for mid-circuit measurements, or its name on the back end, such as "measure_2".
    """
    if backend is None and qubits is not None:
        raise InputError("qubits are those of a back end; pass backend= too")
    if idle_ns is not None and isinstance(design.target, LocalGateSet) and design.target.durations:
        warnings.warn(
            "idle_ns changes how long the layers last, but not the design's durations; fit with durations={'Gi': ...}",
            InputWarning,
            stacklevel=2,
        )
    operations = layer_operations(design.target, design.circuits)
    if backend is None:
        register = list(range(count_qubits(design.target)))
        layers, width = _abstract_layers(operations, len(register), _checked_idle(idle_ns)), len(register)
    else:
        register = physical_qubits(design.target, backend, qubits)
        layers = LayerCompiler(backend, register, _checked_idle(idle_ns)).layers(operations)
        # A simulator without a coupling map claims as many qubits as its memory could hold.
        width = backend.target.num_qubits if backend.coupling_map else max(register) + 1
    measure = mid_circuit_instruction(mid_circuit, backend, register, operations)
    complete = {label: _with_readout(layer, operations[label], measure) for label, layer in layers.items()}
    return _assembled(([complete[label] for label in circuit] for circuit in design.circuits), register, width)


def _with_readout(gates: Any, operations: list[Operation], measure: Any) -> Any:
    """A layer's gates, its measurements into bits of its own, and the barrier."""
    readouts = [operation for operation in operations if not is_unitary(operation)]
    n_bits = sum(operation.name == "measure" for operation in readouts)
    layer = require("qiskit", "qiskit").QuantumCircuit(gates.num_qubits, n_bits).compose(gates)
    bits = iter(range(n_bits))
    for name, _, (qubit,), _ in readouts:
        if name == "measure":
            layer.append(measure, [qubit], [next(bits)])
        else:
            layer.reset(qubit)
    layer.barrier()
    return layer


def pulses(
    design: Design,
    *,
    backend: Any,
    qubits: Sequence[int] | None = None,
    idle_ns: float | None = None,
    mid_circuit: Any = "measure",
) -> dict[str, str]:
    """What each gate becomes in `to_circuits` with the same arguments, such as "rz(-1.571) 3, sx 3, rz(1.571) 3"."""
    compiler = LayerCompiler(backend, physical_qubits(design.target, backend, qubits), _checked_idle(idle_ns))
    operations = layer_operations(design.target, design.circuits)
    measure = mid_circuit_instruction(mid_circuit, backend, compiler.qubits, operations)
    compiled = compiler.layers(operations)
    layers = {label: _with_readout(gates, operations[label], measure) for label, gates in compiled.items()}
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
        circuit = require("qiskit", "qiskit").QuantumCircuit(
            width, n_bits, name=f"gst_{index}", metadata={_NUMBER: index}
        )
        free_bits = iter(range(len(register), n_bits))
        for layer in layers:
            circuit.compose(layer, register, list(islice(free_bits, layer.num_clbits)), inplace=True)
        circuit.measure(register, range(len(register)))
        circuits.append(circuit)
    return circuits


def from_results(design: Design, results: Any) -> Dataset:
    """Data from a `Result`, a Sampler result, a list of count dictionaries, or a list of any of these.

    Several jobs may each have run a part of the circuits, or all of them. Whole repetitions become passes in time.
    """
    rows = list(_rows_in(results))
    n_circuits = len(design.circuits)
    if not rows or len(rows) % n_circuits:
        raise InputError(f"expected results for {n_circuits} circuits, got {len(rows)}")
    n_bits = np.full(n_circuits, count_qubits(design.target))
    if isinstance(design.target, ExtendedGateSet | LocalGateSet):
        n_bits += count_measurements(design.circuits)
    passes: list[list[dict[str, float]]] = [[defaultdict(float) for _ in range(n_circuits)] for _ in rows[::n_circuits]]
    n_runs = [0] * n_circuits
    for place, (circuit, (_, tally)) in enumerate(zip(_circuits_of(rows, n_circuits), rows, strict=True)):
        with located(f"result {place}"):
            _require_counts(tally)
            for key, count in tally.items():
                passes[n_runs[circuit]][circuit][from_bit_zero(key, n_bits[circuit])] += count
        n_runs[circuit] += 1
    data = [dataset_of(design, counts) for counts in passes]
    return data[0] if len(data) == 1 else Dataset.from_passes(data)


def from_circuits(circuits: Any, results: Any, *, dt: float | None = None) -> Dataset:
    """Data from circuits that torchgst did not design. Their layers are formed as docs/circuits.md describes.

    Args:
        circuits: `QuantumCircuit`s as they were run, or OpenQASM programs. Qubits keep their numbers.
        results: one for each, as for `from_results`, or as a list of bit strings.
        dt: the back end's step of time in seconds, if delays are given in it.
    """
    circuits = [circuits] if isinstance(circuits, str) or hasattr(circuits, "find_bit") else list(circuits)
    rows = list(_rows_in(results))
    if len(rows) != len(circuits) or not rows:
        raise InputError(f"expected results for {len(circuits)} circuits, got {len(rows)}")
    foreign = ForeignCircuits()
    pooled: dict[str, Counter[str]] = defaultdict(Counter)
    for place, (circuit, (_, tally)) in enumerate(zip(circuits, rows, strict=True)):
        with located(f"circuit {place}"):
            _require_counts(tally)
            text, counts = foreign.add(parsed_qasm(circuit) if isinstance(circuit, str) else circuit, tally, dt)
        pooled[text].update(counts)
    data = Dataset.from_dict(pooled)
    data.origin = foreign.description()
    return data


def _require_counts(tally: Mapping[Any, float]) -> None:
    if any(count % 1 for count in tally.values()) and sum(tally.values()) < 1.1:
        raise InputError("these are probabilities; multiply them by the shots")


class _Row(NamedTuple):
    circuit: int | None  # as `to_circuits` numbered it, if the result still says so
    counts: Mapping[Any, float]


def _rows_in(results: Any) -> Iterator[_Row]:
    if isinstance(results, Mapping):
        yield _Row(None, results)
    elif hasattr(results, "join_data"):  # a Sampler's result for one circuit
        metadata = results.metadata.get("circuit_metadata") or {}
        yield _Row(metadata.get(_NUMBER), results.join_data().get_counts())
    elif hasattr(results, "results") and hasattr(results, "get_counts"):
        if not getattr(results, "success", True):
            raise InputError(f"results: the job has failed: {excerpt(results.status, 200)}")
        for index, experiment in enumerate(results.results):
            header = experiment.header if isinstance(experiment.header, Mapping) else {}
            yield _Row((header.get("metadata") or {}).get(_NUMBER), results.get_counts(index))
    elif hasattr(results, "get_counts"):
        yield from _rows_in(results.get_counts())
    elif hasattr(results, "result"):  # a job
        yield from _rows_in(results.result())
    elif isinstance(results, list) and results and all(isinstance(shot, str) for shot in results):
        yield _Row(None, Counter(results))
    elif isinstance(results, Iterable) and not isinstance(results, str):
        for part in results:
            yield from _rows_in(part)
    else:
        raise InputError(f"results: expected Qiskit's results or count dictionaries, got {excerpt(results)}")


def _circuits_of(rows: list[_Row], n_circuits: int) -> list[int]:
    """Jobs finish in any order, so the circuits' own numbers count for more than their places."""
    in_order = [place % n_circuits for place in range(len(rows))]
    numbers = [row.circuit for row in rows if row.circuit is not None]
    if len(numbers) < len(rows) or max(numbers) >= n_circuits:
        return in_order
    if missing := Counter(in_order) - Counter(numbers):
        raise InputError(f"circuit {min(missing)} has fewer results than others; is one job given twice?")
    return numbers


def _plain_qubits(model: GateSet) -> int:
    if isinstance(model, ExtendedGateSet):
        raise InputError("a gate set with measurements, families or a third level cannot be exported as channels")
    return count_qubits(model)


def to_channels(model: GateSet | LocalGateSet) -> dict[str, Any]:
    """Each gate as a `qiskit.quantum_info.Kraus` on the whole register, or for a local model on its own qubits."""
    if isinstance(model, LocalGateSet):
        return {
            site.label: as_channel(model.channel(site.label).detach().cpu().resolve_conj().numpy())
            for site in model.chip.gates
            if not site.is_instrument
        }
    _plain_qubits(model)
    return dict(zip(model.labels, map(as_channel, model.double_factors().kraus.cpu().numpy()), strict=True))


def to_noise_model(model: GateSet | LocalGateSet, circuits: Circuits | CircuitsLike) -> tuple[Any, list[Any]]:
    """An Aer `NoiseModel`, and `circuits` in the form in which it reproduces `model`'s probabilities.

    Aer applies noise only to an instruction's own qubits, while an estimated gate may disturb all of
    them. So each layer, the preparation and the readout become a labelled instruction on the whole
    register. Run the circuits without transpiling. A local model's errors stay on their own qubits.
    """
    warnings.warn(
        "this noise model acts only on the circuits that are returned with it, run without transpiling; "
        "any other circuit stays free of noise, unless add_noise puts it there",
        InputWarning,
        stacklevel=2,
    )
    if isinstance(model, LocalGateSet):
        return chip_noise_model(model, circuits if isinstance(circuits, Circuits) else Circuits(circuits))
    qiskit, noise = require("qiskit", "qiskit"), require("qiskit_aer.noise", "qiskit")
    n_qubits = _plain_qubits(model)
    if tuple(sorted(model.outcomes)) != bit_strings(n_qubits):
        raise InputError("a noise model needs all bit strings as outcomes")
    model = model.select(model.labels, bit_strings(n_qubits))
    kraus, povm, state = (factor.cpu().resolve_conj().numpy() for factor in model.double_factors())
    noise_model = noise.NoiseModel()

    def instruction(label: str, unitary: np.ndarray, error: np.ndarray) -> Any:
        noise_model.add_all_qubit_quantum_error(
            noise.QuantumError(as_channel(error.reshape(-1, *unitary.shape))), label
        )
        layer = qiskit.QuantumCircuit(n_qubits)
        layer.unitary(as_channel(unitary[None]).data[0], layer.qubits, label=label)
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
