"""Circuits to Cirq and counts back. Needs the `cirq` extra."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

from torchgst.data.dataset import Dataset
from torchgst.data.marginals import as_strings
from torchgst.errors import InputError
from torchgst.io.toolkits.extras import require
from torchgst.io.toolkits.operations import Operation, count_qubits, is_unitary, layer_operations
from torchgst.io.toolkits.results import dataset_of
from torchgst.planning.records import Design

__all__ = ["from_results", "to_circuits"]
_KEY = "gst"


def to_circuits(design: Design, qubits: Sequence[Any] | None = None) -> list[Any]:
    """Circuits with one moment per layer, on `qubits` (by default a line). Operations are tagged `nocompile`."""
    cirq = require("cirq", "cirq")
    n_qubits = count_qubits(design.target)
    register = cirq.LineQubit.range(n_qubits) if qubits is None else list(qubits)
    if len(register) != n_qubits:
        raise InputError(f"qubits: expected {n_qubits}, got {len(register)}")
    named = {"id": cirq.I, "h": cirq.H, "cx": cirq.CNOT, "cz": cirq.CZ, "swap": cirq.SWAP, "iswap": cirq.ISWAP}

    def converted(operation: Operation) -> Any:
        if not is_unitary(operation):
            raise InputError("mid-circuit measurements are exported to OpenQASM and Qiskit, but not to Cirq")
        gate = named.get(operation.name) or cirq.MatrixGate(operation.matrix)
        if operation.name in ("rx", "ry", "rz"):
            gate = getattr(cirq, operation.name)(*operation.angles)
        return gate.on(*(register[qubit] for qubit in operation.qubits)).with_tags("nocompile")

    moments = {
        label: cirq.Moment(map(converted, ops))
        for label, ops in layer_operations(design.target, design.circuits).items()
    }
    measurement = cirq.Moment(cirq.measure(*register, key=_KEY))
    return [
        cirq.Circuit.from_moments(*(moments[label] for label in circuit), measurement) for circuit in design.circuits
    ]


def from_results(design: Design, results: Sequence[Any]) -> Dataset:
    """Data from one `cirq.Result` per circuit, or from what `run_batch` returns."""
    if len(results) != len(design.circuits):
        raise InputError(f"expected results for {len(design.circuits)} circuits, got {len(results)}")
    n_qubits = count_qubits(design.target)
    counts: list[Counter[str]] = []
    for index, sweep in enumerate(results):
        counts.append(Counter())
        for result in sweep if isinstance(sweep, Sequence) else [sweep]:
            bits = result.measurements.get(_KEY)
            if bits is None or bits.shape[1] != n_qubits:
                raise InputError(f"result {index}: expected {n_qubits} bit(s) under the key {_KEY!r}")
            counts[-1].update(as_strings(bits))
    return dataset_of(design, counts)
