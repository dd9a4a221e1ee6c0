"""An estimate in Qiskit: as errors within a circuit, as an Aer noise model, or as Pauli-Lindblad rates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchgst.data.circuits import Circuits
from torchgst.data.dataset import bit_strings
from torchgst.data.durations import DELAY
from torchgst.data.events import count_measurements
from torchgst.data.grammar import RESETTING, Gate, instrument_gates, layer_gates
from torchgst.errors import InputError, excerpt, listed
from torchgst.io.toolkits.device_noise import (
    ChipMoments,
    ChipNoise,
    DeviceNoise,
    Measurement,
    NativeGate,
    Step,
    warn_of_stand_in,
)
from torchgst.io.toolkits.extras import require
from torchgst.io.toolkits.gate_names import GateNames, unitary_of
from torchgst.io.toolkits.layering import BARE_RESET, Placed, layered
from torchgst.io.toolkits.twirl import twirled
from torchgst.models.chip.layout import VIRTUAL_Z
from torchgst.models.chip.module import LocalGateSet
from torchgst.models.register.gateset import GateSet
from torchgst.quantum.channels import basis_names
from torchgst.quantum.cliffords import rates_of

# A rate below this is rounding.
_NO_RATE = 1e-12


def as_channel(kraus: np.ndarray) -> Any:
    """From Kraus operators (rank, d, d), with the order of the qubits reversed."""
    order = [int(bits[::-1], 2) for bits in bit_strings(kraus.shape[-1].bit_length() - 1)]
    return require("qiskit.quantum_info", "qiskit").Kraus(list(kraus[:, order][:, :, order]))


def chip_noise_model(model: LocalGateSet, circuits: Circuits) -> tuple[Any, list[Any]]:
    """Each step is a labelled identity with its error. All are local, so Aer's matrix-product method can run them."""
    if count_measurements(circuits).any():
        raise InputError("a noise model cannot hold mid-circuit measurements; use add_noise on a Qiskit circuit")
    qiskit, aer = require("qiskit", "qiskit"), require("qiskit_aer.noise", "qiskit")
    noise, noise_model, known = ChipNoise(model), aer.NoiseModel(), {}
    moments = ChipMoments(noise, circuits)
    schedule, register = moments.schedule, range(len(noise.names))
    built: list[Any] = []

    def add(steps: Any) -> None:
        for label, qubits, kraus, _ in steps:
            if label not in known:
                noise_model.add_quantum_error(aer.QuantumError(as_channel(kraus)), label, list(qubits))
                known[label] = qiskit.circuit.library.UnitaryGate(np.eye(2 ** len(qubits)), label=label)
            built[-1].append(known[label], qubits, copy=False)

    def turn(angles: np.ndarray) -> None:
        for qubit in np.flatnonzero(angles).tolist():
            built[-1].rz(angles[qubit], qubit)

    for number in range(len(circuits)):
        built.append(qiskit.QuantumCircuit(len(register), len(register), name=f"gst_{number}"))
        add(prepare for prepare, _ in noise.spam)
        if schedule.frames is not None:
            turn(schedule.frames.after_preparation[number])
        for moment in schedule.first_moment[number] + np.arange(schedule.lengths[number]):
            add(moments.steps(moment))
            if schedule.frames is not None:
                turn(schedule.frames.after_moment[moment])
        add(read for _, read in noise.spam)
        built[-1].measure(register, register)
    return noise_model, built


def native_gate(noise: DeviceNoise, gate: Gate) -> NativeGate:
    """The estimate's gate for one of standard meaning, on qubits that are numbered as in other toolkits."""
    unitary = unitary_of(gate._replace(targets=()), len(gate.targets))
    found = None if unitary is None else noise.native(unitary, noise.places(list(map(int, gate.targets))))
    if found is None:
        names = sorted({own.label.partition(":")[0] for own in noise.gates})
        raise InputError(
            f"the estimate has no gate {excerpt(str(gate))}; transpile the circuit to its couplers and its gates, "
            f"which are {listed(names)}"
        )
    return found


def _is_timed(layer: Sequence[Placed]) -> bool:
    return any(each.gate.name not in (VIRTUAL_Z, BARE_RESET) for each in layer)


def _flips(chances: np.ndarray) -> np.ndarray:
    """Kraus operators that take 0 to 1 and 1 to 0 with these chances."""
    up, down = np.sqrt(chances)
    return np.array([np.diag(np.sqrt(1 - chances)), [[0, 0], [up, 0]], [[0, down], [0, 0]]], complex)


class _NoisyCircuit:
    def __init__(self, noise: DeviceNoise, circuit: Any, dt: float | None, measurement: Any) -> None:
        self.noise, self.pause = noise, noise.pause(measurement)
        self.own, self.built = layered(circuit, GateNames(), dt), circuit.copy_empty_like()
        used = [
            *self.own.finals,
            *(qubit for each in self.own.placed() if each.gate.name not in (DELAY, "Gi") for qubit in each.qubits),
        ]
        self.present = set(range(len(noise.names)) if noise.acts_on_all else noise.places(used))
        if max((noise.numbers[qubit] for qubit in self.present), default=-1) >= circuit.num_qubits:
            raise InputError(f"the circuit must have all qubits of the estimate, {listed(noise.names)}")
        self.stands_in = False
        self.copy: Any = None  # a further qubit, for mid-circuit results
        layers = self.own.layers
        if noise.acts_on_all:
            # Its layers hold one gate each, and an idle beside that gate is part of it.
            layers = [
                [each] for layer in layers for each in [own for own in layer if own.gate.name != "Gi"] or layer[:1]
            ]
        self.layers = layers

    def _add(self, step: Step) -> None:
        self.built.append(as_channel(step.kraus).to_instruction(), [self.noise.numbers[qubit] for qubit in step.qubits])

    def _labels(self, layer: Sequence[Placed]) -> tuple[list[NativeGate], list[str]]:
        gates, further = [], []
        for each in layer:
            if each.gate.name == DELAY:
                further.append(str(each.gate._replace(targets=())))
            elif each.gate.name == "Gi":
                further += self.noise.pause(None)
            elif each.bit is not None:
                label, _ = self._instrument(each)
                further += self.pause if label is None else [label]
                self.stands_in |= label is None
            elif each.gate.name != BARE_RESET:
                gates.append(native_gate(self.noise, each.gate))
        return gates, list(dict.fromkeys(further))

    def _instrument(self, each: Placed) -> tuple[str | None, Measurement]:
        return self.noise.instrument(self.noise.places(each.qubits)[0], each.gate.name in (RESETTING, BARE_RESET))

    def _add_instructions(self, each: Placed) -> None:
        if each.bit is None and each.gate.name != BARE_RESET:
            for instruction in each.instructions:
                self.built.append(instruction)
            return
        qubits, (_, errors) = self.noise.places(each.qubits), self._instrument(each)
        self._add(Step("", qubits, _flips(errors.flips_before)))
        for instruction in each.instructions:
            if instruction.clbits:
                self._add_measurement(instruction, errors.misreads)
            else:
                self.built.append(instruction)
        self._add(Step("", qubits, _flips(errors.flips_after)))

    def _add_measurement(self, instruction: Any, misreads: np.ndarray) -> None:
        """A wrong result must leave the qubit as it is, so the error acts on a copy of its bit."""
        if self.copy is None:
            self.built.add_register(register := require("qiskit", "qiskit").AncillaRegister(1, "gst_result"))
            self.copy = register[0]
        self.built.cx(instruction.qubits[0], self.copy)
        self.built.append(as_channel(_flips(misreads)).to_instruction(), [self.copy])
        self.built.measure(self.copy, instruction.clbits[0])
        self.built.reset(self.copy)

    def circuit(self) -> Any:
        timed = [self._labels(layer) for layer in self.layers if _is_timed(layer)]
        all_steps = self.noise.steps([[*(gate.label for gate in gates), *further] for gates, further in timed])
        remaining = zip(timed, all_steps, strict=True)
        spam = [pair for pair in self.noise.spam if self.present.issuperset(pair[0].qubits)]
        for prepare, _ in spam:
            self._add(prepare)
        for layer in self.layers:
            for each in layer:
                self._add_instructions(each)
            if _is_timed(layer):
                (gates, _), steps = next(remaining)
                measured = self.noise.places([each.qubits[0] for each in layer if each.bit is not None])
                self._add_errors(steps, gates, measured)
        is_read = set(self.noise.places(list(self.own.finals)))
        for read in (read for _, read in spam if not is_read.isdisjoint(read.qubits)):
            self._add(read)
        for final in self.own.finals.values():
            self.built.append(final.instructions[0])
        # Aer returns only zeros for a circuit that has gained a register, but runs its copy correctly.
        return self.built.copy()

    def _add_errors(self, steps: Sequence[Step], gates: Sequence[NativeGate], measured: Sequence[int]) -> None:
        """The circuit's own gates have acted already. A measured qubit's errors are those of its measurement."""
        applied = {gate.qubits: gate.unitary for gate in gates}
        for step in filter(None, (each.beside_resting(self.present) for each in steps)):
            if step.qubits in applied:
                step = step._replace(kraus=step.kraus @ applied.pop(step.qubits).conj().T)
            if len(step.qubits) > 1 or step.qubits[0] not in measured:
                self._add(step)
        self.built.barrier([self.noise.numbers[qubit] for qubit in sorted(self.present)])


def add_noise(model: GateSet | LocalGateSet, circuit: Any, *, dt: float | None = None, measurement: Any = None) -> Any:
    """A copy of a `QuantumCircuit` with the estimate's errors in it, which Aer runs as it is.

    Its layers are formed as by `from_circuits`, and qubits without a gate idle for as long as each lasts. `rz` is
    perfect. Qubits that it does not use rest in 0. Nothing is twirled. Mid-circuit results pass through one
    further qubit.

    Args:
        dt: the back end's step of time in seconds, if delays are given in it.
        measurement: how long a mid-circuit measurement takes, such as "600ns", if the estimate has none.
    """
    noisy = _NoisyCircuit(DeviceNoise.of(model), circuit, dt, measurement)
    built = noisy.circuit()
    if noisy.stands_in and measurement is None:
        warn_of_stand_in()
    return built


def to_pauli_lindblad(model: GateSet | LocalGateSet, layer: Any) -> Any:
    """The twirled noise that follows one layer, on all qubits, as a `PauliLindbladMap` on the physical qubits.

    `layer` is a label such as `"[Gcphase:0:1Gcphase:2:3]"`, or a `QuantumCircuit` of one layer. A negative rate,
    which is of second order in the others, is left out.
    """
    noise = DeviceNoise.of(model)
    gates, further = _gates_of_layer(noise, layer)
    if noise.acts_on_all and len(gates) > 1:
        raise InputError("a gate set on a whole register has no layer of several of its gates")
    rates: dict[tuple[str, tuple[int, ...]], float] = {}
    for qubits, eigenvalues in twirled(noise, gates, range(len(noise.names)), further):
        for word, rate in zip(basis_names(2 ** len(qubits))[1:], rates_of(eigenvalues).tolist(), strict=True):
            support = sorted(
                (noise.numbers[qubit], letter) for qubit, letter in zip(qubits, word, strict=True) if letter != "I"
            )
            key = "".join(letter for _, letter in support), tuple(number for number, _ in support)
            rates[key] = rates.get(key, 0.0) + rate
    terms = [(letters, list(qubits), rate) for (letters, qubits), rate in rates.items() if rate > _NO_RATE]
    width = max(max(noise.numbers) + 1, getattr(layer, "num_qubits", 0))
    return require("qiskit.quantum_info", "qiskit").PauliLindbladMap.from_sparse_list(terms, width)


def _gates_of_layer(noise: DeviceNoise, layer: Any) -> tuple[list[NativeGate], list[str]]:
    if isinstance(layer, str):
        given = layer_gates(layer)
        if known := [gate for gate in noise.gates if noise.acts_on_all and gate.label == layer]:
            return known, []
    else:
        timed = list(filter(_is_timed, layered(layer, GateNames()).layers))
        given = [each.gate for own in timed for each in own] if len(timed) <= 1 else None
    if given is None or any(instrument_gates(str(gate)) for gate in given):
        raise InputError(f"expected one layer of gates, such as [Gcphase:0:1Gxpi2:2]; got {excerpt(layer)}")
    by_label, gates, further = {gate.label: gate for gate in noise.gates}, [], []
    for gate in (gate for gate in given if gate.name != VIRTUAL_Z):
        if gate.name in (DELAY, "Gi"):
            further += noise.pause(None) if gate.name == "Gi" else [str(gate._replace(targets=()))]
        elif (
            gate.targets
            and all(map(str.isdecimal, gate.targets))
            and unitary_of(gate._replace(targets=()), len(gate.targets)) is not None
        ):
            gates.append(native_gate(noise, gate))
        elif str(gate) in by_label:
            gates.append(by_label[str(gate)])
        else:
            raise InputError(f"the estimate has no gate {excerpt(str(gate))}")
    return gates, list(dict.fromkeys(further))
