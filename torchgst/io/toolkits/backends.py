"""Compile a design's layers for one Qiskit back end, each once, so that the same pulses run wherever it occurs.

Transpiling whole circuits cannot promise that. At level 0 it turns one rx(π/2) into two `sx` pulses, and at higher
levels it drops idles and replaces a swap by a relabelling of the qubits.
"""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from torchgst.caching import cached_property
from torchgst.errors import InputError, InputWarning, excerpt, listed, located
from torchgst.io.toolkits.extras import require
from torchgst.io.toolkits.operations import Operation, count_qubits, is_unitary, qubit_names
from torchgst.models.register.gateset import GateSet
from torchgst.planning.native import checked_qubits, is_dead

# These take no time on the device: they only shift the phase of later pulses.
_VIRTUAL = ("rz", "p", "u1", "z", "s", "sdg", "t", "tdg")


def append_operation(circuit: Any, operation: Operation) -> None:
    """Our first qubit is a matrix's left factor, and Qiskit's its right one."""
    name, angles, qubits, matrix = operation
    if name == "unitary":
        circuit.unitary(matrix, qubits[::-1])
    elif name == "delay":
        circuit.delay(angles[0], qubits[0], unit="ns")
    else:
        getattr(circuit, name)(*angles, *(qubits[::-1] if name == "ecr" else qubits))


def physical_qubits(target: GateSet, backend: Any, qubits: Sequence[int] | None) -> list[int]:
    """By default those that the gates name, or else the first ones."""
    n_qubits = count_qubits(target)
    named = qubit_names(target)
    own = list(range(n_qubits))
    if all(map(str.isdecimal, named)):
        own = list(map(int, named))
    chosen = own if qubits is None else list(qubits)
    if len(chosen) != n_qubits:
        raise InputError(f"qubits: expected {n_qubits}, got {len(chosen)}")
    if own != list(range(n_qubits)) and chosen != own:
        raise InputError(f"qubits: the design's gates are named for the qubits {own}, but {chosen} were given")
    return checked_qubits(backend, chosen)


def mid_circuit_instruction(
    chosen: Any, backend: Any, qubits: Sequence[int], operations_by_label: dict[str, list[Operation]]
) -> Any:
    """From an instruction or its name. It must be native on each of the physical `qubits` that some layer measures."""
    if chosen == "measure":
        return require("qiskit.circuit", "qiskit").Measure()
    name = chosen if isinstance(chosen, str) else getattr(chosen, "name", "")
    if backend is not None:
        measured = {
            qubits[each.qubits[0]] for own in operations_by_label.values() for each in own if each.name == "measure"
        }
        if name not in backend.target.operation_names:
            known = [each for each in backend.target.operation_names if each.startswith("measure")]
            raise InputError(f"mid_circuit: this back end has no {excerpt(name)}; it has {listed(known)}")
        if lacking := [qubit for qubit in sorted(measured) if not backend.target.instruction_supported(name, (qubit,))]:
            raise InputError(f"mid_circuit: this back end has no {excerpt(name)} on qubit {lacking[0]}")
        chosen = backend.target.operation_from_name(name) if isinstance(chosen, str) else chosen
    if (getattr(chosen, "num_qubits", 0), getattr(chosen, "num_clbits", 0)) != (1, 1):
        raise InputError("mid_circuit: expected an instruction on one qubit and one bit, or its name with backend=")
    return chosen


class LayerCompiler:
    """Gives circuits on the n logical qubits, in which every instruction is native to the physical one."""

    def __init__(self, backend: Any, qubits: list[int], idle_ns: float | None) -> None:
        self.qiskit = require("qiskit", "qiskit")
        self.backend = backend
        self.device = backend.target
        self.qubits = qubits
        self.idle_ns = idle_ns

    @cached_property
    def local_target(self) -> Any:
        """The back end's gates on the chosen qubits. It holds no error rates, which would license approximations."""
        local = self.qiskit.transpiler.Target(num_qubits=len(self.qubits))
        indices = range(len(self.qubits))
        places = [(index,) for index in indices] + [(a, b) for a in indices for b in indices if a != b]
        for name in self.device.operation_names:
            gate = self.device.operation_from_name(name)
            if isinstance(gate, self.qiskit.circuit.Gate):
                available = [
                    place for place in places if len(place) == gate.num_qubits and self._is_native(name, place)
                ]
                if available:
                    local.add_instruction(gate, dict.fromkeys(available), name=name)
        return local

    def _is_native(self, name: str, place: Sequence[int]) -> bool:
        return self.device.instruction_supported(name, tuple(self.qubits[index] for index in place))

    def layers(self, operations_by_label: dict[str, list[Operation]]) -> dict[str, Any]:
        compiled, known = {}, {}
        for label, operations in operations_by_label.items():
            compiled[label] = layer = self._empty()
            with located(f"gate {excerpt(label)}"):
                for operation in filter(is_unitary, operations):
                    if (key := (operation.qubits, operation.angles, operation.matrix.tobytes())) not in known:
                        known[key] = list(self._compiled(operation).data)
                    for instruction in known[key]:
                        layer.append(instruction, copy=False)
        self._warn_of_dead_couplers(itertools.chain.from_iterable(known.values()))
        return compiled

    def _warn_of_dead_couplers(self, instructions: Iterable[Any]) -> None:
        index_of = {qubit: index for index, qubit in enumerate(self._empty().qubits)}
        uses = {(each.name, tuple(self.qubits[index_of[qubit]] for qubit in each.qubits)) for each in instructions}
        if dead := sorted(
            f"{name} {place}" for name, place in uses if len(place) == 2 and is_dead(self.device, name, place)
        ):
            warnings.warn(
                f"these circuits run {listed(dead)}, for which the back end lists an error of 1",
                InputWarning,
                stacklevel=4,
            )

    def _empty(self) -> Any:
        return self.qiskit.QuantumCircuit(len(self.qubits))

    def _compiled(self, operation: Operation) -> Any:
        if operation.name == "delay":
            return self._wait(operation.qubits[0], operation.angles[0])
        return self._wait(operation.qubits[0], self.idle_ns) if operation.name == "id" else self._pulses(operation)

    def _wait(self, qubit: int, nanoseconds: float | None) -> Any:
        """None is the back end's own idle."""
        circuit = self._empty()
        if nanoseconds is None and self._is_native("id", [qubit]):
            circuit.id(qubit)
        elif nanoseconds is None:
            raise InputError("this back end has no id gate; give the idle's duration as idle_ns")
        elif not self._is_native("delay", [qubit]):
            raise InputError("this back end has no delay; leave idle_ns out")
        elif self.device.dt is None:
            circuit.delay(nanoseconds, qubit, unit="ns")
        else:
            # Whatever follows the delay, a pulse or the measurement, must begin on the timing grid.
            grid = math.lcm(self.device.granularity, self.device.pulse_alignment, self.device.acquire_alignment)
            circuit.delay(grid * max(1, round(1e-9 * nanoseconds / self.device.dt / grid)), qubit, unit="dt")
        return circuit

    def _pulses(self, operation: Operation) -> Any:
        """The cheapest of: the gate as it is, its translation by rules, and its synthesis from the matrix."""
        own = sorted(operation.qubits)
        if len(own) < len(self.qubits):
            # The check below builds a matrix on all of a compiler's qubits.
            narrow = LayerCompiler(self.backend, [self.qubits[qubit] for qubit in own], self.idle_ns)
            return self._empty().compose(
                narrow._pulses(operation._replace(qubits=tuple(map(own.index, operation.qubits)))), own
            )
        by_name, by_matrix = self._empty(), self._empty()
        append_operation(by_name, operation)
        append_operation(by_matrix, operation._replace(name="unitary"))
        (instruction,) = by_name.data
        place = [by_name.find_bit(qubit).index for qubit in instruction.qubits]
        if self.local_target.instruction_supported(instruction.name, tuple(place)):
            return by_name
        candidates = filter(None, map(self._transpiled, (by_name, by_matrix)))
        operator = require("qiskit.quantum_info", "qiskit").Operator
        exact = [circuit for circuit in candidates if operator(circuit).equiv(operator(by_name), atol=1e-7)]
        if not exact:
            physical = [self.qubits[qubit] for qubit in operation.qubits]
            raise InputError(
                f"it cannot be built from this back end's gates on the qubits {physical}; are they coupled?"
            )
        return min(exact, key=_cost)

    def _transpiled(self, circuit: Any) -> Any | None:
        """Level 1 merges one-qubit gates into the fewest pulses, and never moves a qubit."""
        try:
            result = self.qiskit.transpile(
                circuit,
                target=self.local_target,
                initial_layout=list(range(len(self.qubits))),
                routing_method="none",
                optimization_level=1,
                seed_transpiler=0,
            )
        except self.qiskit.exceptions.QiskitError:
            return None
        return self._empty().compose(result)

    def description(self, layer: Any) -> str:
        """Such as "rz(-1.571) 3, sx 3, rz(1.571) 3"."""
        words = []
        for instruction in (instruction for instruction in layer.data if instruction.name != "barrier"):
            arguments = ", ".join(f"{float(argument):.4g}" for argument in instruction.params)
            if instruction.name == "delay" and instruction.operation.unit == "dt":
                arguments = f"{1e9 * self.device.dt * instruction.params[0]:.4g}"
            unit = " ns" if instruction.name == "delay" else ""
            qubits = " ".join(str(self.qubits[layer.find_bit(qubit).index]) for qubit in instruction.qubits)
            words.append(
                f"{instruction.name}({arguments}{unit}) {qubits}" if arguments else f"{instruction.name} {qubits}"
            )
        return ", ".join(words)


def _cost(circuit: Any) -> tuple[int, int, int]:
    """Two-qubit gates first, then pulses, then all instructions."""
    pulses = [instruction for instruction in circuit.data if instruction.name not in _VIRTUAL]
    return sum(len(instruction.qubits) > 1 for instruction in pulses), len(pulses), len(circuit.data)
