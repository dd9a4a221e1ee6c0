"""OpenQASM 2 and 3. Users' gate names never enter the program."""

from __future__ import annotations

import math
from itertools import filterfalse

from torchgst.data.circuits import Circuits
from torchgst.io.toolkits.extras import require
from torchgst.io.toolkits.operations import Operation, count_qubits, is_unitary, layer_operations, qubit_names
from torchgst.models.register.gateset import GateSet

# Gates that qelib1.inc or stdgates.inc lack. The prefix avoids clashes with libraries that have them.
_DEFINITIONS = {
    "rzz": "(t) a, b { cx a, b; rz(t) b; cx a, b; }",
    "rxx": "(t) a, b { h a; h b; cx a, b; rz(t) b; cx a, b; h a; h b; }",
    "ryy": "(t) a, b { rx(pi/2) a; rx(pi/2) b; cx a, b; rz(t) b; cx a, b; rx(-pi/2) a; rx(-pi/2) b; }",
    "swap": " a, b { cx a, b; cx b, a; cx a, b; }",
    "iswap": " a, b { s a; s b; h a; cx a, b; cx b, a; h b; }",
    "ecr": " a, b { rx(pi/2) a; s b; cx b, a; x b; }",
}
_HEADERS = {
    2: 'OPENQASM 2.0;\ninclude "qelib1.inc";\n{definitions}{note}qreg q[{n}];\ncreg c[{bits}];\n',
    3: 'OPENQASM 3.0;\ninclude "stdgates.inc";\n{definitions}{note}qubit[{n}] q;\nbit[{bits}] c;\n',
}
_MEASURE_ONE = {2: "measure q[{qubit}] -> c[{bit}];\n", 3: "c[{bit}] = measure q[{qubit}];\n"}
_MEASURE = {2: "measure q -> c;\n", 3: "c = measure q;\n"}


def _angle(value: float) -> str:
    for divisor in 1, 2, 4:
        if abs(abs(value) - math.pi / divisor) < 1e-12:
            return ("-" if value < 0 else "") + ("pi" if divisor == 1 else f"pi/{divisor}")
    return f"{value:.15f}"


def _synthesised(operation: Operation) -> list[Operation]:
    """A matrix on several qubits has no statement in OpenQASM, so Qiskit decomposes it."""
    if operation.name != "unitary":
        return [operation]
    qiskit = require("qiskit", "qiskit")
    circuit = qiskit.QuantumCircuit(len(operation.qubits))
    circuit.unitary(operation.matrix, circuit.qubits[::-1])
    compiled = qiskit.transpile(circuit, basis_gates=["u", "cx"], optimization_level=1, seed_transpiler=0)
    steps = []
    for step in compiled:
        qubits = tuple(operation.qubits[compiled.find_bit(qubit).index] for qubit in step.qubits)
        steps.append(operation._replace(name=step.name, angles=tuple(step.params), qubits=qubits))
    return steps


def _statement(operation: Operation) -> str:
    if operation.name == "delay":
        return f"delay[{operation.angles[0]:.15g}ns] q[{operation.qubits[0]}];\n"
    name = "u3" if operation.name == "u" else operation.name
    if name in _DEFINITIONS:
        name = f"gst_{name}"
    angles = f"({', '.join(map(_angle, operation.angles))})" if operation.angles else ""
    qubits = ", ".join(f"q[{qubit}]" for qubit in operation.qubits)
    return f"{name}{angles} {qubits};\n"


def renumbered(target: GateSet) -> dict[int, str]:
    """The qubits whose place in a program's register is not their name. Names are letters and digits."""
    return {index: name for index, name in enumerate(qubit_names(target)) if name != str(index)}


def to_qasm(circuits: Circuits, target: GateSet, version: int) -> list[str]:
    """One program per circuit, with a barrier after each layer.

    Qubit k is measured into bit c[k] at the end. Mid-circuit results go into the bits after those, in their order.
    """
    layers = {
        label: [step for operation in operations for step in _synthesised(operation)]
        for label, operations in layer_operations(target, circuits).items()
    }
    used = {operation.name for operations in layers.values() for operation in operations}
    definitions = "".join(f"gate gst_{name}{body}\n" for name, body in _DEFINITIONS.items() if name in used)
    note = "".join(f"// q[{index}] is the qubit {name}\n" for index, name in renumbered(target).items())
    n_qubits, measure = count_qubits(target), _MEASURE_ONE[version]
    # The layers of a chip share their operations.
    distinct = {id(operation): operation for operations in layers.values() for operation in operations}
    spelled = {key: _statement(operation) for key, operation in distinct.items() if is_unitary(operation)}
    gates = {label: "".join(spelled.get(id(each), "") for each in operations) for label, operations in layers.items()}
    readouts = {label: list(filterfalse(is_unitary, operations)) for label, operations in layers.items()}

    def program(circuit: tuple[str, ...]) -> str:
        statements, n_bits = [], n_qubits
        for label in circuit:
            statements.append(gates[label])
            for operation in readouts[label]:
                if operation.name == "reset":
                    statements.append(_statement(operation))
                else:
                    statements.append(measure.format(qubit=operation.qubits[0], bit=n_bits))
                    n_bits += 1
            statements.append("barrier q;\n")
        each_qubit = "".join(measure.format(qubit=qubit, bit=qubit) for qubit in range(n_qubits))
        header = _HEADERS[version].format(definitions=definitions, note=note, n=n_qubits, bits=n_bits)
        return header + "".join(statements) + (_MEASURE[version] if n_bits == n_qubits else each_qubit)

    return list(map(program, circuits))
